"""Rejection control (Liu, Chen and Wong): dear weights only for the draws that may matter.

A draw that is predicted to be light is weighed only by chance, and its weight is then divided by
that chance. The weights stay unbiased, however poor the prediction is.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.particles import Particles
from torchsmc.linearised.regression import relevance, ridge
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.rto import RTOMap, without_volume
from torchsmc.smc.reference import Drawer, Reference

#: From a reference's coordinates to a cheap prediction of their log weights.
Predictor = Callable[[Tensor], Tensor]


def thinned(reference: Reference, predict: Predictor, predicted: Tensor, like: Particles) -> Drawer:
    """A way to draw from `reference` that weighs each draw only with the chance min(1, ŵ / c).

    The others get no weight. The threshold c is Σŵ² / Σŵ over some earlier draws, within a limit.

    Args:
        predict: Gives log ŵ, the predicted log weights of new draws.
        predicted: The log ŵ of the earlier draws.
        like: Particles whose tensors have the widths that the new ones need.
    """
    log_total = predicted.logsumexp(0)
    log_threshold = ((2 * predicted).logsumexp(0) - log_total).minimum(
        log_total + math.log(TUNING.max_thinning / len(predicted))
    )

    def draw(coordinates: Tensor, generator: torch.Generator) -> Particles:
        log_chances = (predict(coordinates) - log_threshold).nan_to_num(-math.inf)
        # Each draw has some chance, so that a wrong prediction cannot make a huge weight.
        log_chances = log_chances.clamp(math.log(TUNING.overhead_share), 0)
        blank = (part.new_zeros(len(log_chances), *part.shape[1:]) for part in like.tensors()[1:])
        drawn = Particles(coordinates, *blank)
        drawn.log_likelihood.fill_(-math.inf)
        if (kept := draws.uniform(len(log_chances), generator).log() < log_chances).any():
            drawn.put(kept, reference.evaluate(coordinates[kept]))
        reference.thinning_weights(drawn).sub_(log_chances)
        return drawn

    return draw


def by_regression(
    model: Residuals, rto: RTOMap, coordinates: Tensor, informed: Tensor, log_volumes: Tensor
) -> Predictor:
    """A predictor of log weights that inverts the RTO map, but takes no Jacobian.

    log |det T′| is nearly linear in z. So it is regressed on z, from some draws' `coordinates`,
    their `informed` parts and their `log_volumes`.
    """
    points = rto.point(coordinates.double(), informed)
    informed_slopes, other_slopes = ridge(log_volumes, (informed, 1.0), (points, relevance(rto)))
    slopes = other_slopes + informed_slopes @ rto.directions
    intercept = (log_volumes - points @ slopes).mean()

    def predict(coordinates: Tensor) -> Tensor:
        mapped = without_volume(model, rto, x := coordinates.double())
        predicted_volumes = intercept + rto.projected(x, mapped.informed, slopes[:, None])[:, 0]
        return mapped.log_weights + mapped.log_volumes - predicted_volumes

    return predict
