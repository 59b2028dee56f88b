"""Maps of the facies: the probability of each, and a few samples of the field that they make."""

from typing import NamedTuple

import numpy as np
import torch

from torchsmc._core.tensors import field_of
from torchsmc.analysis.pacing import chunk_size
from torchsmc.problem.base import Problem
from torchsmc.problem.observations import Columns
from torchsmc.run.posterior import Posterior

#: So many samples are shown beside their mean.
_SHOWN = 3


@torch.no_grad()
def probabilities(problem: Problem, posterior: Posterior) -> Columns:
    """The map of each facies' probability in each layer, by its name; none without facies."""
    if (geology := problem.geology) is None:
        return {}
    points = posterior.coordinates.cpu().double()
    chunks = points.split(chunk_size(len(geology.names) * field_of(posterior.samples)[0].numel()))
    means = torch.stack([geology.chances(some).sum(0) for some in chunks]).sum(0) / len(points)
    return {
        f"probability of {name}{which}": values
        for name, mean in zip(geology.names, means.clamp(0, 1).numpy(), strict=True)
        for which, values in _by_layer(problem, mean).items()
    }


def _by_layer(problem: Problem, values: np.ndarray) -> Columns:
    """The `values` in the cells as a map of each layer, by the text that ends its name."""
    if (model := problem.model) is None:
        return {"": values}
    layers = model.layers().items() if model.placement.grid else ()
    return {which: model.placement.as_map(values[cells], at) for which, (cells, at) in layers}


class LayerOfFacies(NamedTuple):
    """One layer's maps, by their titles: the `fields` of a few samples and the mean of all, and the
    facies' `probabilities`."""

    fields: Columns
    probabilities: Columns


def layers_of_facies(problem: Problem, posterior: Posterior) -> list[LayerOfFacies]:
    """What the report shows of each layer, from a `posterior` that has its maps."""
    if problem.geology is None:
        return []
    fields = field_of(posterior.samples).cpu()
    fields = problem.model.placement.in_cells(fields) if problem.model else fields
    numbers = dict.fromkeys(len(fields) * n // _SHOWN for n in range(_SHOWN))
    shown = {f"Sample {n}": fields[n] for n in numbers} | {"Mean of all samples": fields.mean(0)}
    maps = {title: _by_layer(problem, field.numpy()) for title, field in shown.items()}
    return [
        LayerOfFacies(
            {title + which: layers[which] for title, layers in maps.items()},
            {
                f"Probability of {name}{which}": posterior.maps[f"probability of {name}{which}"]
                for name in problem.geology.names
            },
        )
        for which in maps["Sample 0"]
    ]
