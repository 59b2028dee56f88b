"""Having MODFLOW write what a readout asks for, and reading that: heads, flows, observations."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchsmc._core.errors import SolveError
from torchsmc.groundwater.modflow.files.blocks import block, joined, number, set_options
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.twin.readout import Gauge, Readout

#: The file to which a run writes its heads.
HEADS = "torchsmc.hds"
#: The file to which a run writes its budget.
FLOWS = "torchsmc.cbc"
_HEADER = [("step", "2i4"), ("within", "f8"), ("time", "f8"), ("text", "S16"), ("sizes", "3i4")]
_BUDGET = np.dtype(
    [("step", "2i4"), ("text", "S16"), ("sizes", "3i4"), ("kind", "i4"), ("times", "3f8")]
)
_LIST = np.dtype([("names", "S16", 4), ("values", "i4")])
#: MODFLOW writes a head below this for a cell that is dry.
_DRY = -1e29


def _observed(gauges: tuple[Gauge, ...]) -> dict[int, list[int]]:
    """For each package's number, the indices of the `gauges` that are read from its OBS output."""
    by_package = defaultdict(list)
    for n, gauge in enumerate(gauges):
        if gauge.observation:
            by_package[gauge.package].append(n)
    return by_package


def ask(source: Source, folder: Path, gauges: tuple[Gauge, ...]) -> None:
    """Change the output control and the observations in the simulation's copy in `folder`."""
    named, flows = (
        source.files.models[source.files.name].name,
        not all(g.observation for g in gauges),
    )
    set_options(
        folder, named, "OPTIONS", {"PRINT_INPUT": None, "PRINT_FLOWS": None, "SAVE_FLOWS": ""}
    )
    set_options(folder, named, "PACKAGES", {"OC6": "torchsmc.oc"})
    saved = [f"HEAD FILEOUT {HEADS}", *[f"BUDGET FILEOUT {FLOWS}"] * flows]
    when = ["SAVE HEAD ALL", *["SAVE BUDGET ALL"] * flows]
    (folder / "torchsmc.oc").write_text(block("OPTIONS", saved) + block("PERIOD 1", when))
    for model, other in source.files.models.items():
        if other.name != named and source.single("OC", model=model) is None:
            # Beside a model that has output control, MODFLOW 6.8 fails on one that has none.
            (folder / "torchsmc-none.oc").write_text(block("OPTIONS", []))
            set_options(folder, other.name, "PACKAGES", {"OC6": "torchsmc-none.oc"})
    for package, numbers in _observed(gauges).items():
        file, name = source.inputs[package], f"torchsmc-{package}.obs"
        lines = (joined([f"g{n}", *gauges[n].observation]) for n in numbers)
        (folder / name).write_text(block(f"CONTINUOUS FILEOUT {name}.csv", lines), "utf-8")
        if file.kind == "OBS":
            set_options(folder, named, "PACKAGES", {"OBS6": name})
        else:
            set_options(folder, file.file.name, "OPTIONS", {"OBS6": f"FILEIN {name}"})


def clear(folder: Path) -> None:
    """Remove what an earlier run wrote, so that it cannot be taken for this one's."""
    for path in (folder / HEADS, folder / FLOWS, *folder.glob("torchsmc-*.obs.csv")):
        path.unlink(missing_ok=True)


def in_cells(source: Source, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The steps' end times and values `[steps, cells]`, in a file of heads or concentrations."""
    size, layers, _ = source.layout.whole
    record = np.dtype([*_HEADER, ("values", "f8", (size // layers,))])
    records = np.fromfile(path, record) if path.exists() else np.zeros(0, record)
    ends = records["time"][layers - 1 :: layers]
    values = records["values"][: len(ends) * layers].reshape(len(ends), size)
    return ends, values[:, source.layout.nodes]


def read(source: Source, folder: Path, readout: Readout, start: np.ndarray) -> np.ndarray:
    """The answers `[m]` to a `readout` from a run in `folder`, which began at the heads `start`."""
    (ends, heads), steps, cells = in_cells(source, folder / HEADS), source.model.steps, len(start)
    adaptive = "ATS6" in source.timing.options()
    if not (
        len(ends) and np.isclose(ends[-1], steps[-1].end) and (adaptive or len(ends) == len(steps))
    ):
        raise SolveError(
            f"MODFLOW wrote the heads of {len(ends)} time steps, and not of {len(steps)}"
        )
    numbers = np.searchsorted([step.end for step in steps], ends * (1 - 1e-9)).clip(
        max=len(steps) - 1
    )
    numbers = numbers if adaptive else np.arange(len(steps))
    shares = readout.shares(ends, np.array([step.steady for step in steps])[numbers], cells).tocoo()
    table = np.zeros((1 + len(ends), cells + len(readout.gauges)))
    table[0, :cells], table[1:, :cells] = start, np.where(heads < _DRY, readout.dry, heads)
    try:
        _read_gauges(
            source,
            folder,
            readout.gauges,
            [steps[int(n)].period for n in numbers],
            table[1:, cells:],
        )
    except (OSError, ValueError, IndexError) as error:
        raise SolveError(
            f"MODFLOW wrote only some of its flows or observations ({error})"
        ) from error
    parts = shares.data * table[shares.row, readout.places[shares.col]]
    return np.bincount(shares.col, parts, len(readout.places))


def _read_gauges(
    source: Source, folder: Path, gauges: tuple[Gauge, ...], periods: list[int], table: np.ndarray
) -> None:
    """Fill `table` `[steps, gauges]` from the OBS output and the budget of a run in `folder`.

    Water that goes to a mover counts as having left the aquifer too. An observation for which
    MODFLOW has no value is NaN.
    """
    for package, numbers in _observed(gauges).items():
        lines = (folder / f"torchsmc-{package}.obs.csv").read_text("latin-1").split("\n")[1:]
        rows = np.array([list(map(number, line.split(",")[1:])) for line in lines if line])
        table[:, numbers] = np.where(np.abs(rows) < -_DRY, rows, np.nan).reshape(len(table), -1)
    by_name = defaultdict(list)
    for n, gauge in enumerate(gauges):
        if not gauge.observation:
            by_name[source.inputs[gauge.package].name].append(n)
    step = -1
    for step, name, rows in _budget(folder / FLOWS) if by_name else ():
        for n in by_name.get(name, ()):
            chosen, listed_as = gauges[n].rows, source.packages[gauges[n].package].listed_as
            counts = (
                True
                if chosen is None
                else np.isin(rows["row"] - 1, listed_as(chosen(periods[step])))
            )
            table[step, n] += (rows["values"][:, 0] * counts).sum()
    if by_name and step != len(table) - 1:
        raise ValueError(f"the budget has {step + 1} steps")


def _budget(path: Path) -> Iterator[tuple[int, str, np.ndarray]]:
    """Each list of flows in a budget file: the number of its step, its package, and its rows."""
    content, place, steps = path.read_bytes(), 0, dict[bytes, int]()

    def take(kind: np.typing.DTypeLike, count: int = 1) -> np.ndarray:
        nonlocal place
        place += (records := np.frombuffer(content, kind, count, place)).nbytes
        return records

    while place < len(content):
        header = take(_BUDGET)[0]
        step = steps.setdefault(header["step"].tobytes(), len(steps))
        if header["kind"] == 1:
            take("f8", abs(int(header["sizes"].prod())))
            continue
        names, count = take(_LIST)[0]
        take("S16", count - 1)
        rows = take([("node", "i4"), ("row", "i4"), ("values", "f8", (count,))], take("i4")[0])
        yield step, names[3].decode(errors="replace").strip().upper(), rows
