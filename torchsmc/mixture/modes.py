"""The separated modes of a sample, as opposed to slices of one blob."""

import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.tensors import Values
from torchsmc._core.tuning import TUNING
from torchsmc.mixture.fitting import representatives
from torchsmc.mixture.gaussians import ROUNDING
from torchsmc.mixture.splits import gap_space, independent
from torchsmc.mixture.weighted import TINY


@dataclass(frozen=True)
class Mode:
    """One separated mode of a posterior.

    Attributes:
        weight: Its share of the samples.
        mean: The mean of its samples' values.
        std: Their standard deviation.
        indices: Its samples' rows in the posterior.
    """

    weight: float
    mean: Values
    std: Values
    indices: Tensor


def mode_labels(coordinates: Tensor) -> Tensor:
    """For each row of `coordinates` `[n, dim]`, the number of its mode.

    scikit-learn fits a Gaussian mixture in the directions that show gaps, with BIC's number of
    components. Components with no valley of low density between them are then joined.
    """
    count = len(coordinates)
    equal = coordinates.new_full((count,), 1 / count, dtype=torch.float64)
    generator = torch.Generator(coordinates.device).manual_seed(0)
    rows, weights, indices = representatives(coordinates, equal, generator)
    informed = coordinates[:, indices].double()
    directions, partitions = gap_space(informed[rows], weights)
    if not partitions:
        return torch.zeros(count, dtype=torch.long, device=coordinates.device)
    directions = independent(informed[rows], weights, directions)
    everyone = ((informed - informed.mean(0)) @ directions).cpu().numpy()
    labels = _clustered(everyone, rows.cpu().numpy(), [part.cpu().numpy() for part in partitions])
    return torch.from_numpy(labels).to(coordinates.device, torch.long)


def _clustered(everyone: np.ndarray, rows: np.ndarray, partitions: list[np.ndarray]) -> np.ndarray:
    """The number of the mode of each of `everyone` `[n, few]`.

    A mixture is fitted to the distinct `rows` of them from each of the `partitions`, which label
    those rows. The best by BIC is kept, and its components are joined where no valley parts them.
    """
    from scipy.sparse.csgraph import connected_components
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    points = everyone[rows]

    def fitted(labels: np.ndarray) -> GaussianMixture:
        clusters = [points[labels == label] for label in range(labels.max() + 1)]
        floor = ROUNDING * np.eye(points.shape[1])
        return GaussianMixture(
            len(clusters),
            weights_init=np.bincount(labels) / len(labels),
            means_init=[cluster.mean(0) for cluster in clusters],
            precisions_init=[
                np.linalg.pinv(np.atleast_2d(np.cov(cluster.T, bias=True)) + floor, 0, True)
                for cluster in clusters
            ],
            reg_covar=ROUNDING,
            random_state=0,
        ).fit(points)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fits = [fitted(labels) for labels in partitions]
    mixture = min(fits, key=lambda fit: fit.bic(points))
    sizes = np.bincount(mixture.predict(points), minlength=mixture.n_components)
    # A mode's density is measured on its middle half, which needs as many points as a component.
    large = (sizes >= min(2 * TUNING.least_members, sizes.max())).nonzero()[0]
    # A few outliers can make a component. Each goes to the large one that suits it best.
    mixture.weights_[np.setdiff1d(np.arange(len(sizes)), large)] = 0
    with np.errstate(divide="ignore"):
        labels = mixture.predict(everyone)
    component = labels[rows]
    joined = np.eye(len(sizes), dtype=bool)
    for one, other in itertools.combinations(large, 2):
        pooled = mixture.covariances_[one] + mixture.covariances_[other]
        along = points @ np.linalg.solve(pooled, mixture.means_[other] - mixture.means_[one])
        joined[one, other] = not _has_valley(along[component == one], along[component == other])
    _, mode = connected_components(joined, directed=False)
    return mode[labels]


def _has_valley(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether some stretch between two clusters on a line is surely much emptier than both.

    It compares a lower bound on each cluster's density between its quartiles with an upper bound on
    the density of every run of bins between the two medians. There are √n bins for n samples, cut
    again where the clusters end. The square root of a count in them has the standard error ½.
    """
    quartiles = [np.quantile(cluster, [0.25, 0.5, 0.75]) for cluster in (low, high)]
    lower_peak = min(
        (len(cluster) / 2 - np.sqrt(len(cluster) / 2)) / max(upper - lower, TINY)
        for cluster, (lower, _, upper) in zip((low, high), quartiles, strict=True)
    )
    line = np.sort(np.concatenate([low, high]))
    grid = np.linspace(quartiles[0][1], quartiles[1][1], math.isqrt(len(line)) + 1)
    edges = np.unique(np.clip([*grid, low.max(), high.min()], grid[0], grid[-1]))
    start, end = np.triu_indices(len(edges), 1)
    counts = np.searchsorted(line, edges)[end] - np.searchsorted(line, edges, "right")[start]
    upper_counts = (np.sqrt(counts + 1) + TUNING.cluster_standard_errors / 2) ** 2
    widths = edges[end] - edges[start]
    return bool((upper_counts < TUNING.mode_valley_density * lower_peak * widths).any())
