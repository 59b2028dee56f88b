"""Checks that do not rely on the map, for it loses mass in silence where it is not one to one."""

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc.inference.mixture.splits import FEW_DIMENSIONS
from torchsmc.inference.references.gauss_newton import RMLSamples
from torchsmc.inference.references.residuals import Residuals
from torchsmc.inference.references.rto import Mapped, RTOMap, from_prior, to_prior

#: Finite differences step this far in the posterior's standard deviations, and at most the second
#: number in the prior's. The model's own derivative enters every weight, so it must be that near.
_STEP, _LONGEST_STEP, _SLOPE_ERROR = 0.3, 0.05, 0.02
#: This share of a step changes nothing but the rounding, which may be up to that share of the
#: noise.
_BLUR, _ROUNDING = 1e-3, 0.05
#: A residual levels off if, between these distances from the MAP point in the posterior's standard
#: deviations, it changes by less than this share of what the linear model says.
_DISTANCES, _LEVEL = (5.0, 6.0, 7.0), 0.1
#: That is looked for along the gradients of at most so many data.
_MOST_PROBED = 100
#: A point has come back from the map if it is this near, in the prior's standard deviations.
_RETURNED = 0.2
#: An RML sample whose log weight is this far above every particle's is where draws never come. In
#: many directions the far tail of a good map does that too, which exact moves can correct; there it
#: takes the second number to show another mode.
_HEAVIER, _ANOTHER_MODE = 5.0, 15.0
#: The RML samples' masses are rough, so only this share of them counts as a part that was missed.
MISSED = 0.01
#: An RML sample is not a true draw, so one or two land in that far tail by chance. More call for
#: those moves.
_IN_THE_TAIL = 0.07
#: Constrained HMC moves make up for a loss of up to this share. With few informed directions none
#: is put up with: a mixture then fits any shape, so the prior's path is both safe and cheap.
_MOSTLY_LOST = 0.25


class Unfit(Exception):
    """The linearised start does not suit this problem. The text says why."""


def check_derivatives(model: Residuals, rto: RTOMap, generator: torch.Generator) -> None:
    """Compare the derivative along informed directions with finite differences."""
    points = rto.centre + draws.normal((8, model.dim), generator, torch.float64) / 2
    white = draws.normal((4, len(rto.directions)), generator, torch.float64)
    steps = _STEP * white / rto.precision.sqrt() @ rto.directions
    steps *= (_LONGEST_STEP / steps.norm(dim=1, keepdim=True)).clamp(max=1)
    nearby = (points[:, None] + torch.cat([steps, -steps])).flatten(0, 1)
    ahead, behind = model.at(nearby).residuals.unflatten(0, (len(points), -1)).mT.chunk(2, 2)
    # The fast way is wrong for a backward pass that is partly outside torch; the slow way is not.
    for model.has_tangents in (True, False):
        _, flat = model.along(points, steps, lambda _, x: x.flatten(1), ahead[0].numel())
        claimed = flat.view_as(ahead)
        sizes = claimed.norm(dim=2)
        # Each datum answers for itself, unless it hardly changes.
        sizes = sizes.maximum(sizes.mean(1, keepdim=True) / 2).clamp(min=1e-9)
        errors = ((ahead - behind) / 2 - claimed).norm(dim=2)
        if (errors / sizes).amax(1).nanquantile(0.6) < _SLOPE_ERROR:
            return
        # A model that rounds to single precision differs as much between two points that all but
        # agree.
        again = model.at(nearby + _BLUR * steps[0]).residuals.unflatten(0, (len(points), -1)).mT
        rounding = (again - torch.cat([ahead, behind], 2)).norm(dim=2)
        if (
            rounding.max() < _ROUNDING
            and ((errors - rounding) / sizes).amax(1).nanquantile(0.6) < _SLOPE_ERROR
        ):
            return
    raise Unfit("the model's derivatives do not agree with finite differences")


def levels_off(model: Residuals, rto: RTOMap) -> float:
    """How far from the MAP point, in the prior's units, a plateau begins; infinity if none is near.

    The map squeezes a plateau into a sliver, which draws miss or cannot be inverted in.
    """
    gradients = rto.slopes / rto.precision.sqrt()
    leverage, strongest = gradients.norm(dim=1).topk(min(model.count, _MOST_PROBED))
    data = strongest[leverage > _LEVEL].repeat(2)
    if not len(data):
        return torch.inf
    steps = torch.nn.functional.normalize(gradients[data]) / rto.precision.sqrt()
    steps[len(data) // 2 :] *= -1
    points = torch.cat([distance * steps for distance in _DISTANCES]) @ rto.directions
    residuals = model.at(points + rto.centre).residuals.unflatten(0, (len(_DISTANCES), -1))
    own = residuals.take_along_dim(data[None, :, None], 2)[..., 0]
    level = own.diff(dim=0).abs().amax(0) < _LEVEL * (steps * rto.slopes[data]).sum(1).abs()
    return float((_DISTANCES[0] * steps.norm(dim=1)).where(level, torch.inf).min())


def there_and_back(model: Residuals, rto: RTOMap, points: Tensor) -> tuple[Mapped, Tensor]:
    """The `points` under the map, and whether each is lost: no draw could have come to it."""
    there = from_prior(model, rto, points.double())
    if not rto.curved:
        return there, torch.zeros_like(there.log_weights, dtype=torch.bool)
    back = to_prior(model, rto, there.coordinates.nan_to_num())
    gap = (back.informed - there.informed).norm(dim=1)
    return there, ~(back.log_weights.isfinite() & (gap < _RETURNED))


def judged(model: Residuals, rto: RTOMap, rml: RMLSamples) -> tuple[Tensor, Tensor]:
    """The RML samples' shares of the mass, and their log weights: infinite for one that is lost."""
    shares = rml.log_masses.softmax(0)
    if not shares.isfinite().all():
        raise Unfit("no descent from the prior reached the posterior")
    away = ~rml.arrived & (shares > MISSED / len(shares))
    if not away.any():
        return shares[away], shares[away]
    there, lost = there_and_back(model, rto, rml.points[away])
    return shares[away], there.log_weights.where(~lost, torch.inf)


def check_folds(rto: RTOMap, lost: float) -> None:
    """Whether to go on with a map that has been seen to lose this share of the posterior."""
    if lost > (0 if len(rto.directions) <= FEW_DIMENSIONS else _MOSTLY_LOST):
        raise Unfit("the map folds, and cannot reach a part of the posterior")


def unreached(
    rto: RTOMap, shares: Tensor, of_rml: Tensor, of_particles: Tensor, *, before_hmc: bool
) -> bool:
    """Whether RML samples found mass where the particles are not, given both's log weights.

    `before_hmc` says that constrained HMC moves are still to come; otherwise only what they could
    not have corrected counts.
    """
    lost, reached = of_rml.isposinf(), of_particles.isposinf()
    excess = (of_rml - of_particles[~reached].max()).where(~lost, -torch.inf)
    few = len(rto.directions) <= FEW_DIMENSIONS
    apart = shares[excess > (_HEAVIER if few else _ANOTHER_MODE)].sum() > MISSED
    in_the_tail = before_hmc and shares[excess > _HEAVIER].sum() > _IN_THE_TAIL
    # Where the map folds, those moves must have brought particles too. A third as many will do.
    allowed = MISSED if before_hmc else 3 * (MISSED + reached.double().mean())
    return bool(apart or in_the_tail or shares[lost].sum() > allowed)
