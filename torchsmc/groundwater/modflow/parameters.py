"""Makes a model's factors from `[[parameters]]`, and from its short form `modflow.factors`."""

from collections.abc import Iterator

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.modflow.field import by_layer, field_on, field_spread, usual_length
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.georeference import Georeference
from torchsmc.groundwater.modflow.selection import (
    Selection,
    in_cells,
    periods_of,
    rows_of,
    values_of,
)
from torchsmc.groundwater.modflow.twin.model import Input
from torchsmc.groundwater.modflow.twin.packages.lists import ListPackage
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.groundwater.problem_file.quantities import SPREAD, VALUE, Settled
from torchsmc.groundwater.problem_file.schema import Uncertain
from torchsmc.groundwater.problem_file.unknowns import Unknowns, identifier
from torchsmc.priors import GaussianPrior, Prior
from torchsmc.priors.periods import InTime
from torchsmc.problem.factors import Factor, check_bounds, check_spread, limits_of
from torchsmc.tables.gis import zones
from torchsmc.tables.gis.arrays import read_array

#: The kind of unit of each group of inputs that is not a length per time.
_KINDS = {
    "specific_storage": "per length",
    "specific_yield": "",
    "starting_head": "head",
    "stage": "head",
    "pumping": "rate",
    "inflow": "rate",
    "conductance": "conductance",
    "lakebed": "per time",
    "barrier": "per time",
}
#: The field of K is a part of these inputs, so no limit on a factor alone keeps them in bounds.
CONDUCTIVITIES = ("k", "k22", "k33")


class ModelFactor(Factor):
    """A factor or an offset on the rows that a `selection` chooses, with a value for each group.

    `keys` holds the sorted keys of those groups.
    """

    selection: Selection
    keys: np.ndarray

    def groups(self, source: Source, target: Input, period: int) -> np.ndarray:
        """For each row of the input `target`, the index of its group in `keys`, or −1 for none."""
        keys = self.selection.keys_of(source, target, period)
        place = self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[place] == keys, place, -1)


def middles(source: Source) -> np.ndarray:
    """The time at the middle of each stress period, `[periods]`."""
    ends = np.array(list({when.period: when.end for when in source.whens}.values()))
    return ends - np.diff(ends, prepend=0) / 2


