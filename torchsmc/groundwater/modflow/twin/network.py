"""A model's nodes and links on one device, and the terms that act on them in each period."""

from typing import NamedTuple

import numpy as np
import psutil
import torch
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow.twin.aquifer import Law, laws_of
from torchsmc.groundwater.modflow.twin.compiled import CompiledAquifer
from torchsmc.groundwater.modflow.twin.entries import (
    Entries,
    condition_on,
    on_device,
    term_nodes_of,
)
from torchsmc.groundwater.modflow.twin.faces import FaceFlow
from torchsmc.groundwater.modflow.twin.model import Adjustment, Step, TwinModel
from torchsmc.groundwater.modflow.twin.terms import Term
from torchsmc.linear.matrix import Directed, Pattern

#: The inputs that are conductivities along a cell's three axes.
AXES = ("k", "k22", "k33")
#: The bytes that each entry of the LU factors takes: both triangles, for a vector of samples.
_FACTOR_BYTES = 128


class Adjusted(NamedTuple):
    """An `Adjustment` of one field of some entries: the `places` in θ, and the bounds."""

    adjustment: Adjustment
    places: Tensor
    low: Tensor
    high: Tensor


class NodeNetwork:
    """A model's nodes and the links between them, on one device. Node constants are `[nodes, 1]`.

    Attributes:
        pattern: The matrix's pattern. Its links are the `aquifer`'s faces, and then the links that
            only terms have.
        places: For each input of the cells that θ changes, its entry in θ for every cell.
        spans: Those `places` that are consecutive entries of θ, as slices.
        is_discharge: Whether a node's value is a discharge, and no head.
        converts: Whether a node is a head whose flows cease at its `bottom`.
        rewets: Whether a node's head can go below its bottom and come back.
    """

    def __init__(self, model: TwinModel, device: torch.device) -> None:
        self.model, self.device, nodes, cells = model, device, model.nodes, model.cells
        self.size, self.cells, laws = len(nodes.start), len(cells.top), laws_of(model)
        ordinary = (laws != Law.OTHER) & ~model.claimed
        faces, others = (
            model.faces.only(which) for which in (ordinary, ~ordinary & ~model.claimed)
        )
        self.aquifer = CompiledAquifer(model, faces.ends, laws[ordinary], device)
        self.face_weights = on_device(faces.weights, slice(None), device).movedim(1, 0)
        self.face_groups = [
            (torch.tensor(chosen, device=device), condition_on(flow, slice(None), device))
            for chosen, flow in FaceFlow.groups(cells, faces, model.formulations)
        ]
        groups = FaceFlow.groups(cells, others, model.formulations)
        self.face_terms = [flow.term(others.only(chosen)) for chosen, flow in groups]
        self.pattern = Pattern(
            self._links(faces.ends), np.zeros(self.size, bool), self._positions()
        )
        if (
            needed := _FACTOR_BYTES * int(self.pattern.tree.panels.sum())
        ) > psutil.virtual_memory().total / 2:
            raise InputError(
                f"The twin's direct solver would need {needed / 1e9:.0f} GB for these "
                f"{self.cells:,} "
                "cells, which is too much for this machine. Use a coarser grid, or fewer layers."
            )
        ordered = np.concatenate([self.pattern.links, self.pattern.links[:, ::-1]]) @ [self.size, 1]
        self._slots = ordered.argsort(kind="stable")
        self._keys = ordered[self._slots]

        self.start, self.bottom, self.top = map(self.column, (nodes.start, nodes.bottom, nodes.top))
        self.thickness, self.is_discharge = self.top - self.bottom, self.top.isnan()
        extra = np.isfinite(nodes.top[self.cells :])
        self.converts = self.column(np.append(cells.converts, extra))
        self.rewets = self.column(np.append(cells.converts & model.newton, extra))
        self.k = self.column(np.where(np.arange(self.cells) < model.size, 1.0, cells.k))
        beyond = np.full(self.cells - model.size, -1)
        self.places = {
            name: torch.tensor(np.append(places, beyond), device=device)
            for name, places in {"k": np.arange(model.size), **model.cell_places}.items()
        }
        self.spans = {
            name: slice(int(places[0]), int(places[-1]) + 1)
            for name, places in self.places.items()
            if places[0] >= 0 and (places.diff() == 1).all()
        }
        self._entries: dict[Term, list[Entries]] = {}
        self._periods: dict[tuple[int, int], Period] = {}

    def _links(self, faces: np.ndarray) -> np.ndarray:
        """The pairs of nodes `[links, 2]` in the matrix: the `faces`, and then the terms' links."""
        terms = dict.fromkeys(term for each in self.model.stresses for term in each)
        keys = [np.zeros(0, int)]
        for term in (term for term in [*terms, *self.face_terms] if not term.condition.constant):
            for term_nodes in term_nodes_of(term, self.model):
                pairs = np.sort(term_nodes.links().reshape(-1, 2), 1)
                keys.append(
                    pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] < pairs[:, 1])] @ [self.size, 1]
                )
        more = np.setdiff1d(np.concatenate(keys), np.sort(faces, 1) @ [self.size, 1])
        return np.concatenate([faces, np.stack(np.divmod(more, self.size), 1)])

    def _positions(self) -> np.ndarray | None:
        positions = self.model.positions
        return None if positions is None else positions[self.model.nodes.near]

    def column(self, array: np.ndarray) -> Tensor:
        """An `array` `[n]` as a tensor `[n, 1]` on the network's device."""
        return torch.tensor(array, device=self.device)[:, None]

    def entries(self, term: Term) -> list[Entries]:
        """The `Entries` of a `term` where it stands, and in each cell that it may fall to."""
        if term not in self._entries:
            self._entries[term] = []
            for term_nodes in term_nodes_of(term, self.model):
                links = term_nodes.links()
                linked = (links[..., 1] >= 0) & (links[..., 0] != links[..., 1])
                slots = np.full(linked.shape, -1)
                if not term.condition.constant:
                    slots[linked] = self._slots[
                        self._keys.searchsorted(links[linked] @ [self.size, 1])
                    ]
                self._entries[term].append(
                    Entries(term, term_nodes, slots, self.model, self.device)
                )
        return self._entries[term]

    def period(self, step: Step) -> "Period":
        """The entries that act in a time `step`. They are cached by its stresses and period."""
        if (key := (step.stresses, step.period)) not in self._periods:
            self._periods[key] = Period(self, step)
        return self._periods[key]


