"""The RTO map x = T(z), which makes the posterior nearly N(0, I), and its exact weights.

Let A be the residuals' typical derivative along the informed directions V, a = Vz, and L Lᵀ =
I + AᵀA. Then T leaves z alone outside those directions, and inside them is L⁻¹(a + Aᵀr(z)). For a
linear model that carries the posterior to N(0, I). This is *randomize-then-optimize*, of Bardsley,
Solonen, Haario and Laine. An unknown noise rescales A's rows, so each point has its own L.

A draw takes x from a Gaussian q that is close to N(0, I), and solves T(z) = x. Its weight is

    w = likelihood(z) × prior(z) / (q(x) |det T′(z)|).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc._core.unfinished import Unfinished
from torchsmc.linearised.gaussian import LowRankGaussian
from torchsmc.linearised.residuals import Answers, Residuals
from torchsmc.linearised.roots import find_roots
from torchsmc.linearised.scoring import times
from torchsmc.linearised.spectrum import jacobians_at_once
from torchsmc.mixture.gaussians import cholesky, identity

#: This is about the relative error of those products in float32. They are taken so only if the
#: derivatives may be wrong by more.
_FLOAT32_ERROR = 2e-6
#: Factors on the noise that differ by less than this share are one factor, but for rounding.
_SAME_GAIN_TOLERANCE = 1e-12


@dataclass(frozen=True)
class RTOMap:
    """The map T, and the Gaussian q from which its image x is drawn.

    Attributes:
        directions: V, `[k, dim]`.
        slopes: A, `[m, k]`, at the `centre`'s noise.
        centre: `[dim]`, the point at which the model was linearised.
        residuals: `[m]`, the residuals there.
        noisy: The coordinates of an unknown noise; V has no part in them.
        shift, scale, axes, stretches: The centre, scale, axes and spreads of q, the `gaussian`.
        curved: If false, the linear model takes the place of r, and T is the Laplace
            approximation's.
        cut: Whether the data inform more directions than V holds.
    """

    directions: Tensor
    slopes: Tensor
    centre: Tensor
    residuals: Tensor
    noisy: Tensor
    shift: Tensor
    scale: Tensor
    axes: Tensor
    stretches: Tensor
    curved: bool
    cut: bool = False

    def __post_init__(self) -> None:
        # A product's last digits depend on its operands' layout, which a resumed run must share.
        for name, part in vars(self).items():
            if isinstance(part, Tensor):
                object.__setattr__(self, name, part.clone(memory_format=torch.contiguous_format))

    @property
    def precision(self) -> Tensor:
        """The diagonal of I + AᵀA, which has no other entries."""
        return 1 + self.slopes.square().sum(0)

    @property
    def gaussian(self) -> LowRankGaussian:
        """The distribution from which x = T(z) is drawn. It is N(0, I) for a linear model."""
        return LowRankGaussian(self.shift, self.axes, self.stretches, self.scale)

    def spread(self, coordinates: Tensor) -> Tensor:
        """x = T(z) `[n, dim]` at the sampler's standard normal `coordinates`."""
        return self.gaussian.colour(coordinates)

    def gathered(self, x: Tensor) -> Tensor:
        """The sampler's standard normal coordinates `[n, dim]` at `x` = T(z)."""
        return self.gaussian.whiten(x)

    def point(self, coordinates: Tensor, informed: Tensor) -> Tensor:
        """The z that has the sampler's `coordinates`, given its informed part a."""
        x = self.spread(coordinates)
        return x.addmm_(informed - x @ self.directions.T, self.directions)

    def projected(self, coordinates: Tensor, informed: Tensor, basis: Tensor) -> Tensor:
        """`point(coordinates, informed) @ basis` for a `basis` `[dim, p]`, without forming z."""
        inside = self.directions @ basis
        outside = basis - self.directions.T @ inside
        return self.gaussian.colour_onto(coordinates, outside).addmm_(informed, inside)

    def explains(self, points: Tensor, residuals: Tensor) -> Tensor:
        """Whether the model as linearised at the centre nearly gives each point's `residuals`."""
        linear = (points - self.centre) @ self.directions.T @ self.slopes.T
        return ~departs(residuals - self.residuals, linear)


def departs(change: Tensor, predicted: Tensor) -> Tensor:
    """Whether a `change` of the residuals `[n, m]` is not the `predicted` one.

    The error is set against the predicted change in its own direction, so that any number of data
    that are predicted well cannot hide one that is not.
    """
    error = change - predicted
    along = (torch.nn.functional.normalize(error) * predicted).sum(1).abs()
    return ~(error.norm(dim=1) < 1 + TUNING.max_nonlinearity * along)


