"""A site's prior and forward model, as modules."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc.grid import Grid, PointValues
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.priors import JointPrior, Prior
from torchsmc.site.data import Readings
from torchsmc.site.robust import RobustLikelihood
from torchsmc.tangents import affine
from torchsmc.tensors import ArrayLike, Values, as_constant

LEVEL = "mean_log_transmissivity"


class SitePrior(JointPrior):
    """Joins the field and the unknown numbers. An unknown mean of the field is added to it.

    With `relative_recharge`, the part `recharge` is a ratio to the geometric mean of T, which is
    all that heads can tell of it.
    """

    def __init__(self, parts: Mapping[str, Prior], relative_recharge: bool) -> None:
        super().__init__(parts)
        self.relative_recharge = relative_recharge

    def forward(self, coordinates: ArrayLike) -> dict[str, Tensor]:
        """Each part's values."""
        values = super().forward(coordinates)
        if LEVEL in values:
            values["u"] = affine(
                lambda u, level: u + level[..., None, None], values["u"], values[LEVEL]
            )
        if self.relative_recharge:
            typical = affine(lambda u: u.mean((-2, -1)), values["u"]).exp()
            values["recharge"] = values["recharge"] * typical
        return values


class _Measured(nn.Module):
    """The heads at the wells, followed by the field where it was measured."""

    def __init__(self, heads: Callable[[Values], Tensor], probes: PointValues | None) -> None:
        super().__init__()
        self.heads, self.probes = heads, probes

    def forward(self, values: Values) -> Tensor:
        parts = [self.heads(values), *([self.probes(values["u"])] if self.probes else [])]
        return torch.cat(parts, 1)


class SiteData:
    """The measurements of every kind, in order.

    Args:
        readings: The heads come first.
        noises: For each of these, its standard deviations or the name of an unknown.
        robust: For each, whether its noise is Student's.
    """

    def __init__(
        self, readings: list[Readings], noises: list[np.ndarray | str], robust: list[bool]
    ) -> None:
        self.readings, self.heavy = readings, np.repeat(robust, [len(r.values) for r in readings])
        self.noises = [n if isinstance(n, str) else as_constant(n, "noise") for n in noises]
        self.scatter = as_constant(np.concatenate([r.scatter for r in readings]), "scatter")

    def _noise(self, parts: Values) -> Tensor:
        like = parts["u"]
        columns = [
            (parts[noise][:, None] if isinstance(noise, str) else noise.to(like)).expand(
                len(like), len(data.values)
            )
            for noise, data in zip(self.noises, self.readings, strict=True)
        ]
        return torch.cat(columns, 1).hypot(self.scatter.to(like))

    def likelihood(self, grid: Grid, heads: Callable[[Values], Tensor]) -> GaussianLikelihood:
        """The likelihood, given a map from values on `grid` to the heads at the wells."""
        probes = [PointValues(grid, data.points) for data in self.readings if data.kind == "ln T"]
        model = _Measured(heads, probes[0] if probes else None)
        known = [noise for noise in self.noises if isinstance(noise, Tensor)]
        noise = (
            torch.cat(known).hypot(self.scatter) if len(known) == len(self.noises) else self._noise
        )
        values = np.concatenate([data.values for data in self.readings])
        if self.heavy.any():
            return RobustLikelihood(model, values, noise, self.heavy)
        return GaussianLikelihood(model, values, noise)