class FactorReader:
    """Makes a problem file's factors, and adds them to the `unknowns`."""

    def __init__(
        self, document: Document, source: Source, georeference: Georeference, unknowns: Unknowns
    ) -> None:
        self.document, self.source, self.georeference, self.unknowns = (
            document,
            source,
            georeference,
            unknowns,
        )
        self.layout, self.factors = source.layout, list[ModelFactor]()
        keys = document.draft.modflow
        for key, log_std in keys.factors.items() if keys else ():
            self._short(key, log_std)
        for number, draft in enumerate(document.draft.parameters or ()):
            self._long(number, draft)

    def _short(self, key: str, log_std: float) -> None:
        """Add the factor of one entry of `modflow.factors`.

        If any of the packages that `key` chooses has a list of cells, it acts on such packages
        alone.
        """
        source, keys = self.source, Uncertain(of=key, std=log_std)
        selection = Selection(source, keys, "modflow.factors")
        packages = [source.packages[number] for number, _ in selection.targets(source)]
        if listed := {each.file.name for each in packages if isinstance(each, ListPackage)}:
            selection.packages = listed
        for number, name in (targets := selection.targets(source)):
            if source.packages[number].inputs[name].offset:
                raise InputError(
                    f"modflow.factors: {key!r} is an elevation, which takes no factor. Give it an "
                    "offset under [[parameters]]."
                )
            if any((number, name) in each.selection.targets(source) for each in self.factors):
                twice = (
                    name.upper() if in_cells(source, (number, name)) else source.inputs[number].name
                )
                raise InputError(f"modflow.factors: {twice} has two; keep one.")
        self._add(identifier(key.lower()) + "_factor", selection, targets, False, np.zeros(1, int))

    def _long(self, number: int, draft: Uncertain) -> None:
        """Check the entry `number` of `[[parameters]]`, and add its factor or offset."""
        source = self.source
        selection = Selection(source, draft, f"[[parameters]] {draft.name or number + 1}")
        targets = selection.targets(source)
        inputs = [source.packages[at].inputs[name] for at, name in targets]
        kinds = {_KINDS.get(each.groups[-1], "recharge") for each in inputs}
        offset, offsets = inputs[0].offset, {each.offset for each in inputs}
        if len(offsets) > 1 or (len(kinds) > 1 and draft.bounds):
            groups = " and ".join(dict.fromkeys(each.groups[-1] for each in inputs))
            raise InputError(f"{selection.where} would act on {groups}. Give each its own.")
        settled = Settled(self.unknowns.units, {VALUE: min(kinds), SPREAD: "head" * offset})
        selection.keys = keys = self.document.entry(Uncertain, "parameters", number, settled)
        if keys.bounds and not keys.bounds[0] < keys.bounds[1]:
            raise InputError(f"{selection.where}: write its bounds as [low, high].")
        if keys.layers and max(keys.layers) > (depth := self.layout.layers.max() + 1):
            raise InputError(f"{selection.where}: the model has the layers 1 to {depth}.")
        if keys.by in ("entry", "boundname") and in_cells(source, targets[0]):
            raise InputError(
                f'{selection.where}: {keys.of} is an array. Give it by = "layer", "zone" or "cell".'
            )
        if keys.in_time and (
            inputs[0].block in ("GRIDDATA", "CONNECTIONDATA") or not source.whens[-1].period
        ):
            raise InputError(
                f"{selection.where}: this model's {keys.of} cannot change from period to period. "
                "Leave out in_time."
            )
        selection.zones = self._zones(keys) if keys.zones else None
        name = self.unknowns.name_for(keys, offset)
        factor = self._add(name, selection, targets, offset, self._keys(selection, targets, offset))
        if keys.bounds:
            self._check_bounds(factor, targets, keys.bounds)
        if keys.bounds and targets[0][1] not in CONDUCTIVITIES:
            self._truncate(factor, targets, keys.bounds)
        acted = ", ".join(
            dict.fromkeys(f"{n.upper()} of {source.inputs[at].name}" for at, n in targets)
        )
        count = len(factor.keys) * factor.periods
        self.unknowns.notes.append(
            f"{name} is {count:,} {'offset' if offset else 'factor'}{'s' * (count > 1)} on {acted}."
        )

    def _zones(self, keys: Uncertain) -> zones.Zones:
        """The zone of every node of the grid, from the array or the GIS layer that `keys` names."""
        path, layout, centres = (
            self.document.beside(keys.zones or ""),
            self.layout,
            self.georeference.centres,
        )
        if path.suffix.lower() not in zones.LAYERS:
            numbers = read_array(path, layout.shape, self.georeference.plane, centres)
            zoning = zones.from_array(path, numbers[layout.nodes])
        elif centres is None:
            raise InputError(f"The model's cells have no coordinates, so {path} cannot zone them.")
        else:
            columns, place = np.unique(layout.columns, return_inverse=True)
            zoning = zones.from_layer(
                path, keys.attribute, self.georeference.plane, centres[columns]
            )
            zoning = zoning._replace(of=zoning.of[place])
        self.unknowns.notes += zoning.notes
        of_nodes = np.full(layout.whole.size, -1)
        of_nodes[layout.nodes] = zoning.of
        return zoning._replace(of=of_nodes)

    def _keys(self, selection: Selection, targets: list[Input], offset: bool) -> np.ndarray:
        """The sorted keys of the groups that have a row to act on. No factor acts on a zero."""
        source, active_keys = self.source, []
        for target in targets:
            for period in periods_of(source, target):
                column = rows_of(source, target, period)[target[1]]
                acts = np.ones(len(column), bool) if offset else column != 0
                if column.dtype != float and not offset and not source.packages[target[0]].varies:
                    acts = values_of(source, target, period) != 0
                active_keys.append(np.unique(selection.keys_of(source, target, period)[acts]))
        keys = np.unique(np.concatenate(active_keys))
        if not (keys >= 0).any():
            given = selection.keys
            within = [f"in the layers {list(given.layers or ())}"] * bool(given.layers)
            within += [f"in the zones of {given.zones}"] * bool(given.zones)
            within += ["with a boundname"] * (given.by == "boundname")
            raise InputError(
                f"{selection.where} matches nothing: the model has no {given.of} "
                f"{' and '.join(within)}{' ' * bool(within)}that is in use and is not zero."
            )
        return keys[keys >= 0]

    def _add(
        self, name: str, selection: Selection, targets: list[Input], offset: bool, keys: np.ndarray
    ) -> ModelFactor:
        """Make the factor with its prior and its axes, add it to the unknowns, and return it."""
        source, layout, given = self.source, self.layout, selection.keys
        arrays = given.by == "cell" and in_cells(source, targets[0])
        layers = layout.layers[layout.cells_of(keys)] if arrays else keys * (given.by == "layer")
        if not isinstance(given.std, tuple):
            std = np.full(len(keys), given.std)
        elif arrays or given.by == "layer":
            std = by_layer(given.std, layers, layout.layers, f"{selection.where}: std")
        else:
            raise InputError(f"{selection.where} does not go by layer, so its std is one number.")
        if not offset:
            check_spread(std, f"{selection.where}: std")
        prior: Prior = GaussianPrior(0.0, std[0] ** 2 if given.by == "all" else std**2)
        if given.by == "cell":
            columns = layout.columns[layout.cells_of(keys)] if arrays else keys
            prior = field_on(
                self.georeference, columns, layers, given, 0 * std, std, self._matern(name, given)
            )
        if given.in_time:
            prior = InTime(prior, middles(source), given.in_time)
        factor = ModelFactor(name, prior, std, offset, self.unknowns.units.symbol("head") * offset)
        factor.selection, factor.keys = selection, keys
        factor.axes = {"period": None} if given.in_time else {}
        if given.by == "cell":
            first = 0 if arrays or len(layout.shape) == 1 else 1
            shape = layout.shape[first:]
            factor.active = np.isin(np.arange(np.prod(shape)), keys).reshape(shape)
            factor.axes |= dict.fromkeys(layout.dimensions[first:])
        elif given.by != "all":
            factor.axes[f"{name}_{given.by}"] = selection.labels(source, keys)
        self.factors.append(factor)
        self.unknowns.parameters[name] = factor
        return factor

    def _matern(self, name: str, given: Uncertain) -> dict[str, float]:
        """The Matérn settings of a factor that goes by cell, with a standard deviation of 1."""
        length = given.length[0] if isinstance(given.length, tuple) else given.length
        if not isinstance(length, float):
            length = usual_length(self.layout)
            self.unknowns.assume(f"a correlation length of {length:.4g} for {name}")
        return {"std": 1.0, "length": length, "smoothness": given.smoothness or 1.0}

    def _acted_on(
        self, factor: ModelFactor, targets: list[Input]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The own values, groups and numbers of the rows that a `factor` acts on, list by list."""
        source = self.source
        for target in targets:
            varies = source.packages[target[0]].varies
            for period in (
                range(source.whens[-1].period + 1) if varies else periods_of(source, target)
            ):
                values, groups = (
                    values_of(source, target, period),
                    factor.groups(source, target, period),
                )
                rows = np.flatnonzero((groups >= 0) & ((values != 0) | factor.offset))
                yield values[rows], groups[rows], rows

    def _check_bounds(
        self, factor: ModelFactor, targets: list[Input], bounds: tuple[float, float]
    ) -> None:
        """Refuse `bounds` that leave out nearly all of the prior of a list, or of a layer."""
        own, groups, rows = map(np.concatenate, zip(*self._acted_on(factor, targets), strict=True))
        std, clamped = factor.std[groups], targets[0][1] in CONDUCTIVITIES
        if clamped:
            file = self.document.converted(self.unknowns.units)
            shift, variance = field_spread(self.layout, self.source.model.cells.k, file)
            own, std = own * np.exp(shift[rows]), np.sqrt(std**2 + variance[rows])
        layers = self.layout.layers[rows] if in_cells(self.source, targets[0]) else 0 * rows
        for layer in np.unique(layers):
            of, some = f" in layer {layer + 1}" * bool(np.ptp(layers)), layers == layer
            check_bounds(factor, own[some], std[some], bounds, clamped, of)
        least, most = limits_of(own, bounds, factor.offset)
        if outside := int(((least > 0) | (most < 0)).sum()):
            self.unknowns.notes.append(
                f"{outside:,} of the model's own values are outside the bounds of {factor.name}, "
                "and are brought within them."
            )

    def _truncate(
        self, factor: ModelFactor, targets: list[Input], bounds: tuple[float, float]
    ) -> None:
        """Limit each group of a `factor` to the changes that leave any of its rows in `bounds`."""
        low, high = np.full((2, len(factor.keys)), [[np.inf], [-np.inf]])
        for values, groups, _ in self._acted_on(factor, targets):
            least, most = limits_of(values, bounds, factor.offset)
            np.minimum.at(low, groups, least)
            np.maximum.at(high, groups, most)
        factor.truncate((low, high))
