"""A site's prior, flow and data, put together from what is given and what is assumed."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.grid import Grid
from torchsmc._core.tensors import Values
from torchsmc.darcy import Well
from torchsmc.darcy.aquifer import Aquifer
from torchsmc.groundwater.problem_file.facies import moments
from torchsmc.groundwater.problem_file.map_units import map_units
from torchsmc.groundwater.problem_file.readings import Readings
from torchsmc.groundwater.problem_file.schema import Measurements, PumpingTests
from torchsmc.groundwater.site import lines, testing
from torchsmc.groundwater.site.curves import CurveNoise
from torchsmc.groundwater.site.defaults import LEVEL, Defaults
from torchsmc.groundwater.site.drawdowns import Drawdowns
from torchsmc.groundwater.site.factors import SiteFactors
from torchsmc.groundwater.site.lattice import Lattice
from torchsmc.groundwater.site.pumping import Pumping
from torchsmc.groundwater.site.solution import (
    FieldAt,
    HeadAt,
    HeadBy,
    HeadInCells,
    Inflows,
    NaturalFlow,
    SiteSolution,
)
from torchsmc.groundwater.site.stresses import SiteStresses
from torchsmc.likelihoods import Likelihood
from torchsmc.linear.solver import Accuracy
from torchsmc.priors import FieldPrior, Prior
from torchsmc.problem.base import Flow, tolerance_for
from torchsmc.problem.facies import FaciesInCells
from torchsmc.problem.likelihood import likelihood_of
from torchsmc.problem.logs import FACIES, Logged
from torchsmc.problem.model import Image, MappedQuantity, Model
from torchsmc.problem.noise import Data
from torchsmc.problem.observations import HEAD, Difference, Observation
from torchsmc.tables.gis.layers import gis

#: Predictions and maps are made from at most so many samples.
_MOST_SAMPLES = 4000
#: A map has up to this many pixels along a cell's side, so that the pixel at a well has that well's
#: head and the outline is sharp.
_MAX_PIXELS_PER_SIDE = 8
#: Cells are cut less finely if the map would have more pixels than this.
_MAX_PIXELS = 2 * 10**6


class SiteModel(Model):
    """A site's prior, flow and data.

    The unknowns are added in the order of their coordinates, which saved runs rely on.

    Attributes:
        data: The heads, their differences, the measured ln T, the drawdowns and the logs, as far as
            there are any.
        requested: What `[predict]` asks for.
        driven: Whether known sources move the heads.
        natural: The flow without the pumping tests, if there are heads.
        flow: The site as a `Darcy`, which a surrogate can stand in for, if it is no more.
    """

    def __init__(self, site: Defaults) -> None:
        self.site, records, file = site, site.records, site.file
        self.records, self.lattice, self.tolerance = records, site.lattice, 0.0
        self.placement, self.data = site.lattice.placement(records.plane.crs), list[Data]()
        self.natural: NaturalFlow | None = None
        self.flow: Flow | None = None
        self.requested: Observation | None = None

        guess = testing.first_guess(site, records.pumping) if records.pumping else None
        measured = None if guess is None else np.array([guess.level])
        measured = records.probes.values if records.probes else measured
        site.typical_level = lines.typical_level(site, measured)
        self.factors = SiteFactors(site)
        driven = self._drive() if records.heads else 0.0
        self.driven = driven > 0
        self._field: Prior
        self._level: float | str
        if file.facies:
            self._field, self._level = site.facies(site.typical_level), LEVEL
            level, variance = moments(file.facies, site.typical_level)
            changes = self.factors.on_the_field(level, variance**0.5)
        else:
            self._level = site.level(measured, driven)
            mean = 0.0 if isinstance(self._level, str) else self._level
            self._field, self._matern = site.field(mean)
            changes = self.factors.on_the_field(self._level, self._matern["std"])

        if records.heads and file.heads:
            self._add_heads(records.heads, file.heads)
        if (differences := records.differences) and file.differences:
            both = Difference(*(self.heads_at(points, names) for names, points in records.pairs))
            typical = float(np.abs(differences.values).mean()) / 10 or records.scatter() / 4
            noise = site.noise("difference_noise", differences, file.differences, typical)
            self.data.append(Data(both, differences.values, noise, censored=differences.sides))
        if (probes := records.probes) and file.transmissivities:
            noise = site.noise("transmissivity_noise", probes, file.transmissivities, 0.5)
            observation = FieldAt(probes.kind, probes.wells, probes.points, "", self.lattice)
            self.data.append(Data(observation, probes.values, noise, censored=probes.sides))
        if records.pumping and file.pumping_tests and guess:
            self._add_tests(records.pumping, file.pumping_tests, guess)
        if len(records.site_points):
            self.requested = self.heads_at(records.site_points)
        if records.logs and isinstance(self._field, FaciesInCells):
            rows, points, facies = records.logs
            logs = Logged(FACIES, rows.names, points, facies=facies)
            self._field.observe(logs, self.lattice.probes(points))
            self.data.append(logs.as_data())
        # Of facies, only pumping tests need the mean, for the aquifer beyond the cells.
        needs_mean = records.pumping or not file.facies
        self.prior = site.prior(self._field, LEVEL if needs_mean else "", changes)
        self.map_units = map_units(records.plane, site.units)

    def _drive(self) -> float:
        """Collect the stresses; return how far their sources move the heads where T = 1."""
        site, file = self.site, self.site.file
        self._sides = site.boundary() if site.lattice.whole else {}
        numbered = enumerate(file.wells, start=1)
        self._rates = [site.source(f"well_{n}_rate", well.rate, 0) for n, well in numbered]
        given = site.source("recharge", 0.0 if file.recharge is None else file.recharge, 2)
        self._recharge = site.recharge_for_a_mound() or given
        self.stresses = SiteStresses(site, self._recharge, self._rates, self._sides, self.factors)
        return self.stresses.driven()

    def heads_at(self, points: np.ndarray, names: Sequence[str] = ()) -> Observation:
        """The head at `points` `[m, 2]`."""
        return HeadAt(HEAD, names, points, self.site.units.symbol("head"), self.lattice)

    def _add_heads(self, heads: Readings, section: Measurements) -> None:
        site, records, units = self.site, self.records, self.site.units
        noise = site.noise("noise", heads, section, records.scatter() / 4)
        self.data.append(
            Data(
                self.heads_at(heads.points, heads.wells), heads.values, noise, censored=heads.sides
            )
        )
        self.tolerance = tolerance_for(noise.least, 2 * records.spread, len(heads.values))
        self.solve_under(self.stresses)
        self.heads = HeadInCells(HEAD, (), self.lattice.mesh.centres, units.symbol("head"))
        more = records.lines or records.pumping or records.differences or self.factors.factors
        if isinstance(self._field, FieldPrior) and not more:
            self.flow = self._rectangle(self._field, heads.points, noise.typical)

    def solve_under(self, stresses: SiteStresses) -> None:
        """Make `stresses` those of the site's natural flow and of its water balance."""
        site, units, self.stresses = self.site, self.site.units, stresses
        (names, terms), accuracy = stresses.terms(), Accuracy(self.tolerance, self.tolerance)
        aquifer = Aquifer(self.lattice.mesh, stresses.fixed, terms, accuracy)
        self.natural = NaturalFlow(aquifer, names, site.scales)
        # Flows are in proportion to T, so they mean nothing where its level is a mere convention.
        if site.file.prior.mean is not None or site.file.facies or LEVEL in site.parameters:
            self.balance = Inflows(self.stresses.accounts, units.symbol("rate"), units.forcing(0))

    def _add_tests(self, pumping: Pumping, section: PumpingTests, guess: testing.Guess) -> None:
        site, measured = self.site, pumping.readings
        asked = [pumping.asked, *filter(None, [self.records.questions])]
        setting = testing.setting_for(site, pumping, guess, self._level, asked)
        noise = site.noise("drawdown_noise", measured, section, guess.scatter / 2)
        setting = setting._replace(tolerance=testing.tolerance(pumping, noise.typical))
        drawdowns, *requested = (Drawdowns(pumping, each, setting) for each in asked)
        noise = CurveNoise(noise, drawdowns, measured.values, site)
        self.data.append(Data(drawdowns, measured.values, noise, censored=measured.sides))
        self.requested = next(iter(requested), None)

    def _rectangle(self, field: FieldPrior, points: np.ndarray, noise: float) -> Flow:
        def likelihood(grid: Grid, heads: Callable[[Values], Tensor]) -> Likelihood:
            data = [self.data[0]._replace(observation=HeadBy(points, heads))]
            for table in self.data[1:]:
                probes = FieldAt("ln T", (), table.observation.points, "", Lattice(grid))
                data.append(table._replace(observation=probes))
            return likelihood_of(data, partial(SiteSolution, None))

        pumps = zip(self.records.pumps.tolist(), self._rates, strict=True)
        return Flow(
            grid=self.site.grid,
            points=points,
            noise=noise,
            tolerance=self.tolerance,
            likelihood=likelihood,
            prior_on=lambda grid: self.site.prior(field.restricted(grid), LEVEL),
            prior_settings=self._matern,
            source=self._recharge,
            boundary=self._sides,
            wells=tuple(Well(x, y, rate) for (x, y), rate in pumps),
            scales=self.site.scales,
        )

    def solver(self, observations: Sequence[Observation] = ()) -> Callable[[Values], SiteSolution]:
        """A function from the unknowns' values to one solution, which serves every observation."""
        return partial(SiteSolution, self.natural)

    def affordable(self, observations: Sequence[Observation]) -> int:
        """The most samples to solve. It is the same for any observations: a site's are cheap."""
        return _MOST_SAMPLES

    def mapped(
        self, fields: Tensor, values: Values, heads: Tensor | None
    ) -> dict[str, MappedQuantity]:
        """The maps of ln T, the head and the factors. The head is NaN for pumping tests alone."""
        cells = np.arange(fields.shape[1])
        heads = torch.full_like(fields[:2], torch.nan) if heads is None else heads
        maps = {
            "ln T": MappedQuantity(fields.numpy(), cells),
            "head": MappedQuantity(heads.numpy(), cells),
        }
        return maps | self.factors.mapped(values)

    def image(self, maps: dict[str, np.ndarray]) -> Image:
        """The `maps`, interpolated to pixels finer than the cells and cut to the outline."""
        grid, outline = self.lattice.grid, self.records.outline
        parts = int(np.clip((_MAX_PIXELS / np.prod(grid.cells)) ** 0.5, 1, _MAX_PIXELS_PER_SIDE))
        bounds, steps = np.array(grid.bounds), np.divide(grid.spacing, parts)
        inside = np.ones(np.multiply(grid.cells, parts), bool)
        if outline is not None:
            transform = gis("rasterio").Affine(steps[0], 0, bounds[0, 0], 0, steps[1], bounds[1, 0])
            mask = gis("rasterio.features").geometry_mask
            inside = mask([outline], inside.T.shape, transform, all_touched=True, invert=True).T
        probes = self.lattice.probes(bounds[:, 0] + (np.argwhere(inside) + 0.5) * steps)
        pixels = np.full((len(maps), *inside.shape), np.nan, np.float32)
        for band, values in zip(pixels, maps.values(), strict=True):
            band[inside] = probes.read(torch.from_numpy(values[self.lattice.active])).numpy()
        return Image(pixels, bounds)
