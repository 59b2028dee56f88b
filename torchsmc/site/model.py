"""A site's prior and forward model, as modules."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc._core.grid import PointValues
from torchsmc._core.tangents import Probes, affine
from torchsmc._core.tensors import ArrayLike, Follower, Values, as_constant
from torchsmc.flow.confined.aquifer import Aquifer
from torchsmc.flow.confined.heads import Heads
from torchsmc.inference.posterior import Posterior
from torchsmc.inputs.readings import Readings
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.priors import JointPrior, Prior
from torchsmc.priors.base import Spread
from torchsmc.problem.scene import DataFit
from torchsmc.site.likelihood import SiteLikelihood

LEVEL = "mean_log_transmissivity"
_OF_THE_FIELD = ("std", "length")


class SitePrior(JointPrior):
    """Joins the field and the unknown numbers, among them the field's own mean, std and length.

    With `relative_recharge`, the part `recharge` is a ratio to the geometric mean of T, which is
    all that heads can tell of it.
    """

    def __init__(
        self, parts: Mapping[str, Prior], relative_recharge: bool, level: str = LEVEL
    ) -> None:
        super().__init__(parts)
        self.level = level
        self.relative_recharge, self._spread = relative_recharge, None
        if "std" in self.parts:
            dims = np.array([part.dim for part in self.parts.values()])
            ends = dict(zip(self.parts, dims.cumsum().tolist(), strict=True))
            slope = float(
                self.parts["std"](torch.tensor([[1.0], [0.0]]).double()).log().diff().neg()
            )
            self._spread = Spread(
                ends["std"] - 1, slope, slice(ends["u"] - self.parts["u"].dim, ends["u"])
            )

    def forward(self, coordinates: ArrayLike) -> dict[str, Tensor]:
        """Each part's values."""
        shares = self._shares(coordinates)
        values = {name: part(shares[name]) for name, part in self.parts.items() if name != "u"}
        field = self.parts["u"](shares["u"], **{n: values[n] for n in _OF_THE_FIELD if n in values})
        if self.level in values:
            field = affine(
                lambda u, level: u + level.view(-1, *[1] * (u.ndim - 1)), field, values[self.level]
            )
        if self.relative_recharge:
            values["recharge"] = (
                values["recharge"] * affine(lambda u: u.flatten(1).mean(1), field).exp()
            )
        return values | {"u": field}


class NaturalFlow:
    """A site's values → its heads.

    Args:
        names: The unknowns of the aquifer's terms; `part.3` is an entry of a vector.
        scales: Factors on some of those.
    """

    def __init__(self, aquifer: Aquifer, names: Sequence[str], scales: Mapping[str, float]) -> None:
        self.aquifer, self.names, self.scales = aquifer, names, scales

    def numbers(self, values: Values) -> Tensor:
        """`[batch, terms]`."""
        one = values["u"].new_ones(len(values["u"]), 1, dtype=torch.float64)
        parts = list(dict.fromkeys(name.partition(".")[0] for name in self.names))
        columns = [
            values[part].double().view(len(one), -1) * self.scales.get(part, 1.0) for part in parts
        ]
        return torch.cat([one, *columns], 1)

    def __call__(self, values: Values) -> Heads:
        """Solve."""
        return self.aquifer.heads(values["u"], self.numbers(values))


class AtPoints(Follower):
    """The heads of `flow` at `probes`; without one, the field itself."""

    def __init__(self, probes: Probes, flow: NaturalFlow | None = None) -> None:
        super().__init__()
        self.flow = flow
        self.register_derived("corners", probes.nodes)
        self.register_derived("shares", probes.shares)

    def forward(self, values: Values) -> Tensor:
        """`[batch, points]`."""
        field = values["u"]
        like = field.new_empty(0, dtype=torch.float64)
        probes = Probes(self.constant("corners", like), self.constant("shares", like))
        if self.flow is not None:
            return self.flow(values).at(probes)[:, 0].to(field.dtype)
        return affine(lambda u: probes.read(u.flatten(1)).to(u), field)


class FieldAt(PointValues):
    """The field of a site's values, at points of a whole grid."""

    def forward(self, values: Values) -> Tensor:
        """`[batch, points]`."""
        return super().forward(values["u"])


