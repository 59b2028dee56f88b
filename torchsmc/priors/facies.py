"""Facies, such as sand channels in silt, from thresholds on a Gaussian field."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsmc._core.errors import SHARE_ROUNDING, InputError, finite, suggestion
from torchsmc._core.tensors import CPU, ArrayLike, field_of
from torchsmc.priors.base import Prior
from torchsmc.priors.distribution import DistributionPrior
from torchsmc.priors.gaussian import GaussianPrior

PATTERNS = ("lenses", "channels")
#: A threshold stays within the quantiles of this share and of 1 less it, so that it is finite.
_LEAST_SHARE = 1e-6
#: The field's variance and its steps are found from batches of so many fields.
_BATCH = 256


def thresholds(shares: Tensor, pattern: str) -> Tensor:
    """The levels `[..., k − 1]` of a standard normal field between facies of those `shares`.

    Lenses follow each other as the field rises. Channels follow each other as it leaves zero to
    either side, so that the first facies lies along the field's zero contours.
    """
    below = shares.cumsum(-1)[..., :-1].clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)
    return torch.special.ndtri((1 + below) / 2 if pattern == "channels" else below)


def shares_up_to(level: Tensor, threshold: Tensor, width: Tensor | float, pattern: str) -> Tensor:
    """Each cell's share of all the facies before a `threshold`, given the field's `level` there.

    The border is a logistic function of that `width`, as `border_width` gives it.
    """
    below = ((threshold - level) / width).sigmoid()
    return below - ((-threshold - level) / width).sigmoid() if pattern == "channels" else below


def mixed(up_to: Sequence[Tensor], values: Sequence[Tensor]) -> Tensor:
    """The mean of the facies' `values` by their shares of each cell, from `shares_up_to`."""
    field = values[-1]
    for share, value, following in zip(up_to, values, values[1:], strict=False):
        field = field.addcmul(share, value - following)
    return field


def border_width(steps: Tensor) -> Tensor:
    """The width of a border, from the standard field's `steps` `[..., axes]` from cell to cell.

    Within a cell the field is about uniform over one step along each of two axes. A logistic
    function of this width has the variance of that.
    """
    return (2 * steps.square().mean(-1) / 12).sqrt() * math.sqrt(3) / math.pi


def whole_shares(given: Tensor, known: Tensor) -> Tensor:
    """Shares `[..., k]` that sum to 1: the `known` ones `[k]` divide what the others leave."""
    given = given.clamp(_LEAST_SHARE, 1)
    unknown = given * ~known
    taken = unknown.sum(-1, keepdim=True)
    rest = given * known / (given * known).sum(-1, keepdim=True).clamp(min=_LEAST_SHARE)
    shares = unknown + rest * (1 - taken).clamp(min=_LEAST_SHARE)
    return shares / shares.sum(-1, keepdim=True)


