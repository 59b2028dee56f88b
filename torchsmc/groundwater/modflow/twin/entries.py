"""A term on one device: its flows, their derivatives, and where in the matrix those go."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.groundwater.modflow.twin.model import TwinModel
from torchsmc.groundwater.modflow.twin.terms import Condition, Term


class TermNodes(NamedTuple):
    """A term's nodes, for those entries that are `kept`, once they have fallen through some cells.

    Attributes:
        reads: `[reads, entries]`.
        targets: `[targets, entries]`.
        above: `[cells fallen through, entries]`.
    """

    kept: np.ndarray
    reads: np.ndarray
    targets: np.ndarray
    above: np.ndarray

    def links(self) -> np.ndarray:
        """Each node that is read with each node that gains, `[targets, reads, entries, 2]`."""
        return np.stack(np.broadcast_arrays(self.reads[None], self.targets[:, None]), -1)


def term_nodes_of(term: Term, model: TwinModel) -> Iterator[TermNodes]:
    """The nodes of a `term` where its entries stand, and after each cell that they can fall."""
    kept, reads = np.flatnonzero(term.reads[0] >= 0), np.array(term.reads, int)
    targets = np.array([target.nodes for target in term.targets], int).reshape(
        len(term.targets), reads.shape[1]
    )
    term_nodes = TermNodes(kept, reads[:, kept], targets[:, kept], reads[:0, kept])
    cells = model.cells
    while len(term_nodes.kept):
        yield term_nodes
        if not (term.falls and model.dries):
            return
        first = term_nodes.reads[0]
        steps = np.append(cells.beneath * cells.converts, 0)[first.clip(max=len(cells.top))]
        moved = (part + steps * (part == first) for part in term_nodes[1:3])
        parts = (term_nodes.kept, *moved, np.vstack([term_nodes.above, first]))
        term_nodes = TermNodes(*(part[..., steps > 0] for part in parts))


def on_device(array: Any, kept: np.ndarray | slice, device: torch.device) -> Tensor:
    """The `kept` rows of an `array` `[entries, ...]`, as a tensor `[..., kept entries, 1]`."""
    return torch.tensor(np.moveaxis(np.asarray(array)[kept], 0, -1)[..., None], device=device)


def condition_on(condition: Condition, kept: np.ndarray | slice, device: torch.device) -> Condition:
    """A copy of a `condition` for its `kept` entries, with tensors for its arrays and floats."""
    changed: dict[str, Any] = {}
    for field in fields(condition):
        if isinstance(value := getattr(condition, field.name), np.ndarray):
            changed[field.name] = on_device(value, kept, device)
        elif isinstance(value, float):
            changed[field.name] = torch.tensor(value, dtype=torch.float64, device=device)
    return replace(condition, **changed)


class Entries:
    """The entries of a `term` that share the same `term_nodes`.

    Args:
        slots: `[targets, reads, entries]`, the row of a `MatrixBuffer` for each link.

    Attributes:
        lowest: `[entries, 1]`, whether they can fall no further.
        outputs: The routes of each output that flows anywhere.
        conductivities: For each field of the condition that is a conductivity: its cells, and its
            weights `[3, ..., entries, 1]`.
    """

    def __init__(
        self,
        term: Term,
        term_nodes: TermNodes,
        slots: np.ndarray,
        model: TwinModel,
        device: torch.device,
    ) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.tensor(array, device=device)

        self.term, self.kept, self.term_nodes = term, term_nodes.kept, term_nodes
        self.condition = condition_on(term.condition, self.kept, device)
        self.reads, self.above = tensor(term_nodes.reads), tensor(term_nodes.above)
        self.outputs: dict[str, Routes] = {}
        for name in dict.fromkeys(target.output for target in term.targets):
            chosen = [n for n, target in enumerate(term.targets) if target.output == name]
            nodes = term_nodes.targets[chosen]
            signs = np.array([term.targets[n].sign for n in chosen], float)[:, None] * (nodes >= 0)
            linked = np.flatnonzero(slots[chosen].ravel() >= 0)
            target, read, entry = np.unravel_index(linked, slots[chosen].shape)
            self.outputs[name] = Routes(
                tensor(nodes.clip(0).ravel()),
                tensor(signs[..., None]),
                tensor(-signs.sum(0)[:, None]),
                tensor(slots[chosen].ravel()[linked]),
                tensor(read * len(self.kept) + entry),
                tensor(signs[target, entry][:, None]),
            )
        self.conductivities = {
            name: (
                on_device(cells, self.kept, device)[..., 0],
                _weights(weights, self.kept, device),
            )
            for name, (cells, weights) in term.conductivities.items()
        }
        falls = np.append(model.cells.beneath * model.cells.converts, 0) > 0
        self.lowest = tensor(~falls[term_nodes.reads[0].clip(max=len(falls) - 1), None])


def _weights(weights: np.ndarray, kept: np.ndarray, device: torch.device) -> Tensor:
    return on_device(weights, kept, device).movedim(-3, 0)


class Routes(NamedTuple):
    """Where one output of some entries goes.

    Attributes:
        nodes: `[targets × entries]`, the nodes that it flows into.
        signs: `[targets, entries, 1]`, its sign in each of those nodes, or 0 for no node.
        lost: `[entries, 1]`, the share of it that leaves the system: minus the sum of the signs.
        slots: The rows of a `MatrixBuffer` that its derivatives add to.
        partials, slot_signs: For each slot, which derivative is added to it, and with what sign.
    """

    nodes: Tensor
    signs: Tensor
    lost: Tensor
    slots: Tensor
    partials: Tensor
    slot_signs: Tensor
