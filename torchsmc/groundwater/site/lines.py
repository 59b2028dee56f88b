"""The numbers along a line: one for all of it, one for each end, or one for each of its shapes."""

import math
from typing import Any

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.groundwater.problem_file.quantities import Levels, Unknown
from torchsmc.groundwater.problem_file.schema import LineBoundary
from torchsmc.groundwater.site.defaults import Defaults
from torchsmc.groundwater.site.geometry import Pieces
from torchsmc.tables.gis.layers import Layer
from torchsmc.tables.headers import split_unit
from torchsmc.tables.unit_names import dimensions, parse_unit
from torchsmc.tables.units import KINDS

#: An amount for each of some places: the known part under "", and one unit of each unknown.
Linear = dict[str, np.ndarray]
#: By default a bed resists about as much as this share of the site's aquifer does.
_BED = 1 / 20


def times(amount: float | str, unit: np.ndarray) -> Linear:
    """A known or an unknown multiple of `unit`."""
    return {amount: unit} if isinstance(amount, str) else {"": amount * unit}


def _attribute(site: Defaults, layer: Layer, name: str, kind: str) -> np.ndarray:
    """An attribute of each shape in the site's units, from any in its name or in an attribute."""
    values, units = layer.attribute(name), site.records.units
    stated: list[Any] = [[split_unit(name)[1]] * len(values), *layer.attributes.values()]
    for texts in ([str(text) for text in each] for each in stated):
        parsed = (parse_unit(text) for text in set(texts))
        fit = all(unit is not None and dimensions(unit) == KINDS[kind][:2] for unit in parsed)
        if fit and not all(map(str.isupper, texts)):  # A capital letter is a class of river.
            return values * [units.factor(text, kind) for text in texts]
    return values


def along(site: Defaults, name: str, given: Levels | None, pieces: Pieces, layer: Layer) -> Linear:
    """A level or a flux in each of `pieces`. `name` is what an unknown one is called."""
    assert given is not None
    kind = "transmissivity" if name.endswith("_flux") else "head"
    if isinstance(given, str) and given.casefold() != "unknown":
        return {"": _attribute(site, layer, given, kind)[pieces.shape]}
    if isinstance(given, str):
        given = tuple(
            _near(site, name, pieces.middles[pick(pieces.along)]) for pick in (np.argmin, np.argmax)
        )
    if not isinstance(given, tuple):
        return times(site.quantity(name, given, kind), np.ones(len(pieces.lengths)))
    start, end = (
        site.quantity(f"{name}_{which}", one, kind)
        for which, one in zip(("start", "end"), given, strict=True)
    )
    first, second = times(start, 1 - pieces.along), times(end, pieces.along)
    return {key: first.get(key, 0) + second.get(key, 0 * pieces.along) for key in first | second}


def _near(site: Defaults, name: str, point: np.ndarray) -> Unknown:
    heads = site.records.heads
    if heads is None:
        return Unknown(mean=0, std=1)
    if name.endswith("_flux"):
        raise InputError(
            f"Give {name} as {{ mean = …, std = … }}: the heads do not suggest its size."
        )
    nearest = heads.values[np.linalg.norm(heads.points - point, axis=1).argmin()]
    site.assume(
        f"that one end of {name} is at {nearest:.5g} ± {site.records.spread:.3g}, as the nearest "
        "well"
    )
    return Unknown(mean=float(nearest), std=site.records.spread)


def conductance(
    site: Defaults, name: str, line: LineBoundary, pieces: Pieces, layer: Layer
) -> Linear:
    """The bed conductance of each of a line's `pieces`, in the model's units."""
    units, given = site.records.units, line.conductance
    lengths = pieces.lengths * units.forcing(1) / units.forcing(0)
    if isinstance(given, str) and given.casefold() != "unknown":
        if (values := _attribute(site, layer, given, "recharge")).min() < 0:
            raise InputError(f"{layer.path}: the conductance {given!r} cannot be negative.")
        return {"": values[pieces.shape] * lengths}
    typical = math.exp(site.typical_level) / _resistance(site)
    return times(site.positive(f"{name}_conductance", given, typical, 2.0, "recharge"), lengths)


def _resistance(site: Defaults) -> float:
    """T over a typical bed's conductance."""
    units = site.records.units
    return _BED * math.sqrt(site.area) * units.forcing(1) / units.forcing(0)


def typical_level(site: Defaults, measured: np.ndarray | None) -> float:
    """A guess at ln T, from whatever gives it a scale; 0 if nothing does."""
    file, units = site.file, site.records.units

    def size(given: object) -> float:
        return (
            abs(given.mean)
            if isinstance(given, Unknown)
            else abs(given)
            if isinstance(given, float)
            else 0.0
        )

    if file.facies and (stated := [f for f in file.facies if not isinstance(f.t, str)]):
        return float(np.mean([math.log(size(each.t) or 1) for each in stated]))
    if isinstance(file.prior.mean, float | Unknown):
        return file.prior.mean.mean if isinstance(file.prior.mean, Unknown) else file.prior.mean
    if measured is not None:
        return float(measured.mean())
    flow = size(file.recharge) * units.forcing(2) * site.area + sum(
        size(w.rate) for w in file.wells
    ) * units.forcing(0)
    beds = [size(line.conductance) for _, line, _ in site.records.lines]
    for _, line, layer in site.records.lines:
        if isinstance(line.conductance, str) and line.conductance.casefold() != "unknown":
            beds.append(float(layer.attribute(line.conductance).mean()))
        flow += size(line.flux) * units.forcing(1) * sum(shape.length for shape in layer.shapes)
    return math.log(
        flow / (10 * site.records.spread) or max(beds, default=0) * _resistance(site) or 1
    )