class Mapped(NamedTuple):
    """n points under the map, with their weights.

    Attributes:
        coordinates: `[n, dim]`, the sampler's standard normal ones.
        informed: a = Vz, `[n, k]`. With the coordinates, it gives z without a solve.
        log_weights: The log of prior × likelihood over the density that the map implies. It is
            −inf where no z was found.
        log_volumes: log |det T′|. The sign does not matter, for each x gives at most one z.
        log_likelihood, predictions: The model's at z.
    """

    coordinates: Tensor
    informed: Tensor
    log_weights: Tensor
    log_volumes: Tensor
    log_likelihood: Tensor
    predictions: Tensor


class _Group:
    """T within the informed directions, for points whose other directions are fixed.

    The points may be values of z or of x, for those agree outside the informed directions.

    Attributes:
        inside: `[n, k]`, the points' informed part.
        outside: `[n, dim]`, the rest of them, which includes the coordinates of an unknown noise.
        gains: `[n or 1, m]`, each point's factors on A's rows, from its noise and its spread.
        widths: `[n, 1]`, each point's unknown spread of the field over the centre's.
        root: L, as its diagonal `[n or 1, k]` if it has no other entries, or else `[n, k, k]`.
    """

    def __init__(self, model: Residuals, rto: RTOMap, points: Tensor) -> None:
        self.model, self.rto = model, rto
        self.all_rows = torch.arange(len(points), device=points.device)
        self.inside = points @ rto.directions.T
        self.outside = points.addmm(self.inside, rto.directions, alpha=-1)
        self.gains = points.new_ones(1, model.count)
        if len(rto.noisy):
            self.gains = (model.log_noise(rto.centre[None]) - model.log_noise(points)).exp()
        # A wider field steepens the residuals as a smaller noise does.
        self.widths = (model.log_spread(points) - model.log_spread(rto.centre[None])).exp()
        self.gains = self.gains * self.widths if model.spread else self.gains
        slopes, unit = rto.slopes, identity(len(rto.directions), points)
        if self.gains.std(1, correction=0).max() <= _SAME_GAIN_TOLERANCE * self.gains.min():
            # One factor on all the noise keeps AᵀA diagonal.
            self.root = (1 + self.gains[:, :1].square() * slopes.square().sum(0)).sqrt()
        else:
            self.root = cholesky(unit + (slopes.T * self.gains[:, None].square()) @ slopes)

    def _of_rows(self, part: Tensor, rows: Tensor) -> Tensor:
        """The `rows` of `part`; or its only row, if all the points share it."""
        return part if len(part) == 1 else part[rows]

    def _solve_root(self, vectors: Tensor, rows: Tensor, transposed: bool = False) -> Tensor:
        """L⁻¹ or L⁻ᵀ times each of `vectors`."""
        root = self._of_rows(self.root, rows)
        if root.ndim == 2:
            return vectors / root
        root = root.mT if transposed else root
        return torch.linalg.solve_triangular(root, vectors[..., None], upper=transposed)[..., 0]

    def points(self, rows: Tensor, informed: Tensor) -> Tensor:
        """The points z of those `rows`, with `informed` as their informed part a."""
        return self.outside[rows].addmm_(informed, self.rto.directions)

    def image(self, rows: Tensor, informed: Tensor, residuals: Tensor | None) -> Tensor:
        """T's informed part L⁻¹(a + Aᵀr). Without `residuals`, r is the linear model's."""
        rto, gains = self.rto, self._of_rows(self.gains, rows)
        if residuals is None or not rto.curved:
            origin = rto.residuals - rto.slopes @ (rto.directions @ rto.centre)
            residuals = gains * (origin / self.widths[rows] + informed @ rto.slopes.T)
        return self._solve_root(informed + (gains * residuals) @ rto.slopes, rows)

    def with_derivative(self, rows: Tensor, informed: Tensor) -> tuple[Answers, Tensor]:
        """The model's answers, and T's informed derivative L⁻¹(I + Aᵀ ∂r/∂a), `[n, k, k]`."""
        rto, count = self.rto, len(self.rto.directions)
        tolerance = TUNING.derivative_error / float(rto.precision.max()) ** 0.5
        single = count >= TUNING.many_directions and tolerance > _FLOAT32_ERROR
        dtype = torch.float32 if single else torch.float64

        def derivative(numbers: Tensor, slopes: Tensor) -> Tensor:
            gains, root = (self._of_rows(part, rows[numbers]) for part in (self.gains, self.root))
            matrix = ((rto.slopes.T * gains[:, None]).to(dtype) @ slopes.to(dtype)).double()
            matrix.diagonal(dim1=1, dim2=2).add_(1)
            if root.ndim == 2:
                return matrix.div_(root[..., None]).flatten(1)
            return torch.linalg.solve_triangular(root, matrix, upper=False).flatten(1)

        points = self.points(rows, informed)
        answers, flat = self.model.along(points, rto.directions, derivative, count**2, tolerance)
        return answers, flat.unflatten(1, (count, count)).to(dtype)

    def mapped(
        self, rows: Tensor, informed: Tensor, answers: Answers | None = None
    ) -> tuple[Mapped, Tensor, Tensor | None]:
        """Weigh the points with this `informed` part. Also give T's informed part and derivative.

        If the map is not curved, or the `answers` are given, the determinant is that of the linear
        model, and the derivative is None.
        """
        rto, derivative = self.rto, None
        if rto.curved and answers is None:
            answers, derivative = self.with_derivative(rows, informed)
            log_volume = torch.linalg.slogdet(derivative.nan_to_num_().mT).logabsdet.double()
        else:
            answers = answers or self.model.at(self.points(rows, informed))
            root = self._of_rows(self.root, rows)
            log_volume = (root if root.ndim == 2 else root.diagonal(dim1=1, dim2=2)).log().sum(1)
        image = self.image(rows, informed, answers.residuals)
        x = self.points(rows, image)
        coordinates, squares = rto.gathered(x), image.square().sum(1) - informed.square().sum(1)
        weights = answers.log_likelihood + squares / 2 - log_volume
        weights = weights + rto.gaussian.log_prior_ratio(coordinates, x)
        weights = weights.nan_to_num(-math.inf, -math.inf, -math.inf)
        parts = (
            coordinates,
            informed,
            weights,
            log_volume.expand_as(weights).clone(),
            *answers[:2],
        )
        return Mapped(*parts), image, derivative

    def linear_guess(self) -> Tensor:
        """Take the group's points for x, and find z's informed part by the linear model."""
        origin = self.image(self.all_rows, torch.zeros_like(self.inside), None)
        return self._solve_root(self.inside - origin, self.all_rows, transposed=True)

    def inverted(self, expected: Tensor | None = None) -> Mapped:
        """Take the group's points for x, solve T(z) = x by the model itself, and weigh each z.

        If the informed part of z is `expected`, any other root, or none, gets the weight +inf.
        """
        rows, informed, result, inverse = self.all_rows, self.linear_guess(), None, None
        for _ in range(TUNING.max_rounds):
            if self.rto.curved:
                informed = self._chords(rows, informed, inverse)[0]
            found, image, derivative = self.mapped(rows, informed)
            missed = ~((image - self.inside[rows]).norm(dim=1) < TUNING.map_tolerance)
            found.log_weights.masked_fill_(missed, -math.inf)
            if expected is not None and derivative is not None:
                ahead = image + times(derivative.double(), expected[rows] - informed)
                same = (ahead - self.inside[rows]).norm(dim=1) < TUNING.root_tolerance
                found.log_weights.masked_fill_(missed | ~same, math.inf)
            result = result or found
            for whole, part in zip(result, found, strict=True) if result is not found else ():
                whole[rows] = part
            if derivative is None:
                break
            if not len(again := (missed & found.log_likelihood.isfinite()).nonzero()[:, 0]):
                break
            rows, informed = rows[again], informed[again]
            inverse = torch.linalg.inv_ex(derivative[again].double()).inverse
        assert result is not None
        return result

    def _chords(
        self,
        rows: Tensor,
        start: Tensor,
        inverse: Tensor | None,
        tolerance: float = TUNING.map_tolerance,
    ) -> tuple[Tensor, Tensor]:
        """Solve T(z) = x for a by chord steps from `start`. Also say which roots were found.

        The steps use the `inverse` `[rows, k, k]` of T's derivative, or else the linear model's.
        """

        def step(left: Unfinished, informed: Tensor) -> tuple[Tensor, Tensor]:
            unsolved = rows[left.rows]
            residuals = self.model.at(self.points(unsolved, informed), left.live).residuals
            gap = self.inside[unsolved] - self.image(unsolved, informed, residuals)
            if inverse is None:
                return self._solve_root(gap, unsolved, transposed=True), gap.norm(dim=1)
            return (inverse[left.rows] @ gap[..., None])[..., 0], gap.norm(dim=1)

        # The linear model seldom holds for more than half the length of a draw of the prior.
        longest = 1 + math.sqrt(start.shape[1]) / 2
        with self.model.target.unfinished(len(start), start.device) as left:
            return find_roots(step, left, start, tolerance, TUNING.max_inner_steps, longest)


