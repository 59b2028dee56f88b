"""A MODFLOW model with one input doubled, and what MODFLOW gives for it. Nothing here is ours.

The input is read and written by flopy, so these results check torchsmc's reader and writer.
"""

import csv
import re
import shlex
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import flopy
import numpy as np

#: An elevation takes no factor. It is raised by so much, in the model's unit.
RAISED = 0.25
#: For each kind of parameter, the input that it means in each type of package.
INPUTS = {
    "k": {"npf": "k", "tvk": "k k22 k33"},
    "k22": {"npf": "k22", "tvk": "k22"},
    "k33": {"npf": "k33", "tvk": "k33"},
    "specific_storage": {"sto": "ss", "tvs": "ss"},
    "specific_yield": {"sto": "sy", "tvs": "sy"},
    "starting_head": {"ic": "strt"},
    "recharge": {"rch": "recharge"},
    "evapotranspiration": {"evt": "rate"},
    "pumping": {"wel": "q", "maw": "rate"},
    "conductance": {"riv": "cond", "drn": "cond", "ghb": "cond"},
    "streambed": {"sfr": "rhk bedk"},
    "lakebed": {"lak": "bedleak"},
    "barrier": {"hfb": "hydchr"},
    "stage": {"riv": "stage", "drn": "elev", "ghb": "bhead", "chd": "head"},
    "inflow": {"sfr": "inflow", "lak": "inflow"},
}
OFFSETS = ("starting_head", "stage")
#: MODFLOW's numbers from this size on stand for no value.
NO_VALUE = 1e29
_SAVED = {"GWF6": "HEAD", "GWT6": "CONCENTRATION", "GWE6": "TEMPERATURE"}
Change = Callable[[Any], Any]


class UnusableError(Exception):
    """MODFLOW or flopy fails on a model, so there is nothing to compare with."""


class Results(NamedTuple):
    """What MODFLOW gives for a simulation.

    Attributes:
        ends, heads: The periods' ends, and the flow model's heads there, `[periods, nodes]`.
        times, flows: The time steps' ends, and each column of the flow model's budget there.
        others: The heads, concentrations or temperatures of each other model, by its name.
    """

    ends: np.ndarray
    heads: np.ndarray
    times: np.ndarray
    flows: dict[str, np.ndarray]
    others: dict[str, np.ndarray]


def listed(path: Path, block: str) -> list[list[str]]:
    """The words of each line in a `block` of a name file."""
    found = re.search(
        rf"(?ims)^\s*begin\s+{block}\b[^\n]*$(.*?)^\s*end\b", path.read_text("latin-1")
    )
    lines = (line.strip() for line in (found[1] if found else "").replace("\\", "/").splitlines())
    return [shlex.split(line, comments=True) for line in lines if line[:1].isalpha()]


def flow_model(folder: Path) -> str | None:
    """The name of a simulation's first flow model."""
    models = listed(folder / "mfsim.nam", "models")
    return next((name.lower() for kind, _, name, *_ in models if kind.upper() == "GWF6"), None)


def package_types(folder: Path) -> set[str]:
    """The types of the packages of a simulation's first flow model, such as "wel"."""
    models = listed(folder / "mfsim.nam", "models")
    file = next(file for kind, file, *_ in models if kind.upper() == "GWF6")
    return {kind.lower().removesuffix("6") for kind, *_ in listed(folder / file, "packages")}


def _replace(path: Path, block: str, lines: dict[str, str]) -> None:
    """Put the `lines` into a `block`, in place of those that begin with their keys."""
    text = re.sub(rf"(?im)^\s*({'|'.join(lines)})\b.*$", "", path.read_text("latin-1"))
    added = "\n".join(filter(None, lines.values()))
    text, found = re.subn(rf"(?im)^\s*end\s+{block}\b", f"\n{added}\nEND {block}", text)
    path.write_text(text if found else f"{text}\nBEGIN {block}\n{added}\nEND {block}\n", "latin-1")


