"""Hamiltonian moves, preconditioned by the fitted Gaussian.

A particle picks a component N(m, C) of q by its responsibility, and a velocity from N(0, C). Under
that Gaussian alone it would circle m, which is integrated exactly; only target / q gives kicks. The
prior's many uninformed coordinates cost no accuracy, so the step does not depend on the grid.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.errors import InputError
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import Move, Proposal, Stage, noise_like
from torchsmc.kernels.fitted import FittedMove, Tally, gradient_fit, split, steered, steps_to_forget
from torchsmc.mixture.fitting import Halves
from torchsmc.mixture.reference import CrossFit, SubspaceMixture
from torchsmc.mixture.weighted import TINY_SQUARE

#: Stan's default, within the range of 0.6 to 0.9 that Betancourt, Byrne and Girolami derive.
_TARGET_ACCEPTANCE = 0.8


@dataclass(frozen=True)
class HMC:
    """`"hmc"`: needs a likelihood with a gradient. Step and length adapt across the particles."""

    name: ClassVar[str] = "hmc"
    wants_gradient: ClassVar[bool] = True

    def calibrate(self, layer: Stage, generator: torch.Generator) -> Move:
        """The Hamiltonian move, preconditioned by a Gaussian for each of the stage's modes."""
        if layer.gradient is None:
            raise InputError(
                "The kernel 'hmc' needs a gradient, but torch cannot differentiate this "
                "likelihood. Write the model in torch, or use the default kernel."
            )
        halves = split(layer, generator)
        return Hamiltonian(layer, halves, gradient_fit(layer, halves, generator)[1])


class Hamiltonian(FittedMove):
    """Proposes the end of a path that alternates rotations about m with kicks by the gradient.

    A path's length is the angle of all its rotations, `learnt.arc`, in steps of `learnt.arc_step`.

    Attributes:
        tally: The acceptance and the squared jumps of this sweep.
        growth: `[2, informed]`: the sums of L d(jump²)/dL and of jump², for paths of length L and
            weighted by their acceptance. Their ratio is the power with which jump² grows.
        evaluations: What this stage's paths have cost for each particle.
    """

    name = "hmc"

    def __init__(self, stage: Stage, halves: Halves, fit: CrossFit) -> None:
        learnt, self.stiffness = stage.learnt, 0.0
        # Paths of many short steps show a curved target, whose covariance few particles cannot fit.
        short = 0 < learnt.arc_step < math.pi / 2 / TUNING.max_inner_steps
        if short and 2 * TUNING.points_per_dimension * fit.rank > len(stage.weights):
            fit, self.stiffness = halves.along_the_gradients(fit)
            learnt.arc_step *= (learnt.stiffness or self.stiffness) / self.stiffness
            learnt.arc = math.pi * (1 + (stage.temperature == 1))
        learnt.stiffness = self.stiffness
        super().__init__(stage, halves, fit if self.stiffness else halves.widened(fit))
        assert stage.gradient is not None
        self.gradient = stage.gradient
        self.tally = Tally()
        self.growth = self.deviations.new_zeros(2, len(self.informed))
        self.evaluations = 0.0
        self.most_kicks = TUNING.final_effort if self.stiffness else TUNING.max_iterations
        # The best step falls with the fourth root of the dimension (Beskos and others).
        self.learnt.arc_step = self.learnt.arc_step or fit.rank ** (-1 / 4)
        self.relaxation = steps_to_forget((self.learnt.hmc_gain or 1) * self.cost)

    @property
    def cost(self) -> int:
        """The evaluations of one path. A gradient costs two, and the path's end costs one."""
        return 2 * self.kicks + 1

    @property
    def kicks(self) -> int:
        """The gradients that one path takes."""
        return min(max(round(self.learnt.arc / self.learnt.arc_step), 1), self.most_kicks)

    def propose(self, coordinates: Tensor, first: int, generator: torch.Generator) -> Proposal:
        """The end of a path from each row of `coordinates` `[n, dim]`, with a fresh velocity."""
        jitter = 2 * draws.uniform(len(coordinates), generator) - 1
        angle = self.learnt.arc_step * (1 + (1 - TUNING.min_step_share) * jitter)
        position, velocity = coordinates.clone(), noise_like(coordinates, generator)
        parts = self.fit.parts(first, len(coordinates))
        levels = draws.uniform(len(coordinates), generator)
        paths = [
            _Path(reference, position[rows], velocity[rows], angle[rows], levels[rows])
            for reference, rows in parts
        ]
        for kick in range(self.kicks):
            for path in paths:
                path.rotate(1.0 if kick else 0.5)
            force = self.gradient(position)
            for path, (_, rows) in zip(paths, parts, strict=True):
                path.kick(force[rows])
        log_ratio = torch.cat([path.close() for path in paths])
        # L d(jump)/dL at the path's end is its length L times the velocity there.
        self.jump_growth = self.standardised(velocity) * (angle * self.kicks)[:, None]
        return Proposal(position, log_ratio, (angle * self.kicks).cos())

    def observe(self, coordinates: Tensor, proposal: Proposal, probability: Tensor) -> None:
        """Tally the squared jump, and how fast it still grew at the path's end."""
        jumps = self.jumps(coordinates, proposal)
        self.tally.add(torch.ones_like(probability), probability, jumps)
        rates = torch.stack([2 * jumps * self.jump_growth, jumps.square()])
        self.growth += probability @ rates.nan_to_num()

    def report(self) -> list[Tensor]:
        """Hand over the jumps' growth and the tally, to be summed over the ranks."""
        growth, self.growth = self.growth, torch.zeros_like(self.growth)
        return [growth.flatten(), self.tally.report()]

    def hear(self, total: Tensor) -> None:
        """Take the growth and the tally back, joined and summed over all the particles."""
        growth, self.tally.sums = total.tensor_split([self.growth.numel()])
        self.growth = growth.view_as(self.growth)

    def adapt(self) -> None:
        """Steer the step by the acceptance, and the length by the jump's growth."""
        tallied = self.tally.take()
        if tallied is None:
            return
        acceptance, gain = tallied
        learnt, cost = self.learnt, self.cost
        self.evaluations += cost
        rates, sizes = self.growth + TINY_SQUARE
        power = float((-TUNING.slowest_coordinate_power * sizes.log()).softmax(0) @ (rates / sizes))
        self.growth.zero_()
        # While most paths are refused, the few that are accepted are not typical.
        if acceptance > TUNING.poor_acceptance and not self.stiffness:
            # No jump grows faster than on a straight line, which has the power 2.
            arc = steered(learnt.arc, min(max(power, 0), 2), TUNING.hmc_break_even_power)
            learnt.arc = min(max(arc, learnt.arc_step), self.most_kicks * learnt.arc_step)
        # A quarter circle makes a Gaussian forget its start, so no step need be longer.
        learnt.arc_step = min(steered(learnt.arc_step, acceptance, _TARGET_ACCEPTANCE), math.pi / 2)
        learnt.hmc_acceptance, learnt.hmc_gain = acceptance, min(gain, 1.0) / cost
        learnt.move_cost, self.relaxation = self.evaluations, steps_to_forget(gain)


