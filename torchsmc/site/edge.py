"""Heads along an outline of which nothing is known: a plane, and smooth departures from it.

How large and how smooth those are is fitted to the wells, as a variogram would be.
"""

import itertools

import numpy as np

from torchsmc.errors import InputError
from torchsmc.priors import GaussianPrior
from torchsmc.site.defaults import Defaults
from torchsmc.site.fields import patterns

#: So many patterns make the departures. Finer ones could not be told from the field's own effect.
_PATTERNS = 48
#: The lengths that are tried, as shares of the longest pattern's; and the shares of noise.
_LENGTHS, _NUGGETS = (0.1, 0.2, 0.4, 0.8, 1.6), np.geomspace(1e-5, 1, 11)
_MOST_WELLS = 500
PREFIX = "outline_heads"


def edge_heads(site: Defaults, rim: np.ndarray) -> dict[str, np.ndarray]:
    """What one unit of each new unknown adds to the heads in the cells `rim`."""
    lattice, heads = site.lattice, site.records.heads
    assert heads is not None
    centre, extent = lattice.mesh.centres.mean(0), max(lattice.grid.lengths)
    count = min(_PATTERNS, len(lattice.mesh.areas) // 2)
    if len(np.unique(lattice.parts)) > count / 2:
        raise InputError("The outline has too many separate parts. Keep those that have wells.")
    values, functions = patterns(lattice.mesh, count)
    stride = -(-len(heads.values) // _MOST_WELLS)
    points, data = heads.points[::stride], heads.values[::stride] - heads.values.mean()
    probes = lattice.probes(points)
    at_wells = (functions[:, probes.nodes.numpy()] * probes.shares.numpy()).sum(1)
    plane = np.column_stack([np.ones(len(points)), (points - centre) / extent])
    slowest = values[values > 1e-6 * values[-1]][0]

    best = (np.inf, values)
    for share, nugget in itertools.product(_LENGTHS, _NUGGETS):
        variances = (1 + share**2 * values / slowest) ** -2.0
        variances /= variances @ np.square(at_wells).mean(1)
        covariance = (
            (at_wells.T * variances) @ at_wells + 25 * plane @ plane.T + nugget * np.eye(len(data))
        )
        scale = data @ np.linalg.solve(covariance, data) / max(len(data) - 3, 1)
        loss = max(len(data) - 3, 1) * np.log(scale + 1e-300) + np.linalg.slogdet(covariance)[1]
        # With a few wells the fit may see no departures, though there are some between them.
        best = min(
            best, (loss, variances * max(scale, site.records.scatter() ** 2)), key=lambda b: b[0]
        )

    level, slopes = site.plane()
    offsets = (lattice.mesh.centres[rim] - np.array(lattice.grid.bounds).mean(1)).T
    departures = functions[:, rim] * np.sqrt(best[1])[:, None]
    site.unknowns[PREFIX] = GaussianPrior(np.zeros(count), 1.0)
    size = np.sqrt(np.square(departures).sum(0).mean())
    site.assume(
        "unknown heads all along the outline: a plane, and smooth departures from it of about "
        f"{size:.3g}"
    )
    plain = {level: np.ones(len(rim)), **dict(zip(slopes, offsets, strict=True))}
    return plain | {f"{PREFIX}.{number:02d}": row for number, row in enumerate(departures)}
