"""What is asked of a run: heads in cells and flows through packages, at given times."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Gauge(NamedTuple):
    """The flow into the aquifer through a package.

    If only some of its list's rows count, `numbers` has them for each of the model's `stresses`.
    """

    package: int
    numbers: tuple[np.ndarray, ...] | None = None

    def counts(self, packages: np.ndarray, rows: np.ndarray, which: int) -> np.ndarray:
        """Whether it counts each of those rows of those packages, in the stresses `which`."""
        ours = packages == self.package
        return ours if self.numbers is None else ours & np.isin(rows, self.numbers[which])


class Readout(NamedTuple):
    """`places` `[m]` are cells; from the number of cells on, they are `gauges`."""

    places: np.ndarray
    times: np.ndarray
    gauges: tuple[Gauge, ...] = ()

    @classmethod
    def joined(cls, parts: "list[Readout]", cells: int) -> "Readout":
        """All that `parts` ask of a model with so many cells, in turn."""
        places, gauges = [], tuple[Gauge, ...]()
        for part in parts:
            places.append(part.places + len(gauges) * (part.places >= cells))
            gauges += part.gauges
        return cls(np.concatenate(places), np.concatenate([part.times for part in parts]), gauges)

    def shares(self, ends: np.ndarray, steady: np.ndarray, cells: int) -> csr_array:
        """`[1 + steps, m]`: the parts that the start and each step's end have in the answers.

        A head is linear in time within a transient step. All else holds for the whole of its step.
        """
        slack = 1e-9 * ends[-1]
        step = ends.searchsorted(self.times - slack).clip(max=len(ends) - 1)
        begin = np.append(0, ends)[step]
        late = (self.times - begin) / np.maximum(ends[step] - begin, 1e-300)
        whole = steady[step] | (self.places >= cells) | (self.times > ends[step] - slack)
        late, data = np.where(whole, 1, late.clip(0, 1)), np.arange(len(step))
        entries = (np.append(step, step + 1), np.append(data, data))
        table = csr_array((np.append(1 - late, late), entries), (len(ends) + 1, len(step)))
        table.eliminate_zeros()
        return table
