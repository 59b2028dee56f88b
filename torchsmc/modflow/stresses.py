"""Each kind of package as the twin's stresses; and the nearest ones for those that it lacks."""

import numpy as np

from torchsmc.flow.layered.model import Cells, Stresses
from torchsmc.modflow.packages import COLUMNS, Package, Table

_HARMLESS = {
    *("PRINT_INPUT", "PRINT_FLOWS", "SAVE_FLOWS", "EXPORT_ARRAY_ASCII", "EXPORT_ARRAY_NETCDF"),
    *("AUXILIARY", "AUX", "AUXMULTNAME", "BOUNDNAMES", "OBS6", "READASARRAYS", "READARRAYGRID"),
}
_GRID = "LENGTH_UNITS NOGRB GRB6 XORIGIN YORIGIN ANGROT CRS NCF6 VERTICAL_OFFSET_TOLERANCE"
#: The options that the twin has, or that do not change the heads. It lacks every other.
_KNOWN = {
    **dict.fromkeys(("DIS", "DISV", "DISU"), _GRID),
    **dict.fromkeys(("IC", "CHD", "RIV", "DRN", "GHB"), ""),
    "NAM": "LIST NEWTON NETCDF_MESH2D NETCDF_STRUCTURED",
    "TDIS": "TIME_UNITS START_DATE_TIME",
    "NPF": "ALTERNATIVE_CELL_AVERAGING THICKSTRT VARIABLECV PERCHED K22OVERK K33OVERK "
    "SAVE_SPECIFIC_DISCHARGE SAVE_SATURATION",
    "STO": "STORAGECOEFFICIENT SS_CONFINED_ONLY",
    "WEL": "AUTO_FLOW_REDUCE AUTO_FLOW_REDUCE_CSV",
    "RCH": "FIXED_CELL",
    "EVT": "FIXED_CELL SURF_RATE_SPECIFIED",
}


def lacking(kind: str, options: dict[str, list[str]]) -> list[str]:
    """What the twin cannot do of a file of that kind."""
    if kind not in _KNOWN:
        return [] if kind in ("OC", "OBS") else [kind]
    others = options.keys() - _HARMLESS - set(_KNOWN[kind].split())
    return [f"{option.removesuffix('6')} in {kind}" for option in sorted(others)]


def stresses_of(package: Package, number: int, table: Table, cells: Cells) -> list[Stresses]:
    """For one period's `table` of the package numbered so."""
    if not table:
        return []
    kind, options, layout = package.kind, package.options, package.layout
    where = layout.cells_of(table["node"])
    size, *rest = (package.numbers(table[name]) for name in COLUMNS[kind])
    for name in options.get("AUXMULTNAME", ()):
        size = size * package.numbers(table.get(name.lower(), 0 * size))
    falls, parts = "FIXED_CELL" not in options, list[dict]()
    match kind:
        case "CHD":
            parts = [{"level": size, "fixes": True}]
        case "WEL":
            share = float(options.get("AUTO_FLOW_REDUCE", [0])[0])
            share = (min(share, 1) if share > 0 else 0.1) * ("AUTO_FLOW_REDUCE" in options)
            height = (cells.top - cells.bottom)[where] * cells.converts[where] * (size < 0)
            parts = [{"rate": size, "taper": share * height}]
        case "RCH":
            parts = [{"rate": size * layout.area[where], "falls": falls}]
        case "EVT":
            ramps = _segments(package, table, size * layout.area[where], *rest)
            parts = [ramp | {"falls": falls} for ramp in ramps]
        case _:
            low = {"RIV": rest[-1], "DRN": rest[0], "GHB": -np.inf}[kind]
            parts = [{"conductance": size, "level": rest[0], "low": low}]
    return [Stresses.of(number, where, **part) for part in parts]


def _segments(
    package: Package, table: Table, most: np.ndarray, surface: np.ndarray, depth: np.ndarray
) -> list[dict]:
    """Evapotranspiration, as a sum of drains that each act between two depths."""
    inner = [name for name in table if name.startswith(("pxdp", "petm")) and name != "petm0"]
    inner = [name for name in inner if table[name][0] is not None]
    depths, shares = (
        [package.numbers(table[n]) for n in inner if n.startswith(k)] for k in ("px", "pe")
    )
    full = package.numbers(table["petm0"]) if "SURF_RATE_SPECIFIED" in package.options else 1
    levels, rates = [surface - depth * part for part in (0, *depths, 1)], [full, *shares, 0 * most]
    ramps = []
    for high, low, upper, lower in zip(levels, levels[1:], rates, rates[1:], strict=False):
        low = np.minimum(low, high - 1e-9 * (1 + np.abs(high)))
        conductance = most * (upper - lower) / (high - low)
        ramps.append({"conductance": conductance, "level": low, "low": low, "high": high})
    return ramps


def nearest(package: Package, number: int, cells: Cells) -> list[Stresses]:
    """The beds of a stream or a lake, with a fixed stage. What that misses, an anchor makes up."""
    if package.kind not in ("SFR", "LAK") or package.parsed is None:
        return []
    rows = package.parsed.packagedata if package.kind == "SFR" else package.parsed.connectiondata
    if not (table := package.table(rows.array)):
        return []
    where, number_of = package.layout.cells_of(table["node"]), package.numbers
    if package.kind == "SFR":
        length, width, k, thickness, top = (
            number_of(table[n]) for n in ("rlen", "rwid", "rhk", "rbth", "rtp")
        )
        bed = {"conductance": length * width * k / thickness, "level": top, "low": top - thickness}
    else:
        upright = np.char.lower(table["claktype"].astype(str)) == "vertical"
        side = number_of(table["connwidth"]) * (cells.top - cells.bottom)[where]
        leakance = number_of(table["bedleak"])
        area = np.where(upright, package.layout.area[where], side)
        bed = {"conductance": area * leakance * (leakance < 1e29), "level": cells.start[where]}
    return [Stresses.of(number, where, **bed)]
