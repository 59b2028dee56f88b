"""The mixtures that the kernels fit to a stage's weighted particles.

A fit is called a *reference*, q: a mixture in the informed subspace, and the prior beyond it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsmc._core.sums import running_sum
from torchsmc._core.tuning import TUNING
from torchsmc.mixture import splits
from torchsmc.mixture.gaussians import Gaussians, identity
from torchsmc.mixture.gradients import fit_gradients, informed_subspace, widened
from torchsmc.mixture.informed import informed_coordinates
from torchsmc.mixture.positions import fit_positions
from torchsmc.mixture.reference import CrossFit, SubspaceMixture, log_ratio
from torchsmc.mixture.weighted import TINY_SQUARE, distinct, effective_size, thinned


def max_points() -> int:
    """The most points that a fit sees: those that fill a working array in the widest mixture."""
    return TUNING.array_numbers // TUNING.max_mixture_coordinates


def representatives(
    coordinates: Tensor, weights: Tensor, generator: torch.Generator, window: int | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """A bounded number of distinct particles that stand for all, and where they are informed.

    Args:
        coordinates: `[n, dim]`.
        weights: `[n]`.
        generator: For thinning.
        window: Informed coordinates are looked for among so many leading ones. None means all.

    Returns:
        The rows of those particles, their weights, which sum to 1, and the informed coordinates.
    """
    rows, merged = distinct(coordinates, weights)
    kept, shares = thinned(merged, max_points(), generator)
    rows, shares = rows[kept], shares / shares.sum()
    width = min(window or coordinates.shape[1], coordinates.shape[1])
    # On a fine grid the search copies fewer rows, but no fewer than the widest fit needs.
    examined = max(
        TUNING.points_per_dimension * TUNING.max_kernel_coordinates, TUNING.array_numbers // width
    )
    few, few_shares = thinned(shares, examined, generator)
    visible = coordinates[rows[few], :width]
    return rows, shares, informed_coordinates(visible, few_shares / few_shares.sum())


def diagonal_fit(
    coordinates: Tensor, weights: Tensor, generator: torch.Generator
) -> SubspaceMixture:
    """The paper's mixture, Σₖ wₖ N(mₖ, Cₖ) with diagonal Cₖ, in the informed coordinates.

    It is fitted to all of `coordinates` `[n, dim]`, not to halves. BIC chooses its components.
    """
    rows, shares, indices = representatives(coordinates, weights, generator)
    points = coordinates[rows[:, None], indices].double()
    return SubspaceMixture(indices, None, splits.best_by_bic(points, shares, diagonal=True).mixture)


def _masses(responsibilities: Tensor, weights: Tensor) -> Tensor:
    """The weights `[k]` of the components in which points have these `responsibilities` `[n, k]`.

    Each is credited with one more point (Laplace's rule), so that light ones are still visited.
    """
    counts = effective_size(weights) * (weights @ responsibilities) + 1
    return counts / counts.sum()


class _Half:
    """One half of the distinct particles, and its clusters.

    Attributes:
        rows: The particles' numbers, `[n]`.
        weights: `[n]`, summing to 1.
        points: Their informed coordinates, `[n, informed]`.
        responsibilities: Their shares in the components, `[n, k]`.
        modes: Their shares in the separated modes, `[n, modes]`.
        masses: The weights that the components get in a fit, `[k]`.
        curvatures: The log target's mean squared slope along each axis of the last gradient fit.
    """

    curvatures: Tensor

    def __init__(self, rows: Tensor, weights: Tensor, points: Tensor, thorough: bool) -> None:
        self.rows, self.weights, self.points = rows, weights / weights.sum(), points
        self.cluster(points, thorough)

    def cluster(self, view: Tensor, thorough: bool) -> None:
        """Find the components and the modes that the particles show in `view` `[n, any]`."""
        self.responsibilities = splits.responsibilities(view, self.weights, thorough=thorough)
        self.modes = splits.joined(self.responsibilities, self.weights)
        self.masses = _masses(self.responsibilities, self.weights)


class Halves:
    """Weighted particles, cut into two halves of equal weight that are clustered apart.

    Each half gives the reference that the other half moves under, so that no particle moves under
    a fit to itself.

    Args:
        coordinates: `[n, dim]`.
        weights: `[n]`.
        generator: For thinning.
        window: Informed coordinates are looked for among this many.
        thorough: Whether to spend components on a blob's shape, as well as on separated modes.
        moved: How many particles will be drawn from these, if not as many.

    Attributes:
        indices: The informed coordinates.
        variances: The particles' variance along each of them.
        middle: Where the second half will begin, once the particles are resampled.
    """

    def __init__(
        self,
        coordinates: Tensor,
        weights: Tensor,
        generator: torch.Generator,
        window: int | None = None,
        thorough: bool = True,
        moved: int | None = None,
    ) -> None:
        self.coordinates, self.middle = coordinates, (moved or len(coordinates)) // 2
        rows, shares, self.indices = representatives(coordinates, weights, generator, window)
        points = coordinates[rows[:, None], self.indices].double()
        self.variances = (shares @ (points - shares @ points).square()).clamp(min=TINY_SQUARE)
        edge = int((running_sum(shares, 0) <= 0.5).sum().clamp(max=len(rows) - 1))
        # Later particles come first: they make the fit that the first half moves under.
        parts = (slice(edge, None), slice(0, max(edge, 1)))
        self.halves = [_Half(rows[part], shares[part], points[part], thorough) for part in parts]

    @property
    def lightest(self) -> float:
        """The weight of the lightest mode; 1 if there is only one."""
        return float(torch.cat([half.weights @ half.modes for half in self.halves]).min())

    @property
    def separated(self) -> bool:
        """Whether either half has several modes."""
        return any(half.modes.shape[1] > 1 for half in self.halves)

    @property
    def components(self) -> int:
        """The number of components in the half that has more."""
        return max(half.responsibilities.shape[1] for half in self.halves)

    def cluster_within(self, fit: CrossFit, thorough: bool) -> None:
        """Cluster each half anew, in the subspace of the reference in `fit` that it gave."""
        for reference, half in zip(fit.references, self.halves, strict=True):
            half.cluster(self._projected(reference, half), thorough)

    def _crossed(self, references: list[SubspaceMixture]) -> CrossFit:
        """The cross-fit of `references`, which come in the order of the halves that gave them."""
        return CrossFit((references[0], references[1]), self.middle)

    def position_fit(self) -> CrossFit:
        """Mixtures with full covariances in the informed coordinates, from positions alone."""
        references = []
        for half in self.halves:
            if len(half.rows) < TUNING.least_members:
                # These particles are too few to have a spread, and the prior's is the safe one.
                unit = identity(len(self.indices), half.points)[None]
                centre = (half.weights @ half.points)[None]
                mixture = Gaussians.of(half.weights.new_ones(1), centre, unit)
            else:
                mixture = fit_positions(half.points, half.weights, half.responsibilities)
                mixture = replace(mixture, weights=half.masses)
            references.append(SubspaceMixture(self.indices, None, mixture))
        return self._crossed(references)

    def gradient_fit(
        self, gradient: Callable[[Tensor], Tensor], count: int, generator: torch.Generator
    ) -> tuple[CrossFit, CrossFit]:
        """Mixtures in the subspace that the gradients span, from positions and gradients.

        Args:
            gradient: Coordinates `[n, dim]` → the tempered log-likelihood's gradient, `[n, dim]`.
            count: At how many particles of each half to take it.
            generator: For choosing those particles.

        Returns:
            A fit with a Gaussian for each component, and a fit with one for each separated mode.
        """
        fit_in_memory = TUNING.array_numbers // self.coordinates.shape[1]
        count = min(count, max(TUNING.few_points, fit_in_memory))
        chosen = []
        for half in self.halves:
            # Each component needs as many gradients as any other, however light it is.
            boost = half.responsibilities @ (1 / half.masses)
            kept, weights = thinned(half.weights * boost, count, generator)
            chosen.append((kept, weights / boost[kept]))
        rows = [half.rows[kept] for half, (kept, _) in zip(self.halves, chosen, strict=True)]
        coordinates = self.coordinates[torch.cat(rows)]
        sizes = [len(part) for part in rows]
        samples = zip(coordinates.split(sizes), gradient(coordinates).split(sizes), strict=True)
        detailed, by_mode = [], []
        for half, (kept, weights), (at, slopes) in zip(self.halves, chosen, samples, strict=True):
            indices, basis = informed_subspace(slopes, weights)
            points, along = (part[:, indices].double() @ basis for part in (at, slopes))
            fit = partial(fit_gradients, points, along - points, weights)
            half.curvatures = weights @ (along - points).square() / weights.sum()
            mixture = fit(half.responsibilities[kept], half.masses)
            detailed.append(SubspaceMixture(indices, basis, mixture))
            if half.modes.shape != half.responsibilities.shape:
                mixture = fit(half.modes[kept], _masses(half.modes, half.weights))
            by_mode.append(SubspaceMixture(indices, basis, mixture))
        return self._crossed(detailed), self._crossed(by_mode)

    def _projected(self, reference: SubspaceMixture, half: _Half) -> Tensor:
        """A half's particles in the reference's subspace, without a copy of their whole rows."""
        head = self.coordinates[half.rows[:, None], reference.indices].double()
        return head if reference.basis is None else head @ reference.basis

    def widened(self, fit: CrossFit) -> CrossFit:
        """A gradient `fit`, with each reference stretched along the ridges of the half it fits."""
        references = []
        for reference, half in zip(fit.references, self.halves, strict=True):
            mixture = widened(reference.mixture, self._projected(reference, half), half.weights)
            references.append(replace(reference, mixture=mixture))
        return self._crossed(references)

    def along_the_gradients(self, fit: CrossFit) -> tuple[CrossFit, float]:
        """One Gaussian, whose axes are the basis of the last gradient `fit`.

        Each variance is the geometric mean of the positions' and of 1 / the gradients'. That takes
        far fewer particles than a full covariance does, on a target that is not nearly Gaussian.

        Returns:
            The fit, and its stiffness (Σ ω⁴)^¼, for the frequencies ω of a path that it steers.
        """
        references, stiffness = [], 0.0
        for reference, half in zip(fit.references, self.halves, strict=True):
            points = self._projected(reference, half)
            centre = half.weights @ points
            spreads = (half.weights @ (points - centre).square()).clamp(min=TINY_SQUARE)
            variances = (spreads / (half.curvatures + TINY_SQUARE)).sqrt()
            gaussian = Gaussians.of(centre.new_ones(1), centre[None], variances.diag()[None])
            references.append(replace(reference, mixture=gaussian))
            stiffness += float((variances * half.curvatures).norm().sqrt()) / 2
        return self._crossed(references), stiffness

    def quality(self, fit: CrossFit) -> float:
        """How well `fit` predicts: the mean of log (q / prior) on the half that q has not seen."""
        total = 0.0
        for reference, half in zip(fit.references, reversed(self.halves), strict=True):
            points = self._projected(reference, half)
            total += float(half.weights @ log_ratio(reference.mixture.log_joint(points), points))
        return total / 2
