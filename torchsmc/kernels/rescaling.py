"""Steps that change a scale together with what it scales.

A *scale* is a coordinate on which the spread of others depends, such as an unknown noise. What it
scales is what the likelihood depends on, which may be a few directions among many coordinates. The
likelihood's gradients span those, and positions would show them only roughly.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.mixture.scales import ScaleFit, evenly_along

#: The proposed points, and log Q(z | z′) / Q(z′ | z).
Step = tuple[Tensor, Tensor | float]


def frame(column: int, gradients: Tensor, most: int) -> Tensor:
    """Orthonormal directions `[dim, 1 + k]`: the scale's `column`, and then what it may scale.

    Those are the directions that the `gradients` `[n, dim]` span, at `most` so many; or the
    coordinates themselves, if the gradients span most of them.
    """
    dim, own = (
        gradients.shape[1],
        torch.zeros_like(gradients[:1]).index_fill(1, gradients.new_tensor([column]).long(), 1),
    )
    _, values, axes = torch.linalg.svd(
        torch.nn.functional.normalize(gradients * (1 - own)), full_matrices=False
    )
    rank = int((values > TUNING.difference_step**2 * values[0]).sum())
    if dim - 1 <= most and rank >= min(dim - 1, len(gradients)):
        others = torch.eye(dim, dtype=own.dtype, device=own.device)[own[0] == 0]
        return torch.cat([own, others]).T
    return torch.cat([own, axes[: max(min(rank, most), 1)] * (1 - own)]).T


@dataclass
class Rescaling:
    """The steps of one scale. Each half of the particles moves under a fit to the other half.

    Attributes:
        frames: For each half, the `frame` that it moves in.
        seen: For each half, where the other half's particles have been, in that frame.
        fits: For each half, the fit to those.
    """

    frames: list[Tensor]
    seen: list[Tensor]
    fits: list[ScaleFit]

    def viewed(self, coordinates: Tensor) -> Tensor:
        """Some particles' `coordinates` in both frames, side by side."""
        both = torch.cat(self.frames, 1)
        return coordinates[:, : len(both)].double() @ both

    def remember(self, viewed: Tensor) -> None:
        """Keep all the particles as they are now `viewed`, for the next `fit`."""
        first, second = viewed.tensor_split([self.frames[0].shape[1]], 1)
        now = [first[len(viewed) // 2 :], second[: len(viewed) // 2]]
        self.seen = (
            [torch.cat(pair) for pair in zip(self.seen, now, strict=True)] if self.seen else now
        )

    def fit(self) -> None:
        """Fit how the scale acts, to all that is remembered. Each fit reaches a little farther."""
        self.fits = [
            ScaleFit.of(evenly_along(seen, TUNING.regression_points)) for seen in self.seen
        ]

    def into_the_neck(self) -> Tensor:
        """The slopes of a term that moves a target two deviations toward the narrow end."""
        fit = self.fits[0]
        ends = fit.at(fit.centre + fit.spread * fit.means.new_tensor([-1, 1]))[1].sum(1)
        return 2 * (ends[0] - ends[1]).sign() / fit.spread * self.frames[0][:, 0]

    def step(
        self,
        rescales: bool,
        points: Tensor,
        half: Tensor,
        sizes: Tensor,
        generator: torch.Generator,
    ) -> Step:
        """A step of the scale with what it scales; or, unless it `rescales`, of those alone."""
        widest = max(each.shape[1] for each in self.frames)
        noise = draws.normal((len(points), widest), generator, points.dtype)
        size, changes, ratios = sizes.clamp(max=1)[:, None] * (not rescales), [], []
        for axes, fit in zip(self.frames, self.fits, strict=True):
            viewed = points[:, : len(axes)] @ axes
            moved, log_ratio = fit.moved(
                viewed, rescales * sizes * fit.spread * noise[:, -1], noise, size
            )
            changes.append((moved - viewed) @ axes.T)
            ratios.append(log_ratio)
        change, log_ratio = (
            changes[1].where(half[:, None] > 0, changes[0]),
            ratios[1].where(half > 0, ratios[0]),
        )
        # Far from its particles a fit may overflow, and the model must not see that.
        sane = change.abs().amax(1) < 2 * TUNING.standard_errors
        change = torch.nn.functional.pad(
            change.where(sane[:, None], 0), (0, points.shape[1] - change.shape[1])
        )
        return points + change, log_ratio.where(sane, -math.inf)

    def step_beside(
        self, points: Tensor, half: Tensor, sizes: Tensor, generator: torch.Generator
    ) -> Step:
        """A pCN step in all the directions that the frame leaves out, which the data hardly see."""
        sizes, noise = (
            sizes.clamp(max=1)[:, None],
            draws.normal(points.shape, generator, points.dtype),
        )
        change = points * ((1 - sizes.square()).sqrt() - 1) + sizes * noise
        head = change[:, : len(self.frames[0])]
        first, second = (head @ axes @ axes.T for axes in self.frames)
        head -= second.where(half[:, None] > 0, first)
        return points + change, (change * (2 * points + change)).sum(1) / 2

    @property
    def leaves_room(self) -> bool:
        """Whether the frames leave any direction out."""
        return all(axes.shape[1] < len(axes) for axes in self.frames)