def results(program: Path, folder: Path, tight: bool, seconds: float) -> Results:
    """Run MODFLOW in `folder`, whose output control is replaced; if `tight`, its closure too."""
    simulation, names = folder / "mfsim.nam", []
    for kind, file, name, *_ in listed(simulation, "models"):
        if saved := _SAVED.get(kind.upper()):
            names.append(name := name.lower())
            (folder / f"_{name}.oc").write_text(
                f"BEGIN OPTIONS\n{saved} FILEOUT _{name}.bin\nBUDGETCSV FILEOUT _{name}.csv\n"
                f"END OPTIONS\nBEGIN PERIOD 1\nSAVE {saved} LAST\nEND PERIOD\n"
            )
            _replace(folder / file, "packages", {"OC6": f"OC6 _{name}.oc"})
    for kind, file, *_ in listed(simulation, "solutiongroup") if tight else ():
        for block, loop, closure in (("nonlinear", "OUTER", 1e-7), ("linear", "INNER", 1e-9)):
            lines = {f"{loop}_(H|DV)CLOSE": f"{loop}_DVCLOSE {closure}"}
            lines[f"{loop}_MAXIMUM"] = f"{loop}_MAXIMUM 1000"
            if kind.upper() == "IMS6":
                _replace(folder / file, block, lines)
    ran = subprocess.run([program], cwd=folder, capture_output=True, timeout=seconds, check=False)
    said = " ".join(ran.stdout.decode("latin-1").split())
    if ran.returncode or "Normal termination" not in said or "onvergence failure" in said:
        raise UnusableError(f"MODFLOW fails: {said.partition('ERROR REPORT:')[2] or said[-200:]}")
    saved_by = {name: _saved(folder / f"_{name}.bin") for name in names}
    ends, heads = saved_by.pop(first := flow_model(folder) or "")
    titles, *rows = csv.reader((folder / f"_{first}.csv").read_text("latin-1").splitlines())
    # Fortran drops the E before an exponent of three digits.
    table = np.array(
        [[re.sub(r"(?<=\d)(?=[+-]\d{3})", "E", n) for n in row] for row in rows], float
    )
    flows = {t: column for t, column in zip(titles, table.T, strict=True) if "(" in t}
    return Results(ends, heads, table[:, 0], flows, {n: each[1] for n, each in saved_by.items()})


