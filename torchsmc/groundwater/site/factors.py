"""`[[parameters]]` for a site: factors on its field, its recharge, its wells and its lines."""

from typing import Any

import numpy as np
import torch

from torchsmc._core.errors import InputError, suggestion
from torchsmc._core.tensors import Values
from torchsmc.groundwater.problem_file.quantities import SPREAD, VALUE, Settled
from torchsmc.groundwater.problem_file.schema import Uncertain
from torchsmc.groundwater.problem_file.unknowns import identifier
from torchsmc.groundwater.site.defaults import Defaults
from torchsmc.groundwater.site.lines import Linear
from torchsmc.priors import GaussianPrior, Prior
from torchsmc.problem.factors import CellChanges, Factor, check_bounds, check_spread, limits_of
from torchsmc.problem.model import MappedQuantity
from torchsmc.tables.gis import zones

#: What a site has, and the kind of its unit. `k` is the field.
_KINDS = {
    "k": "transmissivity",
    "recharge": "recharge",
    "pumping": "rate",
    "conductance": "recharge",
    "stage": "head",
}
_SYNONYMS = {"t": "k", "transmissivity": "k"}


class _SiteFactor(Factor):
    """A factor or offset on the input `of`, in the wells or lines that `entries` names."""

    of: str
    keys: Uncertain
    entries: list[str]
    zones: np.ndarray | None = None

    def groups(self, entries: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The index of the factor's value for each amount, from its entry and cell; −1 for none."""
        numbers = {name: number for number, name in enumerate(self.entries)}
        entry = np.array(
            [numbers.get(name, -1) for name in np.broadcast_to(entries, len(cells))], int
        )
        if self.zones is not None:
            return np.where(entry < 0, -1, self.zones[cells])
        return entry if len(self.std) > 1 else entry.clip(max=0)


class SiteFactors:
    """A site's `[[parameters]]`. They join its unknowns, and act on its stresses and field."""

    def __init__(self, site: Defaults) -> None:
        self.site, self.records, self.factors = site, site.records, list[_SiteFactor]()
        self._limits: dict[str, np.ndarray] = {}
        records, stressed = site.records, bool(site.records.heads)
        beds = [name for name, line, _ in records.lines if line.kind in ("river", "drain")]
        entries = {
            "k": [""],
            "recharge": [""] * bool(stressed and site.file.recharge),
            "pumping": records.pump_names * stressed,
            "conductance": beds * (stressed and not records.pumping),
            "stage": [name for name, line, _ in records.lines if line.kind != "flux" and stressed],
        }
        self._entries = {group: names for group, names in entries.items() if names}
        for number, draft in enumerate(site.file.parameters or ()):
            self._add(number, draft, f"[[parameters]] {draft.name or number + 1}")

    def _chosen(self, draft: Uncertain, where: str) -> tuple[str, list[str]]:
        """The input that a parameter acts on, and the names of its wells or lines.

        If the parameter names only a well or a line, the input is the first that has that name.
        """
        group = _SYNONYMS.get(draft.of.lower(), draft.of.lower())
        groups = [group] if group in self._entries else list(self._entries)
        if (word := draft.package if group in self._entries else draft.of) is None:
            return group, self._entries[group]
        for group in groups:
            if names := [
                n for n in self._entries[group] if identifier(n.lower()) == identifier(word.lower())
            ]:
                return group, names
        known = dict.fromkeys([*groups, *(n for each in groups for n in self._entries[each] if n)])
        raise InputError(f"{where}: the site has no {word[:60]!r}. {suggestion(word, known)}")

    def _add(self, number: int, draft: Uncertain, where: str) -> None:
        site, (group, entries) = self.site, self._chosen(draft, where)
        offset, placed = group == "stage", entries == [""]
        settled = Settled(site.units, {VALUE: _KINDS[group], SPREAD: "head" * offset})
        keys = self.records.document.entry(Uncertain, "parameters", number, settled)
        ways = ["all", "zone", *["cell"] * (group == "k"), *["entry", "boundname"] * (not placed)]
        if keys.by not in ways or keys.in_time or keys.layers or not isinstance(keys.std, float):
            raise InputError(
                f"{where}: a site has one layer and no periods, and its {group} goes by "
                f"{' or '.join(ways)}. The rest is for [modflow]."
            )
        if not offset:
            check_spread(keys.std, f"{where}: std")
        name, labels, of_cells = site.name_for(keys, offset), list[Any](entries), None
        if keys.zones:
            of_cells, labels = self._zones(keys, where)
        count = 1 if keys.by == "all" else len(labels)
        prior: Prior = GaussianPrior(
            0.0, keys.std**2 if keys.by == "all" else np.full(count, keys.std**2)
        )
        if keys.by == "cell":
            along = keys.length[0] if isinstance(keys.length, tuple) else keys.length
            length = along if isinstance(along, float) else site.length
            matern = {"std": keys.std, "length": length, "smoothness": keys.smoothness or 1.0}
            prior, of_cells = site.waves(keys, 0.0, matern), np.arange(len(site.lattice.mesh.areas))
            count = len(of_cells)
        factor = _SiteFactor(
            name, prior, np.full(count, keys.std), offset, site.units.symbol("head") * offset
        )
        factor.of, factor.keys, factor.entries, factor.zones = group, keys, entries, of_cells
        if keys.by == "cell":
            factor.active = site.lattice.active
        elif keys.by != "all":
            factor.axes = {f"{name}_{keys.by}": labels}
        self.factors.append(factor)
        site.parameters[name] = factor

    def _zones(self, keys: Uncertain, where: str) -> tuple[np.ndarray, list[Any]]:
        path = self.records.document.beside(keys.zones or "")
        if path.suffix.lower() not in zones.LAYERS:
            raise InputError(
                f"{where}: a site's zones are the polygons of a GIS layer, and {path} is none."
            )
        zoning = zones.from_layer(
            path, keys.attribute, self.records.plane, self.site.lattice.mesh.centres
        )
        self.site.notes += zoning.notes
        return zoning.of, zoning.labels

    def on_the_field(self, level: float | str, std: float) -> CellChanges | None:
        """The changes that the factors on T make to the field; None if there are none.

        The field has the mean `level`, or the unknown of that name, and the standard deviation
        `std`.
        """
        centre, variance = self.site.median(level), std**2
        if isinstance(level, str):
            variance += (
                float(self.site.parameters[level].prior(torch.ones(1, 1).double())) - centre
            ) ** 2
        factors, cells = (
            [f for f in self.factors if f.of == "k"],
            np.arange(len(self.site.lattice.mesh.areas)),
        )
        groups = [factor.groups(np.array(""), cells) for factor in factors]
        low, high = np.full((2, len(cells)), [[-np.inf], [np.inf]])
        for factor, at in zip(factors, groups, strict=True):
            if factor.keys.bounds:
                spread = np.sqrt(variance + factor.std[0] ** 2)
                check_bounds(factor, np.exp([centre]), spread, factor.keys.bounds, True)
                least, most = limits_of(np.ones(1), factor.keys.bounds, False)
                low[at >= 0], high[at >= 0] = (
                    low[at >= 0].clip(min=least),
                    high[at >= 0].clip(max=most),
                )
        bounded = any(factor.keys.bounds for factor in factors)
        return CellChanges(factors, groups, (low, high) if bounded else None) if factors else None

    def applied(
        self,
        group: str,
        entries: Any,
        amounts: Linear,
        cells: np.ndarray,
        unit: np.ndarray | float = 1.0,
    ) -> Linear:
        """The `amounts` in `cells`, each a value times `unit`, after the factors on `group`.

        A term whose name has a star is the product of those unknowns.
        """
        original = amounts
        for factor in (factor for factor in self.factors if factor.of == group):
            groups, changed = factor.groups(np.array(entries), cells), Linear()
            names = {n: f"{factor.name}.{n}" for n in np.unique(groups[groups >= 0]).tolist()}
            for name, amount in amounts.items():
                changed[name] = amount if factor.offset else amount * (groups < 0)
                for n, entry in names.items():
                    if not factor.offset and amount[groups == n].any():
                        changed[f"{name}*{entry}".lstrip("*")] = amount * (groups == n)
            changed |= {entry: 1.0 * (groups == n) for n, entry in names.items() if factor.offset}
            amounts = {name: amount for name, amount in changed.items() if amount.any() or not name}
            if factor.keys.bounds and names:
                self._confine(factor, groups, original, unit)
        return amounts

    def _confine(
        self, factor: _SiteFactor, groups: np.ndarray, original: Linear, unit: Any
    ) -> None:
        """Truncate the factor's prior, so that all it has acted on so far stays in its bounds."""
        others = [f for f in self.factors if f.of == factor.of and {*f.entries} & {*factor.entries}]
        if original.keys() != {""} or len(others) > 1:
            raise InputError(
                f"On a site, the bounds of {factor.name} need a {factor.of} that has no other "
                f"unknown."
            )
        rows = (groups >= 0) & (unit != 0)
        values = original[""][rows] / np.broadcast_to(unit, len(rows))[rows]
        limits = self._limits.setdefault(
            factor.name, np.full((2, len(factor.std)), [[-np.inf], [np.inf]])
        )
        least, most = limits_of(values, factor.keys.bounds or (), factor.offset)
        acts = (values != 0) | factor.offset
        check_bounds(factor, values[acts], factor.std[0], factor.keys.bounds or (), False)
        np.maximum.at(limits[0], groups[rows], least)
        np.minimum.at(limits[1], groups[rows], most)
        factor.truncate((limits[0], limits[1]))

    def mapped(self, values: Values) -> dict[str, MappedQuantity]:
        """The maps of the factors that go by zone or by cell, by their names."""
        zoned = ((factor, factor.zones) for factor in self.factors if factor.zones is not None)
        return {
            factor.name: MappedQuantity(
                values[factor.name].numpy()[:, of[of >= 0]], np.flatnonzero(of >= 0)
            )
            for factor, of in zoned
        }
