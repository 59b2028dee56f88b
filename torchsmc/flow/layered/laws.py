"""The flow through faces, from the first cell to the second, and its derivatives by the heads.

A law's `flow` is its definition. Autograd gives the derivatives, except where the common laws spell
them out for speed.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.flow.layered.cells import Averaging, Faces
from torchsmc.flow.layered.model import Model

Pair = tuple[Tensor, Tensor]
#: Within this ratio of each other, two numbers' logarithmic mean is their arithmetic one.
_ALIKE = 0.005


class Water(NamedTuple):
    """In each cell: the head, the saturation, and that's derivative by the head.

    Without a `slope` the saturation counts as given, which makes a step Picard's.
    """

    head: Tensor
    saturation: Tensor
    slope: Tensor | None


class Law:
    """Some of a model's faces. A `Pair` has a tensor `[faces, batch or 1]` for each side."""

    def __init__(self, model: Model, chosen: np.ndarray, device: torch.device) -> None:
        faces, cells = Faces(*(part[chosen] for part in model.faces)), model.cells
        self.formulation, self.device, self.links = model.formulation, device, faces.ends
        self.ends = tuple(torch.as_tensor(end, device=device) for end in faces.ends.T.copy())
        self.top, self.bottom, self.converts, self.given = (
            self._pair(part[faces.ends])
            for part in (cells.top, cells.bottom, cells.converts, cells.saturation)
        )
        self.lengths, self.ratios = self._pair(faces.lengths), self._pair(faces.ratios)
        self.widths, self.vertical, self.staggered = (
            torch.as_tensor(part[:, None], device=device)
            for part in (faces.widths, faces.vertical, faces.staggered)
        )
        self._any_staggered = bool(faces.staggered.any())

    def _pair(self, array: np.ndarray) -> Pair:
        one, other = torch.as_tensor(array.T.copy(), device=self.device)[..., None]
        return one, other

    def sides(self, of_cells: Tensor) -> Pair:
        """`[cells, ...]` on either side of each face."""
        return of_cells.index_select(0, self.ends[0]), of_cells.index_select(0, self.ends[1])

    def thicknesses(self, saturation: Pair) -> Pair:
        """The heights that conduct."""
        one, other = (
            s * (t - b) for s, t, b in zip(saturation, self.top, self.bottom, strict=True)
        )
        if not self._any_staggered:
            return one, other
        sill, lintel = torch.maximum(*self.bottom), torch.minimum(*self.top)
        one, other = (
            ((bottom + wet).minimum(lintel) - sill).clamp(min=1e-150).where(self.staggered, wet)
            for bottom, wet in zip(self.bottom, (one, other), strict=True)
        )
        return one, other

    def resistances(self, k: Pair, saturation: Pair) -> Pair:
        """Of each half, in series."""
        one, other = (
            (height / 2).where(self.vertical, length / height)
            / (self.widths * ratio)
            / conductivity
            for height, length, ratio, conductivity in zip(
                self.thicknesses(saturation), self.lengths, self.ratios, k, strict=True
            )
        )
        return one, other

    def conductance(self, k: Pair, saturation: Pair) -> Tensor:
        """By the model's averaging."""
        averaging = self.formulation.averaging
        series = 1 / torch.add(*self.resistances(k, saturation))
        if averaging == Averaging.HARMONIC:
            return series
        (k1, k2), (b1, b2) = map(torch.mul, k, self.ratios), self.thicknesses(saturation)
        first, second = self.lengths
        if averaging == Averaging.LOGARITHMIC:
            mean = _logarithmic_mean(k1 * b1, k2 * b2) / (first + second)
        elif averaging == Averaging.AMT_LMK:
            mean = _logarithmic_mean(k1, k2) * (b1 + b2) / 2 / (first + second)
        else:
            mean = (b1 + b2) / 2 / (first / k1 + second / k2)
        return series.where(self.vertical, self.widths * mean)

    def prepared(self, k: Pair) -> tuple[Tensor, ...]:
        """What follows from the conductivities alone."""
        return k

    def flow(self, prepared: tuple[Tensor, ...], head: Pair, saturation: Pair) -> Tensor:
        """Given what was `prepared`."""
        return self.conductance((prepared[0], prepared[1]), saturation) * (head[0] - head[1])

    def linearised(
        self, prepared: tuple[Tensor, ...], water: Water
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The flow; its derivative by the first head; and minus that by the second."""
        with torch.enable_grad():
            h1, h2, s1, s2 = leaves = [
                part.requires_grad_() for whole in water[:2] for part in self.sides(whole)
            ]
            flow = self.flow(prepared, (h1, h2), (s1, s2))
            forth, back, *wetting = torch.autograd.grad(flow.sum(), leaves, materialize_grads=True)
        if water.slope is not None:
            forth, back = map(torch.addcmul, (forth, back), wetting, self.sides(water.slope))
        return flow.detach(), forth, -back

    def by_conductivity(self, k: Tensor, water: Water) -> Pair:
        """The flow's derivatives by ln K on either side."""
        with torch.enable_grad():
            one, other = self.sides(k)
            prepared = self.prepared((one.requires_grad_(), other))
            flow = self.flow(prepared, self.sides(water.head), self.sides(water.saturation))
            (slope,) = torch.autograd.grad(flow.sum(), one)
        first = slope * one.detach()
        return first, flow.detach() - first  # One factor on both conductivities is one on the flow.


class Constant(Law):
    """The heads have no part in the conductance."""

    def prepared(self, k: Pair) -> tuple[Tensor, ...]:
        """The conductance itself."""
        return (self.conductance(k, self.given),)

    def flow(self, prepared: tuple[Tensor, ...], head: Pair, saturation: Pair) -> Tensor:
        """The conductance times the difference of the heads."""
        return prepared[0] * (head[0] - head[1])

    def linearised(
        self, prepared: tuple[Tensor, ...], water: Water
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Both derivatives are the conductance."""
        return (
            torch.Tensor.sub_(*self.sides(water.head)).mul_(prepared[0]),
            prepared[0],
            prepared[0],
        )


class Upstream(Constant):
    """NEWTON's: the full conductance, times the saturation of the cell that the water leaves."""

    def flow(self, prepared: tuple[Tensor, ...], head: Pair, saturation: Pair) -> Tensor:
        """The saturated flow, times the upstream saturation."""
        return super().flow(prepared, head, saturation) * torch.where(
            head[0] > head[1], *saturation
        )

    def linearised(
        self, prepared: tuple[Tensor, ...], water: Water
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Only the upstream head has a part in the saturation."""
        full = super().linearised(prepared, water)[0]
        one, other = self.sides(water.saturation)
        share = other.lerp_(one, full.sign().clamp_(min=0))
        flow, conductance = full * share, share.mul_(prepared[0])
        if water.slope is None:
            return flow, conductance, conductance
        forth, back = self.sides(water.slope)
        forth.mul_(full.clamp(min=0)).add_(conductance)
        return flow, forth, conductance.addcmul_(back, full.clamp_(max=0), value=-1)


class Series(Law):
    """The harmonic mean of two saturated thicknesses times K."""

    def prepared(self, k: Pair) -> tuple[Tensor, ...]:
        """The resistance of each half when it is full."""
        return self.resistances(k, (torch.ones_like(self.widths),) * 2)

    def flow(self, prepared: tuple[Tensor, ...], head: Pair, saturation: Pair) -> Tensor:
        """The difference of the heads over the two halves' resistances."""
        return (head[0] - head[1]) / (prepared[0] / saturation[0] + prepared[1] / saturation[1])

    def linearised(
        self, prepared: tuple[Tensor, ...], water: Water
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each half's resistance falls as its cell fills."""
        dryness = water.saturation.reciprocal()
        one, other = map(torch.Tensor.mul_, self.sides(dryness), prepared)
        conductance = (one + other).reciprocal_()
        flow = torch.Tensor.sub_(*self.sides(water.head)).mul_(conductance)
        if water.slope is None:
            return flow, conductance, conductance
        first, second = self.sides(dryness.mul_(water.slope))
        both = flow * conductance
        forth = conductance.addcmul(one.mul_(first), both)
        return flow, forth, conductance.addcmul_(other.mul_(second), both, value=-1)


class Percolation(Law):
    """Vertical faces under VARIABLECV or PERCHED."""

    def flow(self, prepared: tuple[Tensor, ...], head: Pair, saturation: Pair) -> Tensor:
        """Into a cell that is not full, the flow does not depend on that cell's head."""
        options, (upper, lower), full = self.formulation, self.given, (head[0] >= self.top[0])
        if options.variable_cv:
            full = full & (head[1] >= self.top[1])
            upper = upper.where(full, saturation[0])
            lower = lower.where(full, saturation[1] if options.dewatered else 1)
        below = head[1]
        if options.perched:
            below = self.bottom[0].where(self.converts[1] & (below < self.top[1]), below)
        return self.conductance((prepared[0], prepared[1]), (upper, lower)) * (head[0] - below)


def _logarithmic_mean(one: Tensor, other: Tensor) -> Tensor:
    apart = (other / one - 1).abs() >= _ALIKE
    return ((other - one) / (other / one).where(apart, 2).log()).where(apart, (one + other) / 2)


def laws_of(model: Model, device: torch.device) -> list[Law]:
    """Each face under its own law."""
    faces, options = model.faces, model.formulation
    converts = model.cells.converts[faces.ends].any(1)
    percolates = converts & faces.vertical & (options.variable_cv or options.perched)
    across = converts & ~faces.vertical
    plain = across & ~faces.staggered & (options.averaging == Averaging.HARMONIC)
    kinds = {Upstream: across} if options.newton else {Series: plain, Law: across & ~plain}
    kinds |= {Percolation: percolates, Constant: ~(across | percolates)}
    return [
        kind(model, chosen, device)
        for kind, chosen in kinds.items()
        if chosen.any() or kind is Constant
    ]
