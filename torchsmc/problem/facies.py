"""A problem file's facies: a field of ln T or ln K that is cut from a level set in the cells."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import ndtri, owens_t
from torch import Tensor

from torchsmc._core.grid import Grid
from torchsmc._core.tangents import Probes
from torchsmc._core.tensors import CPU, ArrayLike, Values
from torchsmc.priors import Prior
from torchsmc.priors.facies import mixed, shares_up_to, thresholds, whole_shares
from torchsmc.priors.logs import chances, probits
from torchsmc.priors.matern import MaternField
from torchsmc.problem.logs import LOGS, Logged, record_of_logs
from torchsmc.problem.parameters import FIELD, Changes, Derived, Field, Parameters

#: The level set's covariance at the logs is found from batches of so many gradients.
_BATCH = 64
#: An unknown length's coordinates at which that covariance is found.
_LENGTH_NODES = np.linspace(-4, 4, 17).tolist()


class SharePrior(Prior):
    """A number between 0 and 1 with that `mean` and `std`: Φ of a normal one."""

    dim = 1

    def __init__(self, mean: float, std: float) -> None:
        super().__init__()
        centre = float(ndtri(mean))

        def excess(slope: float) -> float:
            return mean * (1 - mean) - 2 * owens_t(centre, (1 + 2 * slope**2) ** -0.5) - std**2

        self.slope = float(brentq(excess, 0, 1e6)) if excess(0) < 0 else 0.0
        self.centre = centre * math.hypot(1, self.slope)

    def forward(self, coordinates: ArrayLike) -> Tensor:
        """Coordinates `[batch, 1]` → shares `[batch]`."""
        return torch.special.ndtr(self.centre + self.slope * self._checked(coordinates)[..., 0])


class Facies(NamedTuple):
    """One facies: its `share`, its K or T, and the `std` of the logarithm of that within it.

    Each is a number, or the name of an unknown.
    """

    name: str
    share: float | str
    value: float | str
    std: float | str


class FaciesInCells(Prior):
    """The level set that the `facies` are cut from, and one field of the variation within them.

    Both have the correlation of `unit`, and their coordinates alternate, so that the smoothest
    modes of both lead.

    Args:
        unit: A field `[batch, cells]` with a mean of 0 and a standard deviation of 1.
        width: The width of a border in each cell, as `border_width` gives it.

    Attributes:
        grid, on_grid: As those of a `MaternField`.
        logs: What boreholes have logged, if anything.
        warnings: What may be wrong with the facies.
    """

    #: No linearisation holds across a border, so a run starts from the prior.
    has_borders = True
    grid: Grid | None = None
    on_grid: Callable[[Tensor], Tensor] | None = None
    logs: Logged | None
    warnings: Sequence[str] = ()

    def __init__(
        self, unit: MaternField, facies: Sequence[Facies], pattern: str, width: np.ndarray
    ) -> None:
        super().__init__()
        self.unit, self.facies, self.pattern, self.logs = unit, facies, pattern, None
        self.fields = 2 if any(each.std for each in facies) else 1
        self.dim = self.fields * unit.dim
        self.register_buffer("width", torch.from_numpy(width))
        self.register_buffer("known", torch.tensor([not isinstance(f.share, str) for f in facies]))

    @property
    def names(self) -> list[str]:
        """The facies' names, in their order along the level set."""
        return [each.name for each in self.facies]

    @property
    def unknown_shares(self) -> list[str]:
        """The names of the shares that are unknown."""
        return [each.share for each in self.facies if isinstance(each.share, str)]

    def observe(self, logs: Logged, probes: Probes) -> None:
        """Have the values say how well they agree with the `logs`, which the `probes` read."""
        self.logs = logs
        numbers = [self.names.index(name) for name in logs.columns["facies"]]
        self.register_derived("logged", torch.tensor(numbers))
        self.register_derived("corners", probes.nodes)
        self.register_derived("weights", probes.shares)

    def log_amplitudes(self, length: Tensor) -> Tensor:
        """The log of how far each coordinate moves its field, but for a constant."""
        return self.unit.log_amplitudes(length=length).repeat_interleave(self.fields, 1)

    def forward(self, coordinates: ArrayLike, length: Tensor | None = None, of: int = 0) -> Tensor:
        """The level set `[batch, cells]`; or with `of` = 1, the standard variation."""
        return self.unit(self._checked(coordinates)[:, of :: self.fields], length=length)

    def each(self, kind: str, values: Values, like: Tensor) -> Tensor:
        """Every facies' share, value or std, as `kind` says: `[batch, k]`."""
        given = (getattr(facies, kind) for facies in self.facies)
        return torch.stack(
            [values[n] if isinstance(n, str) else like.new_full((len(like),), n) for n in given], 1
        )

    def shares(self, values: Values, like: Tensor) -> Tensor:
        """The shares `[batch, k]`, which sum to 1."""
        return whole_shares(self.each("share", values, like), self.constant("known", like))

    def at_logs(self, level: Tensor) -> Tensor:
        """The `level` set `[batch, cells]` where the logs are, `[batch, n]`."""
        return Probes(self.constant("corners", level), self.constant("weights", level)).read(level)


