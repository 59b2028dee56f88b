"""Independent priors, joined under names."""

from collections.abc import Mapping
from itertools import accumulate, pairwise, starmap
from operator import itemgetter

from torch import Tensor, nn

from torchsmc._core.errors import InputError
from torchsmc._core.tangents import affine
from torchsmc._core.tensors import ArrayLike
from torchsmc.priors.base import Prior


class JointPrior(Prior):
    """Named, independent parts: `JointPrior(u=FieldPrior(grid), noise=LogNormalPrior(0.1))`.

    Its values are a dictionary with one tensor `[batch, ...]` for each part, in the order given.
    The parts take their coordinates in order of size, smallest first, so that single numbers lead a
    field's modes.
    """

    def __init__(self, parts: Mapping[str, Prior] | None = None, /, **named: Prior) -> None:
        super().__init__()
        named = {**(parts or {}), **named}
        if not named:
            raise InputError("A JointPrior needs at least one named part.")
        for name, part in named.items():
            if not name.isidentifier() or name in ("chain", "draw"):
                raise InputError(f"{name!r} cannot name a part; use an identifier of your own.")
            if not isinstance(getattr(part, "dim", None), int) or isinstance(part, JointPrior):
                raise InputError(f"Part {name!r} must be a single prior, not {part!r}.")
        self.parts = dict(sorted(named.items(), key=lambda item: item[1].dim))
        self._declared = list(named)
        self._registered = nn.ModuleList(self.parts.values())
        self.dim = sum(part.dim for part in self.parts.values())

    def _slices(self) -> dict[str, slice]:
        """Where each part's coordinates lie."""
        ends = accumulate((part.dim for part in self.parts.values()), initial=0)
        return dict(zip(self.parts, starmap(slice, pairwise(ends)), strict=True))

    def _shares(self, coordinates: ArrayLike) -> dict[str, Tensor]:
        """Each part's coordinates."""
        whitened = self._checked(coordinates)
        return {n: affine(itemgetter((..., at)), whitened) for n, at in self._slices().items()}

    def forward(self, coordinates: ArrayLike) -> dict[str, Tensor]:
        """Coordinates `[batch, dim]` → each part's values."""
        shares = self._shares(coordinates)
        return {name: self.parts[name](shares[name]) for name in self._declared}