class MatrixBuffer:
    """Room for a `Directed` matrix. Its `weights` are `forth`, and then `back`."""

    def __init__(self, network: NodeNetwork, like: Tensor) -> None:
        self.weights = like.new_empty(2 * len(network.pattern.links), like.shape[1])
        sides = self.weights.view(2, -1, like.shape[1])
        sides[:, network.aquifer.faces :] = 0
        self.directed = Directed(sides[0], sides[1], like.new_zeros(network.size, like.shape[1]))


class Period:
    """A step's entries: those that `hold` a head, that `follow` the nodes, and the `constant` ones.

    Attributes:
        fixed: `[nodes, 1]`, whether a node's head is held.
        adjusted: For each of the entries, the fields that θ changes.
        covered: For areal entries under a lake: its node, and the stage above which it covers them.
    """

    def __init__(self, network: NodeNetwork, step: Step) -> None:
        model, self.number, self._end = network.model, step.period, step.end
        terms = [*model.stresses[step.stresses], *network.face_terms]
        every = [entries for term in terms for entries in network.entries(term)]
        self.hold = [entries for entries in every if entries.condition.holds]
        self.flows = [entries for entries in every if not entries.condition.holds]
        self.fixed = torch.zeros_like(network.converts)
        for entries in self.hold:
            self.fixed[entries.reads[0]] = True
        self.covered = _covered(network, self.flows)
        self.constant = [e for e in self.flows if e.condition.constant and e not in self.covered]
        self.follow = [entries for entries in self.flows if entries not in self.constant]
        self.adjusted = {entries: self._adjusted(network, entries) for entries in every}
        unconfined = model.cells.converts.any() or (not step.steady and model.storage.drains.any())
        self.linear = not (unconfined or self.covered) and all(t.condition.linear for t in terms)
        self.meets_fixed = {
            e: not e.term.at_held and bool(self.fixed[e.reads[0]].any()) for e in self.flows
        }
        self.storing = None if step.steady else (~self.fixed[: network.cells]).double()

    def _adjusted(self, network: NodeNetwork, entries: Entries) -> dict[str, Adjusted]:
        """How θ changes the fields of the `entries`' condition in this period, by field."""
        by_field = {}
        for field, (package, name, rows) in entries.term.inputs.items():
            if (adjustment := network.model.adjustments.get((package, name))) is not None:
                places = np.pad(
                    adjustment.places(self.number), ((0, 0), (0, 1)), constant_values=-1
                )
                low, high = adjustment.bounds(self.number, self._end)
                bounds = (np.append(low, -np.inf)[rows], np.append(high, np.inf)[rows])
                by_field[field] = Adjusted(
                    adjustment,
                    torch.stack([on_device(p[rows], entries.kept, network.device) for p in places])[
                        ..., 0
                    ],
                    *(on_device(bound, entries.kept, network.device) for bound in bounds),
                )
        return by_field


def _covered(network: NodeNetwork, flows: list[Entries]) -> dict[Entries, tuple[Tensor, Tensor]]:
    """For areal entries under a lake: the lake's node, and the stage above which it covers them."""
    lake, stage = np.zeros(network.size, int), np.full(network.size, np.inf)
    for entries in flows:
        if (covers := entries.term.covers) is not None:
            (cells, lakes), covers = entries.term_nodes.reads, covers[entries.kept]
            under = covers < np.inf
            lake[cells[under]], stage[cells[under]] = lakes[under], covers[under]
    places = {entries: entries.term_nodes.reads[0] for entries in flows if entries.term.areal}
    return {
        entries: (network.column(lake[cells])[:, 0], network.column(stage[cells]))
        for entries, cells in places.items()
        if (stage[cells] < np.inf).any()
    }
