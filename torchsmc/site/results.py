"""What a posterior says about its site: heads, drawdowns, residuals and the water balance."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.tensors import Values, map_values
from torchsmc.inference.posterior import Posterior
from torchsmc.problem.scene import Curve, DataFit
from torchsmc.site.assembly import Assembly
from torchsmc.site.curves import CURVE, PUMPED
from torchsmc.site.drawdowns import Drawdowns
from torchsmc.site.intervals import STATISTICS, summarised, tabulated
from torchsmc.site.model import LEVEL
from torchsmc.site.pumping import Questions

_CHUNK = 250
#: Predictions and maps are made from at most so many samples.
_MOST_DRAWS = 4000
Columns = dict[str, np.ndarray]


class SiteResults:
    """Each method takes a posterior of the site, whose field may have been put on the grid."""

    def __init__(self, built: Assembly) -> None:
        site, self.data, self.likelihood = built.site, built.data, built.likelihood
        self.records, self.lattice = site.records, site.lattice
        self.stresses, self.natural, self.setting = built.stresses, built.natural, built.setting
        # Flows are in proportion to T, so they mean nothing where its level is a mere convention.
        self._has_level = site.file.prior.mean is not None or LEVEL in site.unknowns

    def _values(self, posterior: Posterior) -> Values:
        stride = math.ceil(len(posterior.coordinates) / _MOST_DRAWS)
        values = map_values(lambda part: part[::stride].cpu(), posterior.samples)
        on_grid = values["u"].ndim == 3 and not self.lattice.whole
        return values | {"u": self.lattice.in_cells(values["u"])} if on_grid else values

    def _over(self, values: Values, work: Callable[[Values], Tensor]) -> Tensor:
        starts = range(0, len(values["u"]), _CHUNK)
        return torch.cat([work({k: v[s : s + _CHUNK] for k, v in values.items()}) for s in starts])

    def _noise(self, values: Values) -> Tensor:
        return self.data.noise_of_each(self.likelihood, values)

    def heads(self, posterior: Posterior) -> Tensor | None:
        """`[samples, cells]`; None for pumping tests alone."""
        natural = self.natural
        return (
            None
            if natural is None
            else self._over(self._values(posterior), lambda some: natural(some).at()[:, 0])
        )

    def heads_at(self, posterior: Posterior, points: np.ndarray) -> Columns:
        """The head's `mean` and `std`; and a new measurement's 90 % interval."""
        heads, count = self.heads(posterior), len(self.data.readings[0].values)
        assert heads is not None
        noise = (
            self._noise(self._values(posterior))[:, :count].square().mean(1, keepdim=True).sqrt()
        )
        pieces = np.array_split(points, math.ceil(len(points) / _CHUNK))
        samples = (self.lattice.probes(some).read(heads) for some in pieces)
        return _named(
            (summarised(some, noise, self.data.robust[0]) for some in samples), len(points)
        )

    def drawdowns(self, posterior: Posterior, asked: Questions) -> Columns:
        """The same for drawdowns. A new curve has an error of its own, as the measured ones do."""
        pumping, values = self.records.pumping, self._values(posterior)
        assert pumping is not None and self.setting is not None
        samples, own = (
            self._over(values, Drawdowns(pumping, asked, self.setting)).double(),
            self.data.noises[-1],
        )
        noise = (
            values[own][:, None].double()
            if isinstance(own, str)
            else own.square().mean().sqrt().view(1, 1)
        )
        if self.data.shared:
            curves = asked.curves
            sizes = np.sqrt(np.bincount(curves, samples.mean(0).square()) / np.bincount(curves))[
                curves
            ]
            stand_in = (
                values[PUMPED] * (asked.times is not None) if PUMPED in values else values[CURVE]
            )
            other, pumped = (values.get(name, stand_in)[:, None] for name in (CURVE, PUMPED))
            relative = pumped.where(
                torch.from_numpy(asked.wells == pumping.pumped[asked.tests]), other
            )
            noise = noise.hypot(relative * torch.from_numpy(sizes))
        pairs = zip(
            samples.split(_CHUNK, 1), noise.expand_as(samples).split(_CHUNK, 1), strict=True
        )
        return _named((summarised(*pair, self.data.robust[-1]) for pair in pairs), len(asked.tests))

    def predictions(self, posterior: Posterior) -> Columns:
        """For the rows of `[predict]`."""
        if self.records.questions is not None:
            return self.drawdowns(posterior, self.records.questions)
        return self.heads_at(posterior, self.records.site_points)

    def fits(self, posterior: Posterior) -> list[DataFit]:
        """For each kind of datum."""
        return self.data.fits(self.likelihood, posterior)

    def described(self) -> Columns:
        """Each datum's `kind`, `well`, `x` and `y`; with pumping tests, its `test` and `time`."""
        readings, pumping = self.data.readings, self.records.pumping
        points = np.concatenate([data.points for data in readings])
        columns = {
            "kind": np.repeat(
                [data.kind for data in readings], [len(data.values) for data in readings]
            ),
            "well": np.concatenate([data.wells for data in readings]),
            **dict(zip("xy", points.T, strict=True)),
        }
        if pumping is not None:
            asked, others = pumping.asked, len(points) - len(pumping.readings.values)
            columns["test"] = np.array([""] * others + pumping.readings.source.texts("test"))
            if asked.times is not None:
                columns["time"] = np.concatenate([np.full(others, np.nan), asked.times])
        return columns

    def curves(self, posterior: Posterior) -> Iterator[Curve]:
        """The drawdown curves, and their fits."""
        pumping = self.records.pumping
        if pumping is None or pumping.asked.times is None:
            return
        fit, curves, source = (
            self.fits(posterior)[-1],
            pumping.asked.curves,
            pumping.readings.source,
        )
        tests, wells = source.texts("test"), source.texts("well")
        for curve in np.unique(curves):
            own = np.flatnonzero(curves == curve)
            own = own[pumping.asked.times[own].argsort()]
            yield Curve(
                tests[own[0]],
                wells[own[0]],
                pumping.asked.times[own],
                fit.observed[own],
                fit.predicted[own],
            )

    def balance(self, posterior: Posterior) -> dict[str, dict[str, Any]]:
        """What each line, side and source brings in, as a volume per unit time."""
        natural, stresses = self.natural, self.stresses
        if natural is None or stresses is None or not self._has_level:
            return {}

        def flows(values: Values) -> Tensor:
            numbers = natural.numbers(values)
            fixed, reaches = natural.aquifer.exchange(values["u"].double(), numbers)
            columns = []
            for account in stresses.accounts.values():
                given = numbers.new_tensor(
                    [account.inflow.get(name, 0.0) for name in ("", *natural.names)]
                )
                columns.append(
                    numbers @ given
                    + fixed[:, account.cells].sum(1)
                    + reaches[:, account.reaches].sum(1)
                )
            return torch.stack(columns, 1) / self.records.units.forcing(0)

        table = self._over(self._values(posterior), flows)
        return tabulated(dict(zip(stresses.accounts, table.T, strict=True)))


def _named(pieces: Iterable[Tensor], count: int) -> Columns:
    # Small pieces that were kept between the large steps would pin all the memory that those free.
    table, first = np.empty((len(STATISTICS), count)), 0
    for piece in pieces:
        table[:, first : first + piece.shape[1]] = piece.numpy()
        first += piece.shape[1]
    return dict(zip(STATISTICS, table, strict=True))
