"""Nested dissection: an order of elimination that keeps the factor sparse.

All the parts at one depth are cut at once, so the work is a few sorts for each depth.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

#: A part of this many nodes or fewer is not cut again. Larger leaves fill more, and gain no speed.
LEAF = 1
_LANDMARKS = 3


class Dissection(NamedTuple):
    """Each node's `place` in the order; and each front's `first` place, `parent` and `depth`.

    A front eliminates the places from its first to the next front's. It follows its descendants.
    """

    place: np.ndarray
    first: np.ndarray
    parent: np.ndarray
    depth: np.ndarray


def _landmark_distances(size: int, links: np.ndarray) -> np.ndarray:
    """Stand-ins for positions: the number of links to a few nodes that are far from each other."""
    ends = tuple(links.T.astype(np.int32))  # An older SciPy takes no other integers here.
    graph = coo_array((np.ones(len(links)), ends), shape=(size, size)).tocsr()
    _, component = csgraph.connected_components(graph, directed=False)
    nearest, columns = np.zeros(size), []
    for count in range(_LANDMARKS + 1):
        order = np.lexsort((-nearest, component))
        farthest = order[np.unique(component[order], return_index=True)[1]]
        columns.append(csgraph.dijkstra(graph, False, farthest, unweighted=True, min_only=True))
        nearest = columns[-1] if count < 2 else np.minimum(nearest, columns[-1])
    return np.stack(columns[1:], 1) + component[:, None] * size


def _directions(positions: np.ndarray) -> list[np.ndarray]:
    """The nodes' ranks along each axis and each diagonal; nodes in line share a rank."""
    axes = list((positions - positions.min(0)).T)
    for one, other in itertools.combinations(tuple(axes), 2):
        axes += [one + other, one - other]
    scale = max(float(np.ptp(positions, axis=0).max()), 1e-300)
    return [np.unique((axis / scale).round(9), return_inverse=True)[1] for axis in axes]


def _best_cuts(
    part: np.ndarray, sizes: np.ndarray, key: np.ndarray, links: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each part's best cut across `key`: its cost, and each node's side (2 is the separator).

    The separator is the nodes up to the cut that have a neighbour beyond it.
    """
    count, ends = len(part), sizes.cumsum()
    _, line, members = np.unique(part * (key.max() + 1) + key, False, True, True)
    rank = members.cumsum()[line] - 1
    reach = rank.copy()
    np.maximum.at(reach, links.ravel(), rank[links[:, ::-1]].ravel())
    up_to, inside = (np.bincount(ranks, minlength=count).cumsum() for ranks in (rank, reach))
    low, high = inside - np.repeat(ends - sizes, sizes), np.repeat(ends, sizes) - up_to
    cost = np.where(low * high > 0, (up_to - inside + 0.01) / np.maximum(low * high, 1), np.inf)
    least = np.minimum.reduceat(cost, ends - sizes)
    candidates = np.where(cost == np.repeat(least, sizes), np.arange(count), count)
    cut = np.minimum.reduceat(candidates, ends - sizes)[part]
    return least, np.where(rank > cut, 1, np.where(reach > cut, 2, 0))


def dissect(size: int, links: np.ndarray, positions: np.ndarray | None) -> Dissection:
    """Order the nodes that `links` `[n, 2]` join. `positions` `[size, dim]` guide the cuts."""
    keys = _directions(_landmark_distances(size, links) if positions is None else positions)
    place, nodes, part = np.empty(size, int), np.arange(size), np.zeros(size, int)
    # For each part: where its places begin, and the first place and the depth of the front above.
    start, above, depth = np.zeros(1, int), np.full(1, -1), np.zeros(1, int)
    fronts = []
    while len(nodes):
        sizes = np.bincount(part)
        least, side = np.where(sizes > LEAF, np.inf, 0), np.full(len(nodes), 2)
        # The nodes' own order is the last resort, for a part whose nodes share one position.
        for key in [*keys, np.arange(size)]:
            cost, sides = _best_cuts(part, sizes, key[nodes], links)
            side = np.where((cost < least)[part], sides, side)
            least = np.minimum(least, cost)
        piece = 3 * part + side
        counts = np.bincount(piece, minlength=3 * len(sizes)).reshape(-1, 3)
        starts = start[:, None] + counts.cumsum(1) - counts
        order = piece.argsort(kind="stable")
        place[nodes[order]] = np.arange(len(nodes)) + np.repeat(
            start - sizes.cumsum() + sizes, sizes
        )
        real = counts[:, 2] > 0
        fronts.append(np.stack([starts[:, 2], above, depth])[:, real])
        above, depth = np.where(real, starts[:, 2], above), depth + real
        going_on = side < 2
        pieces, part = np.unique(piece[going_on], return_inverse=True)
        start, above, depth = starts.ravel()[pieces], above[pieces // 3], depth[pieces // 3]
        nodes, links = nodes[going_on], (going_on.cumsum() - 1)[links[going_on[links].all(1)]]
    table = np.concatenate(fronts, 1)
    first, above, depth = table[:, table[0].argsort()]
    return Dissection(place, first, np.where(above < 0, -1, first.searchsorted(above)), depth)