def _grouped(
    model: Residuals, rto: RTOMap, work: Callable[..., Sequence[Tensor]], *inputs: Tensor, tag: int
) -> list[Tensor]:
    """Apply `work` to groups of points that fit in memory, and join the results.

    The first of the `inputs` holds the points. `work` gets their `_Group`, and the same rows of the
    other inputs. The `tag` tells one kind of work from another in a saved run's journal.
    """
    rank, device = len(rto.directions), rto.centre.device
    numbers_per_point = max(rank * (model.count if rto.curved else rank), model.dim, model.count)
    most = jacobians_at_once(numbers_per_point, device)
    return model.target.dealt(
        lambda points, *rest: work(_Group(model, rto, points), *rest),
        min(most, TUNING.cpu_group) if rto.curved and device.type == "cpu" else most,
        *inputs,
        tag=float(rto.centre.sum() + rto.shift.sum()) + 2 * tag + rto.curved,
    )


def to_prior(model: Residuals, rto: RTOMap, coordinates: Tensor) -> Mapped:
    """Solve T(z) = x at the sampler's `coordinates` `[n, dim]`, and weigh each z."""
    found = _grouped(model, rto, lambda group: group.inverted()[1:], rto.spread(coordinates), tag=0)
    return Mapped(coordinates, *found)


