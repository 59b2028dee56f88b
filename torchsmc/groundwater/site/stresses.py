"""From a site's boundary, lines, wells and recharge to the terms of its equations."""

import copy
import math
from collections import defaultdict
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch

from torchsmc._core.errors import InputError
from torchsmc.darcy import Flux, Head
from torchsmc.darcy.aquifer import Terms
from torchsmc.darcy.conditions import fixed_nodes, forcing, most_fields
from torchsmc.darcy.steady import SteadyFlow, Stresses
from torchsmc.groundwater.problem_file.quantities import Levels
from torchsmc.groundwater.problem_file.schema import LineBoundary
from torchsmc.groundwater.site import lines
from torchsmc.groundwater.site.defaults import Defaults
from torchsmc.groundwater.site.edge import edge_heads
from torchsmc.groundwater.site.factors import SiteFactors
from torchsmc.groundwater.site.geometry import Pieces, pieces_of
from torchsmc.groundwater.site.lines import Linear, times
from torchsmc.linear.solver import Accuracy
from torchsmc.tables.gis.layers import Layer

#: A line is cut into pieces of at most this length, in cells.
_PIECE_LENGTH = 0.25
#: A piece belongs to the nearest cell if that is within this many cells, so that a river that is
#: drawn along the outline does not fall off it.
_SNAP_DISTANCE = 1.5


class BalanceItem(NamedTuple):
    """An item of the water balance: its own inflow, and its fixed cells and reaches."""

    inflow: dict[str, float]
    cells: np.ndarray
    reaches: slice


class _Reach(NamedTuple):
    cells: np.ndarray
    conductance: Linear
    stage: Linear
    floor: Linear | None