class FaciesPrior(Prior):
    """A field that takes one value in each of several facies, such as ln T in sand and in silt.

    A Gaussian field is scaled to a standard deviation of 1 at every node, and cut at the levels
    that give each facies its share. A cell on a border has its share of each facies, and the mean
    of their values by those shares. So the prior has a gradient.

    Args:
        field: The Gaussian field, from `FieldPrior`. It sets the facies' lengths and bearing; its
            `length` may be unknown, and its mean and `std` do not matter.
        values: For each facies a number, a prior of one number, or a prior of a field on the same
            grid, which is the variation within that facies.
        shares: Each facies' expected share of the domain: a number, or a prior of one between 0
            and 1. Numbers must sum to 1; beside priors, they divide what those leave.
        pattern: `"lenses"`, in which each facies borders the next; or `"channels"`, in which the
            first winds through the domain, with the next on both its banks.
    """

    #: No linearisation holds across a border, so a run starts from the prior.
    has_borders = True
    _mean: Tensor
    _std: Tensor
    _stated_shares: Tensor
    _stated_values: Tensor
    _known: Tensor
    _places: Tensor
    width: Tensor

    def __init__(
        self, field: Prior, values: Sequence[Any], shares: Sequence[Any], pattern: str = "lenses"
    ) -> None:
        super().__init__()
        if pattern not in PATTERNS:
            raise InputError(f"There is no pattern {pattern!r}. {suggestion(pattern, PATTERNS)}")
        if len(values) != len(shares) or len(values) < 2:
            raise InputError(
                f"Give a value and a share for each of at least two facies, not {len(values)} "
                f"values and {len(shares)} shares."
            )
        level = getattr(field, "parts", {}).get("u", field)
        if not hasattr(level, "grid") or "std" in getattr(level, "shaped_by", {}):
            raise InputError("field must be a Gaussian field on a grid, with a known std.")
        self.grid, self.pattern, self.count = level.grid, pattern, len(values)
        self.parts_of = nn.ModuleDict({"field": field})
        for kind, listed in (("share", shares), ("value", values)):
            stated = [self._stated(f"{kind}_{n}", each) for n, each in enumerate(listed)]
            self.register_buffer(f"_stated_{kind}s", _constant(stated))
        known = [f"share_{number}" not in self.parts_of for number in range(self.count)]
        self.register_buffer("_known", torch.tensor(known, device=CPU))
        self._check_shares()
        self._lay_out()
        self._standardise(field)

    def _stated(self, name: str, given: Any) -> float:
        """A share or a value as a number: itself, or for a prior its mean at the coordinates 0."""
        given = DistributionPrior(given) if isinstance(given, Distribution) else given
        if not isinstance(given, Prior):
            return finite(name.replace("_", " "), given)
        centre = field_of(given(torch.zeros(1, given.dim, dtype=torch.float64, device=CPU)))
        if centre.numel() > 1 and (name.startswith("share") or centre.shape[1:] != self.grid.shape):
            raise InputError(
                f"The prior of {name.replace('_', ' ')} gives the shape {list(centre.shape[1:])}. "
                f"It must give one number, or for a value a field {list(self.grid.shape)}."
            )
        self.parts_of[name] = given
        return float(centre.mean())

    def _check_shares(self) -> None:
        shares, known = self._stated_shares, self._known
        if not ((shares > 0) & (shares < 1)).all():
            raise InputError(f"The shares must lie between 0 and 1, and are {shares.tolist()}.")
        total = float(shares[known].sum())
        if total > 1 + SHARE_ROUNDING or (known.all() and total < 1 - SHARE_ROUNDING):
            raise InputError(f"The shares must sum to 1, and sum to {total:.4g}.")

    def _lay_out(self) -> None:
        """Deal the coordinates out in turn, so that the leading ones of every part lead."""
        self._sizes: list[Any] = [part.dim for part in self.parts_of.values()]
        turns = torch.cat([torch.arange(size, device=CPU) for size in self._sizes])
        self.dim = len(turns)
        self.register_buffer("_places", turns.argsort(stable=True).argsort())

    def _standardise(self, field: Prior) -> None:
        """Find the field's mean and standard deviation at each node, and the borders' width."""
        origin = torch.zeros(1, field.dim, dtype=torch.float64, device=CPU)
        mean = field_of(field(origin))[0]
        if not isinstance(std := getattr(field, "std", None), Tensor) or std.shape != mean.shape:
            numbers = torch.arange(field.dim, device=CPU).split(_BATCH)
            units = (nn.functional.one_hot(each, field.dim).double() for each in numbers)
            std = sum((field_of(field(each)) - mean).square().sum(0) for each in units) ** 0.5
        self.register_buffer("_mean", mean)
        self.register_buffer("_std", std.to(mean))
        normal = GaussianPrior(origin[0], 1.0).sample(
            _BATCH // 8, torch.Generator(CPU).manual_seed(0)
        )
        levels = (field_of(field(normal)) - mean) / self._std
        steps = [levels.diff(dim=axis).square().mean() for axis in range(1, levels.ndim)]
        self.register_buffer("width", border_width(torch.stack(steps).sqrt()))

    def _drawn(self, coordinates: ArrayLike) -> dict[str, Tensor]:
        """The values of the field, and of each share or value that is a prior."""
        whitened = self._checked(coordinates)
        if len(self._sizes) > 1:
            whitened = whitened[..., self.constant("_places", whitened)]
        parts = zip(self.parts_of.items(), whitened.split(self._sizes, -1), strict=True)
        return {name: field_of(part(own)) for (name, part), own in parts}

    def _each(self, kind: str, drawn: dict[str, Tensor]) -> list[Tensor]:
        """Each facies' share or value, in a shape that goes with the field's."""
        field, axes = drawn["field"], self.grid.ndim
        stated = self.constant(f"_stated_{kind}s", field).unbind()
        found = (drawn.get(f"{kind}_{number}", each) for number, each in enumerate(stated))
        single = (*field.shape[:-axes], *[1] * axes)
        return [
            each.reshape(single) if each.ndim and each.shape != field.shape else each
            for each in found
        ]

    def _shares(self, drawn: dict[str, Tensor]) -> Tensor:
        given = torch.stack(torch.broadcast_tensors(*self._each("share", drawn)), -1)
        return whole_shares(given, self.constant("_known", given))

    def _level(self, drawn: dict[str, Tensor]) -> Tensor:
        """The level set: the field with a mean of 0 and a standard deviation of 1."""
        field = drawn["field"]
        return (field - self.constant("_mean", field)) / self.constant("_std", field)

    def _up_to(self, drawn: dict[str, Tensor]) -> list[Tensor]:
        """Each cell's share of the first facies, of the first two, and so on but for the last."""
        level, cuts = self._level(drawn), thresholds(self._shares(drawn), self.pattern).unbind(-1)
        width = self.constant("width", level)
        return [shares_up_to(level, cut, width, self.pattern) for cut in cuts]

    def _field(self, drawn: dict[str, Tensor]) -> Tensor:
        return mixed(self._up_to(drawn), self._each("value", drawn))

    def forward(self, coordinates: ArrayLike) -> Tensor:
        """Coordinates `[batch, dim]` → fields `[batch, *grid.shape]`."""
        return self._field(self._drawn(coordinates))

    def facies(self, coordinates: ArrayLike) -> Tensor:
        """Each cell's share of each facies, `[batch, facies, *grid.shape]`.

        Their mean over a posterior's `coordinates` is the map of each facies' probability.
        """
        up_to = self._up_to(self._drawn(coordinates))
        axis = -1 - self.grid.ndim
        ends = [torch.zeros_like(up_to[0]), *up_to, torch.ones_like(up_to[0])]
        return torch.stack(ends, axis).diff(dim=axis)

    def shares(self, coordinates: ArrayLike) -> Tensor:
        """Each sample's expected share of each facies, `[batch, facies]`."""
        drawn = self._drawn(coordinates)
        batch = drawn["field"].shape[: -self.grid.ndim]
        shares = self._shares(drawn)
        return shares.expand(*batch, -1) if shares.ndim == 1 else shares.reshape(*batch, -1)

    def values(self, coordinates: ArrayLike) -> Tensor:
        """Each sample's value of each facies, `[batch, facies]`; of a field, its mean."""
        drawn = self._drawn(coordinates)
        each = (value.expand_as(drawn["field"]) for value in self._each("value", drawn))
        return torch.stack([value.flatten(-self.grid.ndim).mean(-1) for value in each], -1)


def _constant(numbers: list[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device=CPU)
