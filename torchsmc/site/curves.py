"""The errors that the readings along one drawdown curve share.

A screen's depth, a nearby lens or a well's skin lifts or bends a whole curve. So each has an error
of its own, in proportion to its size, which drifts slowly with the logarithm of time.
"""

import numpy as np
import torch

from torchsmc.site.defaults import Defaults
from torchsmc.site.model import SiteData
from torchsmc.site.pumping import Pumping

#: The unknown relative errors: of an observation well's curve, and of a pumped well's.
CURVE, PUMPED = "curve_error", "pumped_well_error"
#: That error keeps its correlation over about so many decades of time.
_DECADES = 0.7
#: This share of it changes from one reading to the next, as a pump's rate does.
_JITTER = 0.1


def share_errors(site: Defaults, pumping: Pumping, data: SiteData) -> None:
    """Add them to `data`. Of steady readings, only a pumped well's has one."""
    asked, sizes = pumping.asked, np.abs(pumping.readings.values)
    pumped = asked.wells == pumping.pumped[asked.tests]
    groups = [(PUMPED, pumped, 0.2)]
    if asked.times is not None:
        members, turns, sizes = _independent_sums(pumping)
        data.curves = (members, turns)
        groups.append((CURVE, ~pumped, 0.05))
    for name, own, typical in groups:
        if own.any():
            site.positive(name, None, typical, 1.0)
            data.shared[name] = torch.from_numpy(sizes * own)


def _independent_sums(pumping: Pumping) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The error that a curve's readings share, as independent sums of them.

    Returns those sums' padded readings `[curves, n]`, with −1 for none; their weights
    `[curves, n, n]`; and the shared error of each sum `[m]`, for each unit of relative error.
    """
    asked, values = pumping.asked, pumping.readings.values
    assert asked.times is not None
    curves = asked.curves
    longest = np.bincount(curves).max()
    members, sizes = np.full((curves.max() + 1, longest), -1), np.zeros(len(values))
    turns = np.zeros((len(members), longest, longest))
    for curve in range(len(members)):
        own = np.flatnonzero(curves == curve)
        logs = np.log10(asked.times[own])
        # Half of its variance is an offset, and half drifts.
        drift = np.exp(-0.5 * ((logs[:, None] - logs) / _DECADES) ** 2)
        variances, axes = np.linalg.eigh((1 + drift) / 2 + _JITTER**2 * np.eye(len(own)))
        members[curve, : len(own)], turns[curve, : len(own), : len(own)] = own, axes
        sizes[own] = np.sqrt(variances.clip(min=0) * np.mean(values[own] ** 2))
    return members, turns, sizes