class SiteStresses:
    """A site's recharge, wells, boundary and lines, collected on its lattice.

    Attributes:
        fixed: `[cells]`, whether the head is given.
        accounts: The items of the water balance, by name.
        new_wells: The part of that balance that each name of a scenario's wells stands for.
    """

    def __init__(
        self,
        site: Defaults,
        recharge: float | str,
        rates: list[float | str],
        sides: dict[str, Head | Flux],
        factors: SiteFactors,
    ) -> None:
        self._applied = factors.applied
        self.site, self.lattice, records = site, site.lattice, site.records
        size = len(self.lattice.mesh.areas)
        self.fixed, self.accounts = np.zeros(size, bool), dict[str, BalanceItem]()
        self.new_wells: dict[str, BalanceItem] = {}
        self._inflow: Linear = defaultdict(lambda: np.zeros(size))
        self._heads: Linear = defaultdict(lambda: np.zeros(size))
        self._reaches: list[_Reach] = []
        areas, every = self.lattice.mesh.areas, np.arange(size)
        unit = areas * site.units.forcing(2)
        self._add(
            "recharge", self._applied("recharge", "", times(recharge, areas), every, unit), every
        )
        if rates:
            self._wells(rates, records.pumps)
        if self.lattice.whole:
            self._sides(sides)
        elif site.edge_is_fixed:
            rim = np.flatnonzero(self.lattice.rim)
            self._fix("outline", rim, edge_heads(site, rim))
        for name, line, layer in records.lines:
            self._line(name, line, layer)
        self._check_anchors()

    def _add(self, account: str, amounts: Linear, cells: np.ndarray) -> None:
        totals = self.accounts.get(account, BalanceItem({}, cells[:0], slice(0)))
        for name, amount in amounts.items():
            np.add.at(self._inflow[name], cells, amount)
            totals.inflow[name] = totals.inflow.get(name, 0.0) + float(amount.sum())
        if any(totals.inflow.values()):
            self.accounts[account] = totals

    def _wells(self, rates: list[float | str], places: np.ndarray) -> None:
        unknown = {number: rate for number, rate in enumerate(rates) if isinstance(rate, str)}
        if len(unknown) > (most := most_fields(len(self.fixed))):
            raise InputError(
                f"Each unknown rate needs a field of its own, and {len(unknown):,} are too many "
                f"for these cells; the limit is {most:,}. Use larger cells, or state more of the "
                "rates."
            )
        cells, shares = (part.numpy() for part in self.lattice.probes(places))
        known = np.array([0.0 if isinstance(rate, str) else rate for rate in rates])
        amounts = {"": known} | {name: np.arange(len(rates)) == n for n, name in unknown.items()}
        names, nearest_cells = self.site.records.pump_names, self.lattice.nearest(places)[1]
        acted = self._applied("pumping", names, amounts, nearest_cells, self.site.units.forcing(0))
        self._add(
            "wells", {name: (shares * rate).ravel() for name, rate in acted.items()}, cells.ravel()
        )

    def with_wells(
        self, places: np.ndarray, rates: np.ndarray, names: list[str | None]
    ) -> "SiteStresses":
        """A copy of the stresses with more wells, on whose `rates` no parameter acts."""
        other, (cells, shares) = copy.copy(self), (p.numpy() for p in self.lattice.probes(places))
        other._inflow, other.accounts = copy.deepcopy(self._inflow), dict(self.accounts)
        other._add("new wells", {"": (shares * rates).ravel()}, cells.ravel())
        named = {name: float(rates[np.array(names) == name].sum()) for name in names if name}
        other.new_wells = {
            n: BalanceItem({"": q}, cells[:0, 0], slice(0)) for n, q in named.items()
        }
        return other

    def is_held(self, place: np.ndarray) -> bool:
        """Whether all of a well at that `place` `[2]` would act on cells whose head is fixed."""
        cells, shares = (part.numpy().ravel() for part in self.lattice.probes(place[None]))
        return bool(np.isclose(shares[self.fixed[cells]].sum(), 1))

    def _fix(self, account: str, cells: np.ndarray, heads: Linear) -> None:
        """Fix the `heads` in `cells`, each at the mean of its pieces, over any earlier line's."""
        distinct, piece, counts = np.unique(cells, return_inverse=True, return_counts=True)
        for name in {*self._heads, *heads}:
            self._heads[name][distinct] = np.bincount(piece, heads.get(name, 0.0 * cells)) / counts
        self.fixed[distinct] = True
        for name, other in self.accounts.items():
            self.accounts[name] = other._replace(cells=np.setdiff1d(other.cells, distinct))
        self.accounts[account] = BalanceItem({}, distinct, slice(0))

    def _sides(self, boundary: dict[str, Head | Flux]) -> None:
        grid, areas = self.lattice.grid, self.lattice.mesh.areas
        whole = forcing(grid, 0.0, boundary, ())
        heads = dict(zip(("", *whole.names), whole.heads.flatten(1).numpy(), strict=True))
        for side, condition in boundary.items():
            cells = np.flatnonzero(fixed_nodes(grid, frozenset([side])).numpy())
            if isinstance(condition, Head):
                self._fix(side, cells, {name: part[cells] for name, part in heads.items()})
            else:
                across = grid.spacing[side in ("south", "north")] / 2
                self._add(side, times(condition.value, areas[cells] / across), cells)

    def _line(self, name: str, line: LineBoundary, layer: Layer) -> None:
        site = self.site
        pieces, single = pieces_of(layer, _PIECE_LENGTH * min(self.lattice.grid.spacing))
        distances, cells = self.lattice.nearest(pieces.middles)
        if not (near := distances < _SNAP_DISTANCE).any():
            raise InputError(
                f"The line {name!r} lies outside the aquifer. Is it in the wells' coordinates?"
            )
        if (share := pieces.lengths[~near].sum() / pieces.lengths.sum()) > 0.02:
            site.notes.append(
                f"{share:.0%} of the line {name!r} lies outside the aquifer, and is left out."
            )
        if not single and isinstance(line.level, tuple):
            site.warnings.append(
                f"The parts of the line {name!r} do not join head to tail, so its level runs along "
                "them in the file's order. Give each part its own, in an attribute."
            )
        pieces, cells = Pieces(*(part[near] for part in pieces)), cells[near]

        def along(key: str, given: Levels | None) -> Linear:
            return lines.along(site, f"{name}_{key}", given, pieces, layer)

        if line.kind == "flux":
            factor = site.records.units.forcing(1) * pieces.lengths
            self._add(name, {k: factor * v for k, v in along("flux", line.flux).items()}, cells)
        elif line.kind == "head":
            self._fix(name, cells, self._applied("stage", name, along("head", line.level), cells))
        else:
            stage = along("stage", line.level)
            floor = None if line.bottom is None else along("bottom", line.bottom)
            if floor and floor.keys() == stage.keys() == {""} and (floor[""] > stage[""]).any():
                raise InputError(f"The bottom of the river {name!r} is above its stage.")
            stage, units = self._applied("stage", name, stage, cells), site.units
            floor = stage if line.kind == "drain" else floor
            bed, unit = lines.conductance(site, name, line, pieces, layer), pieces.lengths
            bed = self._applied(
                "conductance", name, bed, cells, unit * units.forcing(1) / units.forcing(0)
            )
            first = sum(len(reach.cells) for reach in self._reaches)
            self._reaches.append(_Reach(cells, bed, stage, floor))
            self.accounts[name] = BalanceItem({}, cells[:0], slice(first, first + len(cells)))

    def _check_anchors(self) -> None:
        parts, anchored = self.lattice.parts, self.fixed.copy()
        for cells, *_ in self._reaches:
            anchored[cells] = True
        for part in np.setdiff1d(parts, parts[anchored])[:1]:
            centres = self.lattice.mesh.centres[parts == part]
            x, y = centres[len(centres) // 2]
            raise InputError(
                f"The part of the aquifer around ({x:.8g}, {y:.8g}), of {len(centres):,} cells, "
                "has no fixed head, river or drain, so its level is not determined. Give it one, "
                'take it out of the outline, or set outline = "unknown" under [boundary].'
            )

    def driven(self) -> float:
        """The spread of the heads that the expected sources cause in a field with T = 1."""
        site, held = self.site, self.fixed.copy()
        inflow = np.zeros(len(held))
        for name, unit in self._inflow.items():
            unknowns = [n for n in name.split("*") if n in site.parameters]
            inflow += unit * math.prod(site.median(n) * site.scales.get(n, 1.0) for n in unknowns)
        for cells, *_ in self._reaches:
            held[cells] = True
        if not inflow[~held].any():
            return 0.0
        loads = torch.from_numpy(inflow)[None, None]
        flow = SteadyFlow(self.lattice.mesh, held)
        return float(flow.heads(0 * loads[0], Stresses(loads, 0 * loads), Accuracy()).std())

    def terms(self) -> tuple[tuple[str, ...], Terms]:
        """The unknowns' names, and the terms in that order."""
        reaches, size = self._reaches, len(self.fixed)
        of_reaches = [
            [r.conductance for r in reaches],
            [r.stage for r in reaches],
            [r.floor or {} for r in reaches],
        ]
        names = ("", *sorted(set().union(self._inflow, self._heads, *chain(*of_reaches)) - {""}))
        sizes = [len(reach.cells) for reach in reaches]

        def stacked(tables: list[Linear], widths: list[int]) -> np.ndarray:
            pairs = list(zip(tables, widths, strict=True))
            return np.stack(
                [
                    np.concatenate([[], *(t.get(name, np.zeros(w)) for t, w in pairs)])
                    for name in names
                ]
            )

        arrays = (
            stacked([self._inflow], [size]),
            stacked([self._heads], [size]),
            np.concatenate([np.zeros(0, int), *(reach.cells for reach in reaches)]),
            *(stacked(tables, sizes) for tables in of_reaches),
            np.array([reach.floor is not None for reach in reaches], bool).repeat(sizes),
        )
        return names[1:], Terms(*map(torch.from_numpy, arrays))
