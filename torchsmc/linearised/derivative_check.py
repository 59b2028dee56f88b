"""The model's derivatives enter the weights and steer the descents, so they are checked first."""

import math

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.linearised.differences import difference_steps
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.rto import RTOMap

#: A change of fewer noise levels than this is rounding.
_MIN_CHANGE = 1e-9


def derivatives_agree(model: Residuals, rto: RTOMap, generator: torch.Generator) -> bool:
    """Whether Jδ ≈ (r(z + δ) − r(z − δ)) / 2, for z near the map's centre and informed steps δ.

    It leaves `model.has_tangents` at the way of differentiating that agreed.
    """
    count = TUNING.check_points
    points = rto.centre + TUNING.start_spread * draws.normal(
        (count, model.dim), generator, torch.float64
    )
    white = draws.normal((count, len(rto.directions)), generator, torch.float64)
    directions = torch.nn.functional.normalize(white / rto.precision.sqrt() @ rto.directions)
    # A wrong derivative is wrong at every step. A solver's tolerance and rounding spoil only the
    # short ones, and curvature only the long ones. So it is enough that one length agrees.
    for length in sorted(
        difference_steps(), key=lambda step: abs(math.log(step / TUNING.difference_step))
    ):
        steps = length * directions
        nearby = (points[:, None] + torch.cat([steps, -steps])).flatten(0, 1)
        ahead, behind = model.at(nearby).residuals.unflatten(0, (len(points), -1)).mT.chunk(2, 2)
        # Tangents are wrong for a backward pass that is partly outside torch. Gradients are not.
        for model.has_tangents in (True, False):
            _, flat = model.along(points, steps, lambda _, x: x.flatten(1), ahead[0].numel())
            errors = _relative_errors(flat.view_as(ahead), (ahead - behind) / 2)
            # Some points may lie on a kink. The derivatives and the differences each have an error.
            if errors.nanquantile(1 - TUNING.max_lost_share) < 2 * TUNING.derivative_error:
                return True
    return False


def _relative_errors(derivatives: Tensor, differences: Tensor) -> Tensor:
    """The relative error `[points]` of the worst datum, from changes `[points, m, directions]`."""
    sizes = derivatives.norm(dim=2)
    sizes = sizes.maximum(sizes.mean(1, keepdim=True) / 2).clamp(min=_MIN_CHANGE)
    return ((differences - derivatives).norm(dim=2) / sizes).amax(1)