class _Path:
    """The paths of the particles of one half, which move in place.

    Args:
        reference: The mixture q that this half moves under.
        position: The particles z, `[n, dim]`.
        noise: Draws from the prior, `[n, dim]`, which become the velocities v ~ N(0, C).
        angle: Each particle's step in radians, `[n]`.
        levels: Uniform numbers `[n]`, which choose each particle's component N(m, C).
    """

    def __init__(
        self,
        reference: SubspaceMixture,
        position: Tensor,
        noise: Tensor,
        angle: Tensor,
        levels: Tensor,
    ) -> None:
        self.reference, self.position, self.angle = reference, position, angle[:, None]
        mixture = reference.mixture
        joint = mixture.log_joint(reference.project(position))
        self.components = draws.quantile_of(joint.softmax(1), levels)
        white = reference.project(noise)
        self.velocity = reference.shift(noise, mixture.colour(white, self.components) - white)
        self.centre = reference.shift(torch.zeros_like(position), mixture.means[self.components])
        self.log_ratio = reference.log_ratio(position)

    def rotate(self, share: float) -> None:
        """Follow the motion under the Gaussian alone, for an angle θ that is `share` of a step.

        z − m becomes (z − m) cos θ + v sin θ, and v becomes v cos θ − (z − m) sin θ.
        """
        angle = (share * self.angle).to(self.position)
        offset = self.position - self.centre
        torch.addcmul(self.centre, offset, angle.cos(), out=self.position)
        self.position.addcmul_(self.velocity, angle.sin())
        self.velocity.mul_(angle.cos()).addcmul_(offset, angle.sin(), value=-1)

    def kick(self, force: Tensor) -> None:
        """Add step × C ∇ log (target / q) to the velocity, and book the kinetic energy.

        `force` `[n, dim]` is the tempered log-likelihood's gradient, and is overwritten.
        """
        reference, mixture = self.reference, self.reference.mixture
        points = reference.project(self.position)
        force = reference.shift(force, -mixture.score(points) - points)
        inside = reference.project(force)
        acceleration = reference.shift(
            force.clone(), mixture.precondition(inside, self.components) - inside
        )
        # Any force that depends on the position alone keeps the move exact. A bounded one also
        # keeps a diverging path from sending the model absurd inputs. The bound is a speed that no
        # velocity has by chance.
        size = (force * acceleration).sum(1, keepdim=True).double().clamp(min=0).sqrt()
        limit = math.sqrt(points.shape[1]) + TUNING.standard_errors
        step = self.angle.minimum(limit / size)
        power = (force * self.velocity).sum(1, keepdim=True)
        self.log_ratio -= (step * power + (step * size).square() / 2)[:, 0]
        self.velocity.addcmul_(acceleration, step.to(acceleration))

    def close(self) -> Tensor:
        """Make the last half rotation. Returns the log acceptance ratio without the likelihood."""
        self.rotate(0.5)
        return self.log_ratio - self.reference.log_ratio(self.position)
