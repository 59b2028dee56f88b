"""From `[[facies]]` to a prior, whose unknown shares and conductivities join the others."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.special import gamma, kv

from torchsmc.groundwater.problem_file.quantities import Unknown
from torchsmc.groundwater.problem_file.schema import FaciesKeys, FieldSettings, ProblemFile
from torchsmc.groundwater.problem_file.unknowns import Unknowns, identifier
from torchsmc.priors.facies import border_width, thresholds
from torchsmc.priors.matern import MaternField
from torchsmc.problem.facies import Facies, FaciesInCells, SharePrior
from torchsmc.problem.factors import check_spread

#: The level set's default smoothness. A rougher one frays the channels into specks.
_SMOOTHNESS = 2.5
#: A share that is merely "unknown" has this part of the largest standard deviation that it can.
_SHARE_SPREAD = 0.3
#: The standard deviation of the logarithm of a conductivity that is merely "unknown".
_LOG_STD = 2.0
#: The median of a `std` that is merely "unknown".
_USUAL_STD = 0.5
#: A facies that is fewer cells wide than this is mostly border.
_MIN_CELLS_WIDE = 1.0


def _middle(given: float | Unknown) -> float:
    return given.mean if isinstance(given, Unknown) else given


def _shares(facies: Sequence[FaciesKeys]) -> list[float]:
    """Each facies' share or its mean. Those that are "unknown" divide what the others leave."""
    stated = [None if isinstance(each.share, str) else _middle(each.share) for each in facies]
    rest = (1 - sum(filter(None, stated))) / max(stated.count(None), 1)
    return [rest if share is None else share for share in stated]


def moments(facies: Sequence[FaciesKeys], typical: float) -> tuple[float, float]:
    """About the mean and the variance of the field. An "unknown" ln K is about `typical`."""
    logs = np.array(
        [typical if isinstance(f.value, str) else math.log(_middle(f.value)) for f in facies]
    )
    stds = np.array([_USUAL_STD if isinstance(f.std, str) else _middle(f.std) for f in facies])
    stds = np.hypot(stds, [_LOG_STD * isinstance(each.value, str) for each in facies])
    mean = float(np.average(logs, weights=_shares(facies)))
    return mean, float(np.average((logs - mean) ** 2 + stds**2, weights=_shares(facies)))


def _facies(keys: FaciesKeys, share: float, typical: float, unknowns: Unknowns) -> Facies:
    """One facies, with its unknowns added. `share` is its share, or the mean of that."""
    name, std = identifier(keys.name), keys.std
    stated: float | str = share
    if not isinstance(keys.share, float):
        spread = getattr(keys.share, "std", _SHARE_SPREAD * math.sqrt(share * (1 - share)))
        if isinstance(keys.share, str):
            unknowns.assume(f"an unknown share of {keys.name}, {share:.2g} ± {spread:.2g}")
        stated = unknowns.add(f"{name}_share", SharePrior(share, spread))
    key, kind = ("t", "transmissivity") if keys.k is None else ("k", "recharge")
    value = unknowns.positive(f"{name}_{key}", keys.value, math.exp(typical), _LOG_STD, kind)
    if not isinstance(std, str):
        check_spread(np.array(_middle(std)), f"[[facies]] {keys.name}: std")
    return Facies(keys.name, stated, value, unknowns.positive(f"{name}_std", std, _USUAL_STD, 0.5))


def _steps(given: FieldSettings, length: float, areas: np.ndarray) -> torch.Tensor:
    """The level set's steps `[cells, 2]` over cells of those `areas`, along and across."""
    smoothness = given.smoothness or _SMOOTHNESS
    reach = np.outer(np.sqrt(8 * smoothness * areas) / length, [1, given.ratio or 1])
    matern = 2 * (reach / 2) ** smoothness * kv(smoothness, reach) / gamma(smoothness)
    return torch.from_numpy(np.sqrt(2 * (1 - np.nan_to_num(matern, nan=1)).clip(min=1e-8)))


def _too_fine(facies: Sequence[FaciesKeys], pattern: str, step: float) -> list[str]:
    """A warning if some facies is too few cells wide, where the level set has that `step`."""
    cuts = thresholds(torch.tensor(_shares(facies), device="cpu"), pattern).numpy()
    # An interval with an open end is typically crossed over one standard deviation.
    widths = np.diff([-cuts[0] if pattern == "channels" else cuts[0] - 1, *cuts, cuts[-1] + 1])
    name = facies[int(widths.argmin())].name
    text = (
        f"The cells are too large for the facies: {name} is typically "
        f"{widths.min() / step:.1f} cells wide, and is blurred. Refine them, or raise prior.length."
    )
    return [text] * bool(widths.min() < _MIN_CELLS_WIDE * step)


def facies_prior(
    file: ProblemFile,
    unknowns: Unknowns,
    usual_length: float,
    typical: float,
    areas: np.ndarray,
    field: Callable[[FieldSettings, dict[str, float]], MaternField],
) -> tuple[FaciesInCells, float]:
    """The prior of a `file`'s facies in cells of those `areas`, and its length or that's median.

    Args:
        typical: The median of the logarithm of a conductivity that is "unknown".
        field: From the keys of a correlation and its numbers, to a field of mean 0 in the cells.
    """
    assert file.facies is not None
    smoothness = file.prior.smoothness or _SMOOTHNESS
    given = file.prior.model_copy(update={"std": 1.0, "smoothness": smoothness})
    if given.pattern is None:
        unknowns.assume('that the facies are lenses; prior.pattern = "channels" makes them wind')
    if given.pattern == "channels" and not given.ratio:
        unknowns.assume("channels with no direction, which close into rings; see prior.bearing")
    matern = unknowns.correlation(given, usual_length, "")
    facies = [
        _facies(keys, share, typical, unknowns)
        for keys, share in zip(file.facies, _shares(file.facies), strict=True)
    ]
    steps, pattern = _steps(given, matern["length"], areas), given.pattern or "lenses"
    prior = FaciesInCells(field(given, matern), facies, pattern, border_width(steps).numpy())
    prior.warnings = _too_fine(file.facies, pattern, float(steps.amax(1).median()))
    return prior, matern["length"]