def without_volume(model: Residuals, rto: RTOMap, coordinates: Tensor) -> Mapped:
    """Solve T(z) = x at the sampler's `coordinates`, and weigh each z only roughly.

    The linear model's determinant stands in for det T′, which spares the Jacobians.
    """

    def work(group: _Group) -> Sequence[Tensor]:
        informed = group._chords(group.all_rows, group.linear_guess(), None)[0]
        answers = model.at(group.points(group.all_rows, informed))
        return group.mapped(group.all_rows, informed, answers)[0][1:]

    return Mapped(coordinates, *_grouped(model, rto, work, rto.spread(coordinates), tag=4))


def from_prior(model: Residuals, rto: RTOMap, points: Tensor) -> Mapped:
    """Apply T to `points` z `[n, dim]` and weigh them, with no check for folds."""
    found = _grouped(model, rto, lambda g: g.mapped(g.all_rows, g.inside)[0], points, tag=1)
    return Mapped(*found)


def weights_at(model: Residuals, rto: RTOMap, points: Tensor, answers: Answers) -> Tensor:
    """The log weights of any `points`, given the model's `answers` there.

    Where the map folds, several points have one x and a draw comes to only one of them. So each
    point is mapped there and back, and its weight is infinite if it does not return.
    """

    def work(group: _Group, *known: Tensor) -> list[Tensor]:
        if not rto.curved:
            return [group.mapped(group.all_rows, group.inside, Answers(*known))[0].log_weights]
        informed, group.inside = group.inside, group.image(group.all_rows, group.inside, known[2])
        return [group.inverted(informed).log_weights]

    return _grouped(model, rto, work, points, *answers, tag=2)[0]


def on_the_manifold(model: Residuals, rto: RTOMap, x: Tensor) -> tuple[Tensor, Tensor]:
    """Solve T(z) = `x` within a standard deviation. Return z `[n, dim]`, and which were found."""

    def work(group: _Group) -> list[Tensor]:
        start, found = group.linear_guess(), torch.ones_like(group.all_rows)
        if rto.curved:
            start, found = group._chords(group.all_rows, start, None, 1.0)
        return [start, found.double()]

    informed, found = _grouped(model, rto, work, x, tag=3)
    return x.addmm(informed - x @ rto.directions.T, rto.directions), found > 0


def displacement(model: Residuals, rto: RTOMap, points: Tensor, change: Tensor) -> Tensor:
    """L⁻¹Aᵀ Δr `[n, k]`, by which a `change` Δr of the residuals at `points` moves T."""
    group = _Group(model, rto, points)
    return group._solve_root((group.gains * change) @ rto.slopes, group.all_rows)
