"""A site's prior, forward model and data, put together from what is given and what is assumed."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor, nn

from torchsmc._core.grid import Grid, PointValues
from torchsmc._core.tensors import Values
from torchsmc.flow.confined import Well
from torchsmc.flow.confined.aquifer import Aquifer
from torchsmc.inputs.readings import Readings
from torchsmc.inputs.schema import Measurements, PumpingTests
from torchsmc.likelihoods import Likelihood
from torchsmc.linear.solver import Accuracy
from torchsmc.priors import FieldPrior, Prior
from torchsmc.problem.base import Flow, tolerance_for
from torchsmc.site import curves, lines, testing
from torchsmc.site.defaults import Defaults
from torchsmc.site.drawdowns import Drawdowns, Setting
from torchsmc.site.fields import MaternField
from torchsmc.site.model import AtPoints, FieldAt, NaturalFlow, SiteData, SitePrior
from torchsmc.site.pumping import Pumping
from torchsmc.site.stresses import SiteStresses

Model = Callable[[Values], Tensor]


class Assembly:
    """The unknowns are met here in the order of their coordinates, which saved runs rely on.

    Attributes:
        driven: Whether known sources move the heads.
        models: The forward model of each kind of datum.
        stresses, natural: Of the natural flow, if there are heads.
        setting: Of the pumping tests, if there are any.
        flow: The site as a `Darcy`, which a surrogate can stand in for, if it is no more.
    """

    def __init__(self, site: Defaults) -> None:
        self.site, records, file = site, site.records, site.file
        self.data, self.models, self.tolerance = SiteData(), list[Model](), 0.0
        self.stresses: SiteStresses | None = None
        self.natural: NaturalFlow | None = None
        self.setting: Setting | None = None
        self.flow: Flow | None = None

        guess = testing.first_guess(site, records.pumping) if records.pumping else None
        measured = None if guess is None else np.array([guess.level])
        measured = records.probes.values if records.probes else measured
        site.typical_level = lines.typical_level(site, measured)
        driven = self._drive() if records.heads else 0.0
        self.driven, self._level = driven > 0, site.level(measured, driven)
        self._correlation = site.correlation()
        self._field = self._field_prior()

        if records.heads and file.heads:
            self._add_heads(records.heads, file.heads)
        if records.probes and file.transmissivities:
            self._add("transmissivity_noise", records.probes, file.transmissivities, 0.5)
            points, whole = records.probes.points, site.lattice.whole
            self.models.append(
                FieldAt(site.grid, points) if whole else AtPoints(site.lattice.probes(points))
            )
        if records.pumping and file.pumping_tests and guess:
            self._add_tests(records.pumping, file.pumping_tests, guess)
        self.prior, self.likelihood = self._joined(self._field), self.data.likelihood(self.models)

    def _drive(self) -> float:
        """Collect the stresses; return how far their sources move the heads where T = 1."""
        site, file = self.site, self.site.file
        self._sides = site.boundary() if site.lattice.whole else {}
        numbered = enumerate(file.wells, start=1)
        self._rates = [site.source(f"well_{n}_rate", well.rate, 0) for n, well in numbered]
        given = site.source("recharge", 0.0 if file.recharge is None else file.recharge, 2)
        self._recharge = site.recharge_for_a_mound() or given
        self.stresses = SiteStresses(site, self._recharge, self._rates, self._sides)
        return self.stresses.driven()

    def _field_prior(self) -> Prior:
        site, mean = self.site, 0.0 if isinstance(self._level, str) else self._level
        if site.lattice.whole and not {"std", "length"} & site.unknowns.keys():
            return FieldPrior.from_correlation(site.grid, **self._correlation, mean=mean)
        return MaternField(site.lattice, **{"smoothness": 1.0, **self._correlation}, mean=mean)

    def _joined(self, field: Prior) -> SitePrior:
        for_a_mound = self.site.file.recharge is None and "recharge" in self.site.unknowns
        return SitePrior({**self.site.unknowns, "u": field}, for_a_mound)

    def _add(
        self, name: str, data: Readings, section: Measurements | PumpingTests, typical: float
    ) -> float:
        """Add data, whose noise is called `name` if it is unknown; return the least to expect."""
        noise = self.site.noise(name, data, section.noise, typical)
        self.data.add(data, noise, section.robust)
        return (
            math.exp(self.site.unknowns[name].mean)
            if isinstance(noise, str)
            else float(noise.min())
        )

    def _add_heads(self, heads: Readings, section: Measurements) -> None:
        site, records, stresses = self.site, self.site.records, self.stresses
        assert stresses is not None
        noise = self._add("noise", heads, section, records.scatter() / 4)
        least = noise / 3 if "noise" in site.unknowns else noise
        self.tolerance = tolerance_for(least, 2 * records.spread, len(heads.values))
        (names, terms), accuracy = stresses.terms(), Accuracy(self.tolerance, self.tolerance)
        aquifer = Aquifer(site.lattice.mesh, stresses.fixed, terms, accuracy)
        self.natural = NaturalFlow(aquifer, names, site.scales)
        if isinstance(self._field, FieldPrior) and not (records.lines or records.pumping):
            self.flow = self._rectangle(self._field, heads.points, noise)
            self.models.append(
                nn.Sequential(self.flow.solver(site.grid), PointValues(site.grid, heads.points))
            )
        else:
            self.models.append(AtPoints(site.lattice.probes(heads.points), self.natural))

    def _add_tests(self, pumping: Pumping, section: PumpingTests, guess: testing.Guess) -> None:
        asked = [pumping.asked, *filter(None, [self.site.records.questions])]
        setting = testing.setting_for(self.site, pumping, guess, self._level, asked)
        noise = self._add("drawdown_noise", pumping.readings, section, guess.scatter / 2)
        self.setting = setting._replace(tolerance=testing.tolerance(pumping, noise))
        curves.share_errors(self.site, pumping, self.data)
        self.models.append(Drawdowns(pumping, pumping.asked, self.setting))

    def _rectangle(self, field: FieldPrior, points: np.ndarray, noise: float) -> Flow:
        records = self.site.records

        def likelihood(grid: Grid, heads: Model) -> Likelihood:
            measured = filter(None, [records.probes])
            probes = [FieldAt(grid, each.points) for each in measured]
            return self.data.likelihood([heads, *probes])

        pumps = zip(records.pumps.tolist(), self._rates, strict=True)
        return Flow(
            grid=self.site.grid,
            points=points,
            noise=noise,
            tolerance=self.tolerance,
            likelihood=likelihood,
            prior_on=lambda grid: self._joined(field.restricted(grid)),
            prior_settings=self._correlation,
            source=self._recharge,
            boundary=self._sides,
            wells=tuple(Well(x, y, rate) for (x, y), rate in pumps),
            scales=self.site.scales,
        )