class FaciesField(Field):
    """The field of ln T or ln K that some facies make, with any `changes` by factors on it.

    Beside the field, its `values` have each unknown share as it is once all sum to 1, and how well
    a sample agrees with any logs. If `mean` is a name, they have the field's expected mean too.
    """

    prior: FaciesInCells

    def __init__(
        self, prior: FaciesInCells, mean: str, unknowns: Iterable[str], changes: Changes | None
    ) -> None:
        super().__init__(prior, "", unknowns, changes)
        self.needs += tuple(n for each in prior.facies for n in each[1:] if isinstance(n, str))
        self.mean = mean
        self.derived = (*[Derived(mean)] * bool(mean), *[Derived(LOGS)] * bool(prior.logs))

    def values(self, coordinates: Tensor, values: Values) -> dict[str, Tensor]:
        """The field for `coordinates` and what goes with it, given the unknowns' `values`."""
        prior, length = self.prior, values["length"] if self.shaping else None
        level = prior(coordinates, length)
        shares, width = prior.shares(values, level), prior.constant("width", level)
        cuts, logs = thresholds(shares, prior.pattern), prior.each("value", values, level).log()
        up_to = [shares_up_to(level, cut, width, prior.pattern) for cut in cuts.split(1, 1)]
        field = mixed(up_to, logs.split(1, 1))
        if prior.fields > 1:
            stds = mixed(up_to, prior.each("std", values, level).split(1, 1))
            field = field.addcmul(stds, prior(coordinates, length, of=1))
        named = zip((each.share for each in prior.facies), shares.unbind(1), strict=True)
        found = {name: share for name, share in named if isinstance(name, str)}
        if self.mean:
            found[self.mean] = (shares * logs).sum(1)
        if prior.logs:
            logged = prior.constant("logged", level)
            found[LOGS] = probits(prior.at_logs(level), cuts, logged, prior.pattern)
        return found | {FIELD: self.changes(field, values) if self.changes else field}


class FileGeology:
    """The `Geology` of a problem file, whose joint `prior` has a `FaciesField`."""

    def __init__(self, prior: Parameters) -> None:
        field = prior.named[FIELD]
        assert isinstance(field, FaciesField)
        self.prior, self.field, self.cells = prior, field, field.prior
        self.names, self.pattern, self.logs = self.cells.names, self.cells.pattern, self.cells.logs

    def chances(self, coordinates: Tensor) -> Tensor:
        """The chance `[batch, k, cells]` that a borehole in a cell's middle logs each facies."""
        named = self.prior.named
        values = {
            name: named[name].prior(coordinates[:, named[name].coordinates])
            for name in (*self.field.shaping, *self.cells.unknown_shares)
        }
        level = self.cells(coordinates[:, self.field.coordinates], values.get("length"))
        cuts = thresholds(self.cells.shares(values, level), self.pattern)
        return chances(level, cuts, self.pattern)

    @cached_property
    def _of_logs(self) -> dict[str, Any]:
        if not self.logs:
            return {}
        prior = _AtTheLogs(self.prior, self.cells)
        names = np.char.lower(self.logs.columns["facies"]).tolist()
        return {LOGS: record_of_logs(prior, self.logs.points, names)}

    def record(self) -> dict[str, Any]:
        """What a result says of the facies and their logs, for `compare`."""
        return {"geology": self.pattern, **self._of_logs}


class _AtTheLogs(Prior):
    """How well the `whole` prior agrees with its logs, from only as many coordinates as matter.

    The level set at the logs is a Gaussian vector. Under an unknown length, the root of its
    covariance is interpolated between some lengths.
    """

    def __init__(self, whole: Parameters, cells: FaciesInCells) -> None:
        super().__init__()
        self.cells, self._has_length = cells, "length" in whole.named[FIELD].needs
        self._shares = {name: whole.named[name].prior for name in cells.unknown_shares}
        nodes = torch.tensor(_LENGTH_NODES if self._has_length else [0.0], device=CPU).double()
        lengths = whole.named["length"].prior(nodes[:, None]) if self._has_length else [None]
        variances, axes = torch.linalg.eigh(torch.stack([*map(self._covariance, lengths)]))
        roots = axes * variances.clamp(min=0).sqrt()[:, None] @ axes.mT
        # The coordinates are the principal components at the median length, largest first.
        self.register_buffer("roots", (roots @ axes[len(axes) // 2].flip(1)).mT)
        self.register_buffer("nodes", nodes)
        self.dim = len(self._shares) + self._has_length + roots.shape[1]

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _covariance(self, length: Tensor | None) -> Tensor:
        """The level set's covariance at the logs, from its gradients."""
        cells, rows = self.cells, list[Tensor]()
        for logs in torch.arange(len(cells.get_buffer("logged")), device=CPU).split(_BATCH):
            origin = torch.zeros(len(logs), cells.dim, dtype=torch.float64, device=CPU)
            level = cells(
                origin.requires_grad_(), length if length is None else length.clone()[None]
            )
            rows += torch.autograd.grad(cells.at_logs(level)[:, logs].trace(), origin)
        return torch.cat(rows) @ torch.cat(rows).T

    def forward(self, coordinates: Tensor) -> dict[str, Tensor]:
        """Coordinates `[batch, dim]` → Φ⁻¹ of each log's chance."""
        cells, roots = self.cells, self.constant("roots", coordinates)
        *own, rest = coordinates.split([1] * (self.dim - roots.shape[1]) + [roots.shape[1]], 1)
        shares = {
            name: prior(z) for (name, prior), z in zip(self._shares.items(), own, strict=False)
        }
        levels = rest @ roots
        if self._has_length:
            gaps = own[-1].clamp(_LENGTH_NODES[0], _LENGTH_NODES[-1]) - self.constant("nodes", rest)
            weights = (1 - gaps.abs() / (_LENGTH_NODES[1] - _LENGTH_NODES[0])).clamp(min=0)
            levels = levels * weights.T[..., None]
        cuts = thresholds(cells.shares(shares, level := levels.sum(0)), cells.pattern)
        return {LOGS: probits(level, cuts, cells.constant("logged", level), cells.pattern)}
