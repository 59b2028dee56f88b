"""The residuals of a model that has no gradient: every derivative is one more solve.

A whole Jacobian is taken only on the way to the MAP point, and only along the leading coordinates,
the *window*. Descents and constrained HMC moves then keep to a few directions, the *basis*. Such a
move is exact for the posterior given all the other directions.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc._core import draws, tangents
from torchsmc._core.tensors import CPU
from torchsmc._core.tuning import TUNING
from torchsmc.linearised.residuals import Answers, Residuals
from torchsmc.linearised.rto import RTOMap, from_prior, to_prior
from torchsmc.linearised.spectrum import Spectrum, jacobians_at_once
from torchsmc.mixture.gaussians import identity
from torchsmc.smc.state import Unsuitable
from torchsmc.smc.target import Target, if_differentiable

#: A direction with a smaller singular value than this repeats the others, and leaves the basis.
_RANK_TOLERANCE = 1e-6


def difference_steps() -> list[float]:
    """The steps to choose from, in ascending decades around the usual one."""
    return [TUNING.difference_step * 10.0**power for power in range(-3, 2)]


def whole_jacobians(dim: int) -> int:
    """About how many solves the Jacobians take on the way to the MAP point, in `dim` dimensions."""
    return (1 + TUNING.max_rounds) * min(dim, TUNING.max_coordinates)


class Differences(Residuals):
    """Residuals whose derivatives are the forward differences (r(z + hv) − r(z)) / h.

    Attributes:
        step: h, in the prior's standard deviations; 0 if the model gives its own tangents.
        basis: `[p, dim]`, the orthonormal directions to which `rows` is confined.
    """

    has_gradient = False
    step: float
    basis: Tensor

    def choose_step(self, generator: torch.Generator) -> Unsuitable | None:
        """Set `step` between the model's rounding and its curvature, or say why none will do."""
        point = TUNING.start_spread * draws.normal((1, self.dim), generator, torch.float64)
        directions = self._random_directions(TUNING.check_points, generator)

        def predicted(points: Tensor) -> tuple[Tensor]:
            # The residuals would show the tangents of an unknown noise, whatever the model has.
            return (self.likelihood.predict(self.target.prior(points)),)

        with if_differentiable():
            if tangents.jvp(predicted, point.to(self.dtype), directions[:1])[1] is not None:
                self.step = 0.0
                return None
        longest = (ladder := difference_steps())[-1]
        steps = point.new_tensor([*ladder, -longest, longest / 2, -longest / 2])[:, None, None]
        table = self.at(torch.cat([point, (point + steps * directions).flatten(0, 1)])).residuals
        quotients = (table[1:].unflatten(0, (len(steps), -1)) - table[0]) / steps
        *forward, backward, half_forward, half_backward = quotients
        # Richardson's extrapolation of the two central differences is of the fourth order.
        slopes = (4 * (half_forward + half_backward) - (forward[-1] + backward)) / 6
        errors = (torch.stack(forward) - slopes).flatten(1).norm(dim=1) / slopes.norm()
        # A model is too rough if even the best step is an order of magnitude short of good.
        if not errors.min() < 10 * TUNING.derivative_error:
            return Unsuitable(
                "the model has no gradient, and finite differences find no slope in it"
            )
        # The longest good step suffers least from rounding elsewhere.
        good = errors <= max(2 * errors.min(), TUNING.derivative_error)
        self.step = ladder[int(good.nonzero()[-1])]
        return None

    def check_step(self, rto: RTOMap, generator: torch.Generator) -> Unsuitable | None:
        """Check that log |det T′| of the curved map `rto` hardly depends on the step's sign.

        The determinant enters every weight. This changes `step` if need be, and sets
        `volume_error`; or it says why no step will do.
        """
        x = draws.normal((TUNING.check_points, self.dim), generator, torch.float64)
        points = rto.point(x, to_prior(self, replace(rto, curved=False), x).informed)
        # After this step it tries a longer one against rounding, and a shorter one against
        # curvature.
        for size in (self.step, min(10 * self.step, difference_steps()[-1]), self.step / 10):
            log_volumes = []
            for self.step in (-size, size):
                log_volumes.append(from_prior(self, rto, points).log_volumes)
            gap = float(torch.sub(*log_volumes).abs().nanmedian())
            self.volume_error = gap / 2
            if not self.volume_error > TUNING.negligible_nats:
                return None
        return Unsuitable("the model has no gradient, and is too rough for finite differences")

    def tensors(self) -> dict[str, Tensor]:
        """What a saved run needs of these residuals, which includes the step."""
        step = torch.tensor(self.step, dtype=torch.float64, device=CPU)
        return super().tensors() | {"step": step}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Take up the step and the other state from a saved run's `tensors`."""
        super().restore(tensors)
        self.step = float(tensors["step"])

    def _random_directions(self, count: int, generator: torch.Generator) -> Tensor:
        """Random unit vectors `[count, dim]`, which lie mostly along the leading coordinates."""
        white = draws.normal((count, self.dim), generator, torch.float64)
        decay = TUNING.check_points + torch.arange(self.dim, device=white.device)
        return torch.nn.functional.normalize(white / decay)

    def along(
        self,
        points: Tensor,
        directions: Tensor,
        reduce: Callable[[Tensor, Tensor], Tensor],
        width: int,
        tolerance: float = 0.0,
    ) -> tuple[Answers, Tensor]:
        """The answers at `points`, and what `reduce` makes of the differences along `directions`.

        The arguments are those of `Residuals.along`. A point whose solve fails gets NaN.
        """
        if not self.step:
            return super().along(points, directions, reduce, width, tolerance)
        answers, lengths = self.at(points), directions.norm(dim=1, keepdim=True)
        shifts = directions * (self.step / lengths)
        reduced = points.new_full((len(points), width), torch.nan)
        solved = answers.log_likelihood.isfinite().nonzero()[:, 0]
        for rows in solved.split(jacobians_at_once(directions.numel(), CPU)) if len(solved) else ():
            nearby = self.at((points[rows, None] + shifts).flatten(0, 1)).residuals
            changes = nearby.unflatten(0, (len(rows), -1)) - answers.residuals[rows, None]
            reduced[rows] = reduce(rows, (changes * (lengths / self.step)).mT)
        return answers, reduced

    def _jacobians(self, points: Tensor, directions: Tensor) -> tuple[Answers, Tensor]:
        """The answers at `points`, and the derivatives `[n, m, k]` along the k `directions`."""
        width = self.count * len(directions)
        answers, flat = self.along(points, directions, lambda _, x: x.flatten(1), width)
        return answers, flat.unflatten(1, (self.count, -1))

    def rows(self, points: Tensor, mixes: Tensor) -> tuple[Answers, Tensor]:
        """The answers, and the gradients `[n, p, dim]` of `mixes` · r, projected on the basis."""
        answers, slopes = self._jacobians(points, self.basis)
        return answers, mixes @ slopes @ self.basis

    def focus(self, directions: Tensor, noisy: Tensor, generator: torch.Generator) -> None:
        """Choose a basis that holds the `directions` `[k, dim]` and the `noisy` coordinates."""
        if self.dim <= TUNING.watched + len(directions):
            self.basis = identity(self.dim, directions)
            return
        # The informed directions are likeliest to turn toward the leading coordinates. Random ones
        # let repeated moves reach any point.
        leading = torch.eye(TUNING.check_points // 2 + len(noisy), self.dim).to(directions)
        random = self._random_directions(TUNING.check_points // 2, generator)
        candidates = torch.cat([directions, leading, random]).index_fill(1, noisy, 0)
        _, values, axes = torch.linalg.svd(candidates, full_matrices=False)
        noise_axes = torch.nn.functional.one_hot(noisy, self.dim).to(directions)
        self.basis = torch.cat([axes[values > _RANK_TOLERANCE].index_fill(1, noisy, 0), noise_axes])

    def confined(self, vectors: Tensor) -> Tensor:
        """The projection of `vectors` `[n, dim]` on the basis."""
        return vectors @ self.basis.T @ self.basis

    def spectrum(
        self, point: Tensor, noisy: Tensor, generator: torch.Generator, most: int
    ) -> Spectrum:
        """The SVD of the Jacobian at `point` `[1, dim]`, within as wide a window as matters.

        The window has at `most` so many coordinates. The basis is then chosen to hold the
        directions that it finds.
        """
        jacobian, window = (
            point.new_empty(self.count, 0),
            min(TUNING.sketch_rank // 2, self.dim, most),
        )
        while True:
            added = torch.arange(jacobian.shape[1], window, device=point.device)
            units = torch.nn.functional.one_hot(added, self.dim).to(point)
            columns = self._jacobians(point, units)[1][0].nan_to_num(0, 0, 0)
            jacobian = torch.cat([jacobian, columns], 1)
            without_noise = jacobian.index_fill(1, noisy[noisy < window], 0)
            left, values, right = torch.linalg.svd(without_noise, full_matrices=False)
            if window >= self.dim:
                too_narrow = False
                break
            probes = draws.normal((TUNING.check_points, self.dim), generator, point.dtype)
            probes = probes.index_fill(1, noisy, 0)
            probes[:, :window] = 0
            effects = self._jacobians(point, probes)[1][0].nan_to_num(0, 0, 0)
            absorbed = (left.T @ effects).square().T @ (values.square() / (1 + values.square()))
            too_narrow = bool(
                (effects.square().sum(0) - absorbed).mean() / 2 >= TUNING.negligible_nats
            )
            if not too_narrow or window >= most:
                break
            window = min(2 * window, self.dim, most)
        right = torch.nn.functional.pad(right, (0, self.dim - window))
        spectrum = Spectrum(left.T, values, right, cut=too_narrow)
        self.focus(spectrum.above(TUNING.faint).right, noisy, generator)
        return spectrum


def has_gradient(target: Target, dtype: torch.dtype, generator: torch.Generator) -> bool:
    """Whether torch can differentiate the `target`, near the prior's mean."""
    points = TUNING.start_spread * draws.normal((2, target.prior.dim), generator, dtype)
    return target.has_gradient(points)


def residuals_of(
    target: Target, dtype: torch.dtype, generator: torch.Generator
) -> Residuals | Unsuitable:
    """The `target`'s residuals, with its own derivatives if it has any, or else differences."""
    if has_gradient(target, dtype, generator):
        return Residuals(target, dtype)
    model = Differences(target, dtype)
    return model.choose_step(generator) or model