def _saved(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The times in a binary file of heads or the like, and its values `[times, nodes]`."""
    size = int(np.fromfile(path, "i4", 2, offset=40).prod())
    header = [("step", "i8"), ("times", "f8", 2), ("text", "S16"), ("sizes", "i4", 3)]
    records = np.fromfile(path, np.dtype([*header, ("values", "f8", (size,))]))
    layers = len(np.unique(records["sizes"][:, 2]))
    return records["times"][::layers, 1], records["values"].reshape(-1, layers * size)


def double(folder: Path, kind: str, unchanged: bool = False) -> None:
    """Double the input `kind` of the first flow model in `folder`, or raise it if an elevation.

    If `unchanged`, the same files are rewritten with the values that they had.
    """
    factor, offset = (1, 0.0) if unchanged else (1, RAISED) if kind in OFFSETS else (2, 0.0)

    def change(values: Any, scale: float = 1.0) -> Any:
        return np.where(np.abs(values) < NO_VALUE, values * factor + offset / scale, values)

    try:
        simulation = flopy.mf6.MFSimulation.load(
            sim_ws=folder,
            verbosity_level=0,
            load_only=[*INPUTS[kind], *(f"{each}a" for each in INPUTS[kind]), "ts", "tas"],
            use_pandas=False,
            lazy_io=True,
        )
        written = simulation.simulation_data
        written.float_precision, written.float_characters = 15, 24
        written.set_sci_note_upper_thres(0)
        for package in list(simulation.get_model(flow_model(folder)).packagelist):
            if names := INPUTS[kind].get(package.package_type[:3], "").split():
                package.set_all_data_internal(check_data=False)
                _change_package(package, names, change)
                for each in (
                    package,
                    *_series_files(package, "ts"),
                    *_series_files(package, "tas"),
                ):
                    each.write()
    except Exception as error:
        raise UnusableError(f"flopy fails: {error!r:.200}") from error


def _series_files(package: Any, kind: str) -> list[Any]:
    return list(getattr(getattr(package, kind, None), "_packages", ()))


def _change_package(package: Any, names: list[str], change: Change) -> None:
    """Apply `change` to the inputs with those `names`, in whichever blocks of the `package`."""
    if package.package_type == "npf" and names == ["k"]:
        following = (n for n in ("k22", "k33") if getattr(package, n).has_data())
        names = ["k", *(n for n in following if not getattr(package, f"{n}overk").get_data())]
    series = _Series(package, change)
    for name in names:
        array = getattr(package, name, None)
        if isinstance(array, flopy.mf6.data.mfdataarray.MFTransientArray):
            _change_periods(package, array, change)
        elif isinstance(array, flopy.mf6.data.mfdataarray.MFArray):
            if array.has_data():
                array.set_record(_record(array, change(array.array)))
            elif name in ("k22", "k33"):
                array.set_data(change(package.k.array))
    for block in ("packagedata", "connectiondata"):
        table = getattr(package, block, None)
        if table and table.has_data() and {*names} & {*table.get_data().dtype.names}:
            table.set_data(list(_changed_rows(table.get_data(), names, series)), check_data=False)
    for block in ("stress_period_data", "perioddata"):
        periods = getattr(package, block, None)
        for period, rows in list((periods.get_data() or {}).items()) if periods else ():
            if rows is not None and len(rows):
                periods.set_data({period: list(_changed_rows(rows, names, series))})


def _record(array: Any, values: np.ndarray) -> Any:
    """Flopy's record of an `array` with new `values`, and without its former factor."""
    if array._get_storage_obj().layered:
        return [{"data": layer, "factor": 1.0} for layer in values]
    return {"data": values, "factor": 1.0}


def _change_periods(package: Any, array: Any, change: Change) -> None:
    """Change an `array` in each period that gives it, or the series of arrays that it names."""
    named = set()
    for period, _ in array.get_active_key_list():
        values = array.get_data(period, apply_mult=True)
        if isinstance(values, str):
            named.add(values.split()[-1].lower())
        elif values is not None:
            array.set_record({period: _record(array, change(values))})
    for file in _series_files(package, "tas"):
        if file.time_series_namerecord.get_data()[0][0].lower() in named:
            scale = file.sfacrecord.get_data()
            file.sfacrecord = [(float(change(1.0 if scale is None else float(scale[0][0]))),)]


def _changed_rows(rows: np.recarray, names: list[str], series: "_Series") -> Iterator[tuple]:
    """The `rows`, with new values in the columns with those `names` or after such a keyword."""
    columns = [n for n, title in enumerate(rows.dtype.names or ()) if title in names]
    # A fixed head is the one elevation that an auxiliary variable multiplies.
    multiplier = series.package.package_type == "chd" and series.package.auxmultname.get_data()
    for number, row in enumerate(map(list, rows.tolist())):
        scale = (rows[number][multiplier.lower()] or np.inf) if multiplier else 1.0
        for place in columns or [2] * (str(row[1]).lower() in names):
            row[place] = series.changed(row[place], scale)
        yield tuple(row)


class _Series:
    """Changes a list's values. A time series gets a changed copy, for other columns may use it."""

    def __init__(self, package: Any, change: Any) -> None:
        self.package, self.change, self.copies = package, change, dict[str, str]()

    def changed(self, value: Any, scale: float = 1.0) -> Any:
        try:
            return float(self.change(float(value), scale))
        except ValueError:
            name = value.lower()
        if name != "none" and name not in self.copies:
            self._copy(name)
        return self.copies.get(name, value)

    def _copy(self, name: str) -> None:
        def words(*records: Any) -> list[Any]:
            given = (each.get_data()[0] for each in records if each.has_data())
            return [word for record in given for word in record if word is not None]

        for file in _series_files(self.package, "ts"):
            if name in (names := [n.lower() for n in words(file.time_series_namerecord)]):
                place, rows = names.index(name), file.timeseries.get_data().tolist()
                methods = words(
                    file.interpolation_methodrecord, file.interpolation_methodrecord_single
                )
                scales = words(file.sfacrecord, file.sfacrecord_single) or [1.0]
                scale = float(scales[: place + 1][-1])
                self.copies[name] = copy = f"changed{len(self.copies)}"
                self.package.ts.append_package(
                    filename=f"{Path(self.package.filename).name}.{copy}",
                    timeseries=[
                        (row[0], float(self.change(row[1 + place], scale))) for row in rows
                    ],
                    time_series_namerecord=copy,
                    interpolation_methodrecord=methods[: place + 1][-1],
                    sfacrecord=scale,
                )
                return
        raise LookupError(f"no time series is named {name}")
