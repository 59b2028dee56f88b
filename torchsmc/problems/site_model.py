"""A site's prior and forward model, as modules."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc.grid import Grid, PointValues
from torchsmc.likelihoods import GaussianLikelihood
from torchsmc.priors import JointPrior, Prior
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
    """The measurements of both kinds.

    Args:
        values: The heads, and the logarithms of the transmissivities if there are any.
        noises: For each of these, its standard deviations or the name of an unknown.
        probes: Where the transmissivities were measured, `[k, 2]`.
    """

    def __init__(
        self, values: list[np.ndarray], noises: list[np.ndarray | str], probes: np.ndarray
    ) -> None:
        self.values, self.probes = values, probes
        self.noises = [n if isinstance(n, str) else as_constant(n, "noise") for n in noises]

    def _noise(self, parts: Values) -> Tensor:
        like = parts["u"]
        columns = [
            (parts[noise][:, None] if isinstance(noise, str) else noise.to(like)).expand(
                len(like), len(data)
            )
            for noise, data in zip(self.noises, self.values, strict=True)
        ]
        return torch.cat(columns, 1)

    def likelihood(self, grid: Grid, heads: Callable[[Values], Tensor]) -> GaussianLikelihood:
        """The likelihood, given a map from values on `grid` to the heads at the wells."""
        probes = PointValues(grid, self.probes) if len(self.probes) else None
        known = [noise for noise in self.noises if isinstance(noise, Tensor)]
        noise = torch.cat(known) if len(known) == len(self.noises) else self._noise
        return GaussianLikelihood(_Measured(heads, probes), np.concatenate(self.values), noise)
