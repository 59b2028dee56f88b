"""A model's wells at work, and how much of their rates they fail to deliver."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.problem.observations import Observation

#: A well delivers its rate if no more than this share of it is missing.
MAX_SHORTFALL = 0.01


class WellAtWork(NamedTuple):
    """A well of a model.

    Attributes:
        place: What it is known by in another model on the same grid.
        label: What a message calls it.
        is_new: Whether a scenario has added it.
    """

    place: str
    label: str
    is_new: bool


class WellRates(NamedTuple):
    """Each of the `wells` in each time step in which it has a rate. The arrays are all `[m]`.

    Attributes:
        levels: The water level in the well at the step's end. It is −∞ in a cell that is dry.
        well, step: The number of the well, and of the time step.
        rate: The size of the rate that the well is meant to have.
        floor: The level at or below which it delivers nothing.
        fade: The height above the `floor` within which its rate fades; 0 if it stops at once.
        is_cut: Whether the model itself cuts the rate there, and does not pump on regardless.
        starts: `[steps]`, the time after which a reading depends on each time step.
    """

    wells: list[WellAtWork]
    levels: Observation
    well: np.ndarray
    step: np.ndarray
    rate: np.ndarray
    floor: np.ndarray
    fade: np.ndarray
    is_cut: np.ndarray
    starts: np.ndarray

    def shortfall(self, levels: Tensor) -> Tensor:
        """The share of each rate that is not delivered at those `levels`, `[batch, m]`.

        A rate fades as 3s² − 2s³, where s is the level's height above the floor over the `fade`.
        The share is 0 where there is no solution.
        """
        floor, fade = torch.from_numpy(self.floor), torch.from_numpy(self.fade)
        height = ((levels - floor) / fade).clamp(0, 1).nan_to_num(1.0)
        return (1 - height.square() * (3 - 2 * height)).masked_fill(levels <= floor, 1)
