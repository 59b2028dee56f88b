"""A model's cells and faces on one device, and a batch of conductivities in them."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchsmc.flow.layered.cells import saturation_at
from torchsmc.flow.layered.laws import Water, laws_of
from torchsmc.flow.layered.model import Model
from torchsmc.linear.matrix import Pattern


def sparse(matrix: csr_array, device: torch.device) -> Tensor:
    """SciPy's matrix as torch's."""
    rows, columns = (
        torch.as_tensor(part, device=device) for part in (matrix.indptr, matrix.indices)
    )
    values = torch.as_tensor(matrix.data, dtype=torch.float64, device=device)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It is "in beta".
        return torch.sparse_csr_tensor(rows, columns, values, matrix.shape, check_invariants=False)


class Network:
    """Constants of cells are `[cells, 1]`.

    Attributes:
        laws: Faces are numbered by these, one law after the other.
        stores: Each with the numbers of the factors on its volumes, or −1 for none.
        beneath: The cell under each; itself, if there is none.
    """

    def __init__(self, model: Model, device: torch.device) -> None:
        self.model, self.device, self.laws = model, device, laws_of(model, device)
        cells, self.size = model.cells, len(model.cells.top)
        links = np.concatenate([law.links for law in self.laws])
        self.pattern = Pattern(links, np.zeros(self.size, bool), cells.positions)
        places = (links.ravel(), np.arange(len(links)).repeat(2))
        signs = csr_array((np.tile([-1.0, 1.0], len(links)), places), (self.size, len(links)))
        self._into = sparse(signs, device)
        self._sides = [sparse((signs * s).maximum(0).tocsr(), device) for s in (-1, 1)]
        self.top, self.bottom, self.start = map(self.column, (cells.top, cells.bottom, cells.start))
        self.thickness, self.converts = self.top - self.bottom, self.column(cells.converts)
        stores = (package.store(model.formulation.newton, device) for package in model.packages)
        self.stores = [
            (store, [model.factors.get((number, name), -1) for name in store.inputs])
            for number, store in enumerate(stores)
            if store is not None
        ]
        self._per_height = self.converts / self.thickness
        self._at_zero = (-self.bottom / self.thickness).where(
            self.converts, self.column(cells.saturation)
        )
        beneath, upright = np.arange(self.size), model.faces.ends[model.faces.vertical][::-1]
        beneath[upright[:, 0]] = upright[:, 1]
        self.beneath = torch.as_tensor(beneath, device=device)

    def column(self, array: np.ndarray) -> Tensor:
        """`[n]` → `[n, 1]`, on the device."""
        return torch.tensor(array, device=self.device)[:, None]

    def into_cells(self, flows: Tensor) -> Tensor:
        """`[faces, ...]` → what each cell gains by them."""
        return (self._into @ flows.flatten(1)).unflatten(1, flows.shape[1:])

    def summed(self, first: Tensor, second: Tensor) -> Tensor:
        """Add the faces' values `[faces, batch]` to the cells on those sides."""
        return self._sides[0] @ first + self._sides[1] @ second

    def sides(self, of_cells: Tensor) -> tuple[Tensor, Tensor]:
        """`[cells, ...]` on either side of every face."""
        one, other, *_ = self.pattern.tensors(self.device)
        return of_cells.index_select(0, one), of_cells.index_select(0, other)

    def water(self, head: Tensor, dry: Tensor | None = None) -> Water:
        """For heads `[cells, batch]`. A `dry` cell counts as full, so that all stays finite."""
        height = torch.addcmul(self._at_zero, head, self._per_height)
        saturation, slope = saturation_at(height, self.model.formulation.newton)
        if dry is not None:
            saturation.masked_fill_(dry, 1)
        return Water(head, saturation, slope.mul_(self._per_height))


class Medium(NamedTuple):
    """A batch: K `[cells, batch]`, the factors `[any, batch]` and what the laws have prepared.

    The last factor is 1, and serves whatever has none.
    """

    k: Tensor
    factors: Tensor
    prepared: list[tuple[Tensor, ...]]

    @classmethod
    def of(cls, network: Network, log_k: Tensor, log_factors: Tensor) -> "Medium":
        """From the logarithms."""
        k, factors = log_k.exp(), torch.cat([log_factors.exp(), torch.ones_like(log_k[:1])])
        return cls(k, factors, [law.prepared(law.sides(k)) for law in network.laws])

    def only(self, samples: Tensor) -> "Medium":
        """Some of the batch."""
        prepared = [tuple(part[:, samples] for part in of_law) for of_law in self.prepared]
        return Medium(self.k[:, samples], self.factors[:, samples], prepared)
