"""Preconditioned conjugate gradients in mixed precision.

With s = exp(u/2) and head w = y/s, the scheme becomes (−Δ + q) y = f/s with the diagonal
q = Δs/s. The Laplacian's inverse is a preconditioner whose quality does not depend on the grid.
Passes of conjugate gradients run in float32, and each starts from a residual in float64.

Arrays here are `[nx, ny, batch]`, so that a sample's scalars broadcast along contiguous memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchsmc.linear.rectangle.laplacian import InverseLaplacian
from torchsmc.linear.rectangle.stencil import Stencil
from torchsmc.linear.workspace import Workspace

#: One pass in float32 is believed when it claims to cut the residual by this factor, no more.
SINGLE_PASS = 1e-5
#: Beyond this range of u an error can hide from the residual, so the tolerance is tightened.
EASY_CONTRAST = 7.0
#: On so few nodes one more pass costs next to nothing, and makes finite differences smooth.
_TINY = 2**7
#: The most iterations of each pass. A sample that needs more is left to the direct solver.
_PASSES = (40, 24, 16)


@dataclass
class _System:
    """The samples that are still being solved; every tensor has the batch last."""

    samples: Tensor
    solution: Tensor  # y, with a frame of given heads or mirrored nodes
    diagonal: Tensor
    load: Tensor
    potential: Tensor  # q, in float32
    goal: Tensor  # for the residual's squared norm
    iterations: Tensor

    def keep(self, columns: Tensor) -> "_System":
        return _System(*(getattr(self, part.name)[..., columns] for part in fields(self)))


class ConjugateGradients:
    """Solves one chunk of samples, and says which of them met the tolerance."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil = stencil
        self.preconditioner = InverseLaplacian(stencil)
        self.couplings = [1 / (h**2 * self.preconditioner.lowest) for h in stencil.grid.spacing]
        areas = stencil.areas[stencil.free]
        self.workspace = Workspace(stencil.device)
        self.framed = (areas.shape[0] + 2, areas.shape[1] + 2)
        self.nodes = tuple(
            slice(1 - low, count - 1 + high)
            for (low, high), count in zip(stencil.fixed, self.framed, strict=True)
        )
        # Looking at the residuals makes the host wait for a GPU.
        self.look_every = 1 if stencil.device.type == "cpu" else 4

    def solve(
        self,
        log_permeability: Tensor,
        load: Tensor,
        heads: Tensor | None,
        tolerance: float,
        out: Tensor,
    ) -> Tensor:
        """Write the heads to `out` `[batch, nx, ny]`, and return whether each is solved.

        Args:
            log_permeability: `[batch, nx, ny]`.
            load: The source per unit area, `[batch or 1, nx, ny]`.
            heads: The given heads, of the same shape; None for zero.
            tolerance: The relative error allowed.
            out: Receives the result.
        """
        system, root, scale = self._system(log_permeability, load, heads, tolerance)
        solution = system.solution
        solved = torch.zeros_like(system.goal, dtype=torch.bool)
        for number, length in enumerate(_PASSES):
            residual = self._residual(system) if number or heads is not None else system.load
            done = self._pass(system, residual, not number, length)
            solved[system.samples] |= done
            if system.solution is not solution:
                solution[..., system.samples] = system.solution
            remaining = (~solved[system.samples] & (system.goal > 0)).nonzero()[:, 0]
            if not len(remaining):
                break
            system.goal = system.goal.where(~done, torch.inf)
            if 2 * len(remaining) <= len(done):
                system = system.keep(remaining)
        head = solution[self.nodes].div_(root[self.nodes]).mul_(scale)
        out.copy_(head.permute(2, 0, 1))
        return solved

    def _system(
        self, log_permeability: Tensor, load: Tensor, heads: Tensor | None, tolerance: float
    ) -> tuple[_System, Tensor, Tensor]:
        """Set the equations up, each sample scaled so that its s and y are near 1."""
        flat = log_permeability.flatten(1)
        low, high = flat.amin(1).double(), flat.amax(1).double()
        level = (low + high) / 2
        root, solution = self._arrays((*self.framed, len(level)), torch.float64, "root", "solution")
        torch.add(level / -2, log_permeability.permute(1, 2, 0), alpha=0.5, out=root[self.nodes])
        self._mirror(root)
        root.exp_()
        inner = root[1:-1, 1:-1]

        source = load[:, *self.stencil.free]
        gain = (-level).exp() / self.preconditioner.lowest
        scale = source.abs().mean((1, 2)) * gain
        solution.zero_()
        if heads is not None:
            scale = scale + heads.abs().amax((1, 2))
        scale = scale.where(scale != 0, 1)
        if heads is not None:
            solution[self.nodes] = heads.permute(1, 2, 0) / scale * root[self.nodes]
        scaled_load, diagonal = self._arrays(inner.shape, torch.float64, "load", "diagonal")
        torch.div(gain / scale, inner, out=scaled_load).mul_(source.permute(1, 2, 0))

        # D y − (the neighbours' y) is (−Δ + q) y.
        (potential,) = self._arrays(inner.shape, torch.float32, "potential")
        self._add_neighbours(inner.new_zeros(()), root, diagonal).div_(inner)
        torch.sub(diagonal, 2 * sum(self.couplings), out=potential)  # Rounded after it cancels.
        allowed = tolerance * (EASY_CONTRAST - (high - low)).clamp(max=0).exp()
        if tolerance < SINGLE_PASS and flat.shape[1] <= _TINY:
            allowed = allowed.clamp(max=1e-12)
        # A goal of zero marks a sample that float64 cannot vouch for; it is not waited for.
        goal = allowed.square().where(allowed > 1e-13, 0).float()
        samples = torch.arange(len(level), device=level.device)
        system = _System(samples, solution, diagonal, scaled_load, potential, goal, 0 * goal)
        return system, root, scale

    def _arrays(self, shape: Sequence[int], dtype: torch.dtype, *names: str) -> list[Tensor]:
        return [self.workspace.array(name, shape, dtype) for name in names]

    def _scale_edges(self, inner: Tensor, factor: float) -> Tensor:
        """Multiply the nodes on each side that has a flux: their volumes are halves."""
        for axis, sides in enumerate(self.stencil.fixed):
            for end, fixed in zip((0, -1), sides, strict=True):
                if not fixed:
                    inner.select(axis, end).mul_(factor)
        return inner

    def _mirror(self, framed: Tensor) -> None:
        """Reflect the array across each side that has a flux."""
        for axis, (low, high) in enumerate(self.stencil.fixed):
            if not low:
                framed.select(axis, 0).copy_(framed.select(axis, 2))
            if not high:
                framed.select(axis, -1).copy_(framed.select(axis, -3))

    def _add_neighbours(self, start: Tensor, framed: Tensor, out: Tensor) -> Tensor:
        along_x, along_y = self.couplings
        torch.add(start, framed[:-2, 1:-1], alpha=along_x, out=out)
        out.add_(framed[2:, 1:-1], alpha=along_x)
        return out.add_(framed[1:-1, :-2], alpha=along_y).add_(framed[1:-1, 2:], alpha=along_y)

    def _residual(self, system: _System) -> Tensor:
        self._mirror(system.solution)
        (wide,) = self._arrays(system.load.shape, torch.float64, "wide")
        torch.addcmul(system.load, system.diagonal, system.solution[1:-1, 1:-1], value=-1, out=wide)
        return self._add_neighbours(wide, system.solution, wide)

    def _pass(self, system: _System, start: Tensor, first: bool, length: int) -> Tensor:
        """Improve the solution by up to `length` iterations; return who is done."""
        names = ("residual", "direction", "image", "change", "step", "spare", "scratch")
        arrays = self._arrays(start.shape, torch.float32, *names)
        residual, direction, image, change, step, spare, scratch = arrays
        self._scale_edges(residual.copy_(start), 0.5**0.5)

        def dot(left: Tensor, right: Tensor) -> Tensor:
            return torch.mul(left, right, out=scratch).flatten(0, 1).sum(0)

        self.preconditioner.solve(residual, direction, scratch)
        norm = dot(residual, direction)
        if first:
            system.goal = (system.goal * norm).where(norm != 0, torch.inf)
        believed = norm * (0.99 * SINGLE_PASS) ** 2
        # A goal beyond this pass is shared equally with the next one.
        halfway = (system.goal.sqrt() * norm.sqrt()).maximum(believed)
        stop = system.goal.where(believed <= system.goal, halfway)
        active = (system.goal > 0) & system.goal.isfinite()
        done = system.goal.isinf() & norm.isfinite()
        # −Δ·direction follows from the residuals, so the Laplacian is never applied.
        laplacian = residual
        for count in range(1, length + 1):
            torch.addcmul(laplacian, system.potential, direction, out=image)
            curvature = dot(direction, image)
            size = (norm / curvature).where(active & (curvature > 0), 0)
            if count == 1:
                torch.mul(direction, size, out=change)
            else:
                change.addcmul_(direction, size)
            # A sample that needed few iterations gains a digit from the step just taken; one that
            # needed many is ill-conditioned, and its error may be larger than its residual.
            system.iterations += active
            doubt = (system.iterations.square() / 200).clamp(min=0.1) if count > 1 else 1
            error = norm * doubt**2
            reached = active & (error <= stop)
            done |= reached & (believed <= system.goal)
            active &= ~reached
            if count == length or (count % self.look_every == 0 and not active.any()):
                break
            if count == 1:
                residual = torch.addcmul(residual, image, size, value=-1, out=spare)
            else:
                residual.addcmul_(image, size, value=-1)
            self.preconditioner.solve(residual, step, scratch)
            previous, norm = norm, dot(residual, step)
            momentum = (norm / previous).where(active, 0)
            torch.addcmul(step, direction, momentum, out=direction)
            torch.addcmul(residual, laplacian, momentum, out=laplacian)
        (wide,) = self._arrays(start.shape, torch.float64, "wide")
        system.solution[1:-1, 1:-1].add_(wide.copy_(self._scale_edges(change, 2**0.5)))
        return done