class _Measured(nn.Module):
    """Each kind of datum, in turn."""

    def __init__(self, parts: Sequence[Callable[[Values], Tensor]]) -> None:
        super().__init__()
        self.parts = parts
        self._registered = nn.ModuleList(part for part in parts if isinstance(part, nn.Module))

    def forward(self, values: Values) -> Tensor:
        return torch.cat([part(values) for part in self.parts], 1)


class SiteData:
    """The measurements of every kind, in order: heads, ln T, drawdowns.

    Attributes:
        noises: For each of `readings`, its standard deviations or the name of an unknown.
        robust: For each, whether its noise is Student's.
        curves: The drawdowns' independent sums, if they are curves.
        shared: Unknown relative errors, each with what it adds to the drawdowns' noise.
    """

    def __init__(self) -> None:
        self.readings: list[Readings] = []
        self.noises: list[Tensor | str] = []
        self.robust: list[bool] = []
        self.curves: tuple[np.ndarray, np.ndarray] | None = None
        self.shared: dict[str, Tensor] = {}

    def add(self, readings: Readings, noise: np.ndarray | str, robust: bool | None) -> None:
        """One more kind."""
        self.readings.append(readings)
        self.noises.append(noise if isinstance(noise, str) else as_constant(noise, "noise"))
        self.robust.append(bool(robust))

    def _noise(self, parts: Values) -> Tensor:
        like, columns = parts["u"], []
        for noise, data in zip(self.noises, self.readings, strict=True):
            own = parts[noise][:, None] if isinstance(noise, str) else noise.to(like)
            columns.append(own.hypot(like.new_tensor(data.scatter)).expand(len(like), -1))
        for name, sizes in self.shared.items():
            columns[-1] = columns[-1].hypot(parts[name][:, None] * sizes.to(like))
        return torch.cat(columns, 1)

    def likelihood(self, models: Sequence[Callable[[Values], Tensor]]) -> GaussianLikelihood:
        """Given a model for each kind."""
        values, scatter = (
            np.concatenate([getattr(r, n) for r in self.readings]) for n in ("values", "scatter")
        )
        known = [noise.numpy() for noise in self.noises if isinstance(noise, Tensor)]
        is_known = len(known) == len(self.noises) and not self.shared
        noise = np.hypot(np.concatenate(known), scatter) if is_known else self._noise
        if not any(self.robust) and self.curves is None:
            return GaussianLikelihood(_Measured(models), values, noise)
        heavy = np.repeat(self.robust, [len(data.values) for data in self.readings])
        return SiteLikelihood(_Measured(models), values, noise, heavy, self.curves)

    def noise_of_each(self, likelihood: GaussianLikelihood, values: Values) -> Tensor:
        """`[samples, m]`, of each datum itself."""
        like = values["u"].new_empty(len(values["u"]), len(likelihood.data), dtype=torch.float64)
        noise = likelihood.noise_levels(values, like).expand_as(like)
        return likelihood.of_each(noise) if isinstance(likelihood, SiteLikelihood) else noise

    def fits(self, likelihood: GaussianLikelihood, posterior: Posterior) -> list[DataFit]:
        """For each kind of datum."""
        predictions = posterior.predictions.double().cpu()
        noise = self.noise_of_each(likelihood, posterior.samples).mean(0).cpu()
        columns = torch.stack([likelihood.data, predictions.mean(0), predictions.std(0), noise])
        sizes = [len(data.values) for data in self.readings]
        return [DataFit(*part.numpy()) for part in columns.split(sizes, 1)]

    def misfits(self, fits: list[DataFit]) -> list[str]:
        """Warnings of the data, other than heads, that the model cannot fit."""
        found = []
        for data, fit in zip(self.readings, fits, strict=True):
            wells = list(dict.fromkeys(np.array(data.wells)[fit.flagged].tolist()))
            if wells and data.kind != "head":
                found.append(
                    f"The model cannot fit {fit.flagged.sum()} of {len(data.values)} readings of "
                    f"{data.kind}, in {', '.join(wells[:8])}{', …' * (len(wells) > 8)}. "
                    "residuals.csv flags them."
                )
        return found
