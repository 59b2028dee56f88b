"""What only MODFLOW's other models give: travel times from PRT, and concentrations from GWT."""

from pathlib import Path

import numpy as np
import pandas

from torchsmc._core.errors import InputError, SolveError, suggestion
from torchsmc.groundwater.modflow.files import outputs
from torchsmc.groundwater.modflow.files.blocks import block, set_options
from torchsmc.groundwater.modflow.files.package_files import PackageInput
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.observations import DRY, RunObservation
from torchsmc.groundwater.modflow.twin.readout import Readout
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE
from torchsmc.problem.questions import FATES, TRAVEL_READINGS

#: The values of `ireason` in PRT's tracks: the particle has terminated, or entered a weak sink.
_TERMINATED, _IN_WEAK_SINK = 3, 4
#: The values of `istatus` with which a particle has left the aquifer: at a boundary's face, in a
#: weak sink, in a cell without an exit, or in a zone that stops it.
_LEFT = (2, 3, 5, 6)
#: The values of `istatus` of a particle in a cell that is dry, and of one that was never released.
_IN_DRY_CELL, _UNRELEASED = 7, 8
#: The `istatus` of a particle that finds no exit from its part of a polygonal cell. It has left
#: the aquifer if that cell has a boundary, and is otherwise stranded.
_NO_EXIT_FROM_SUBCELL = 9
#: MODFLOW writes a concentration of at least this size for a cell that is dry.
_NO_VALUE = 1e29


def companion(source: Source, kind: str, name: str | None, where: str) -> str:
    """The name file of a model of a `kind`, such as PRT, that takes the calibrated model's flows.

    Its `name` may be left out if there is only one such model. Messages begin with `where`.
    """
    simulation, flow = source.files.simulation, source.files.name
    lines = (line for line in simulation.lines("MODELS") if len(line) > 2)
    files = {line[2].lower(): line[1] for line in lines if line[0].upper() == f"{kind}6"}
    if not files:
        raise InputError(
            f"{where}: the simulation in {source.files.source} has no {kind} model. Add one to it, "
            f"with a GWF-{kind} exchange."
        )
    flows = {
        line[3].lower(): line[2].lower()
        for line in simulation.lines("EXCHANGES")
        if len(line) > 3 and line[0].upper() == f"GWF6-{kind}6"
    }
    coupled = [each for each in files if flows.get(each) == flow]
    if (name := (name or kind).lower()) == kind.lower() and name not in files:
        if len(coupled) > 1:
            raise InputError(f"{where}: name one of the {kind} models {', '.join(coupled)}.")
        name = next(iter(coupled or files))
    if name not in files:
        raise InputError(f"{where}: there is no {kind} model {name!r}. {suggestion(name, files)}")
    if name not in coupled:
        other = f"the flow model {flows[name]!r}" if name in flows else "stored files"
        raise InputError(
            f"{where}: the {kind} model {name!r} takes its flows from {other}, and not from "
            f"{flow!r}, which is calibrated. So the samples would not change it. It needs a "
            f"GWF6-{kind}6 exchange with {flow!r}."
        )
    return files[name]


def _packages(source: Source, name_file: str, kind: str) -> list[str]:
    """The files of the packages of a `kind` in the model with that `name_file`."""
    lines = source.files.stage.file(name_file).lines("PACKAGES")
    return [line[1] for line in lines if len(line) > 1 and line[0].upper() == f"{kind}6"]


class Companion(RunObservation):
    """An observation of `count` readings from a PRT or GWT model, which only MODFLOW can run.

    The output control in that model's `name_file` is replaced by the text `control`.
    """

    control: str

    def __init__(self, source: Source, kind: str, name_file: str, count: int) -> None:
        nothing, points = Readout(np.zeros(0, int), np.zeros(0)), np.full((count, 2), np.nan)
        ends = np.full(count, source.model.steps[-1].end)
        super().__init__(kind, [kind] * count, points, "", ends, nothing, lambda read, _: read)
        self.source, self.name_file, self.by_program = source, name_file, True
        self.output = f"torchsmc-{Path(name_file).name}.out"

    def ask(self, folder: Path) -> None:
        """Set the output control of the simulation's copy in `folder` to write these readings."""
        set_options(folder, self.name_file, "PACKAGES", {"OC6": f"{self.output}.oc"})
        (folder / f"{self.output}.oc").write_text(self.control, encoding="ascii")
        (folder / self.output).unlink(missing_ok=True)

    def written(self, folder: Path) -> np.ndarray:
        """The readings `[count]`, from the output that a run has left in `folder`."""
        raise NotImplementedError


class TravelTime(Companion):
    """The travel time of PRT's particles to some cells, and the cells on their paths.

    It is the min, max or mean (`take`) of the times of the particles that end in the cells `sinks`,
    and is infinite if none does. Without `sinks`, a particle counts wherever it leaves the aquifer.
    The readings are those of a `Quantity` with a `zone`.

    Attributes:
        extended: The PRP files whose particles are tracked on beyond the simulation's end, which is
            done if the flow is then steady.
    """

    def __init__(self, source: Source, name_file: str, sinks: np.ndarray | None, take: str) -> None:
        super().__init__(source, "travel time", name_file, TRAVEL_READINGS + source.model.size)
        self.sinks, self.take, self._outlets = sinks, take, _outlets(source)
        self.control = block("OPTIONS", [f"TRACKCSV FILEOUT {self.output}"])
        self.extended = [
            name
            for name in _packages(source, name_file, "PRP")
            if source.model.steps[-1].steady
            and "EXTEND_TRACKING" not in source.files.stage.file(name).options()
        ]

    def ask(self, folder: Path) -> None:
        """Have the simulation's copy in `folder` write the tracks, as far as they can be known."""
        super().ask(folder)
        for name in self.extended:
            set_options(folder, name, "OPTIONS", {"EXTEND_TRACKING": ""})

    def written(self, folder: Path) -> np.ndarray:
        """The travel time's range, the particles' fates and their zone, from a `folder`'s run."""
        try:
            tracks = pandas.read_csv(folder / self.output, usecols=range(12))
        except (OSError, ValueError) as error:
            raise SolveError(f"MODFLOW wrote no tracks ({error})") from error
        particle = tracks.groupby(["iprp", "irpt", "trelease"]).ngroup().to_numpy()
        cells = self.source.layout.cells_of(tracks["icell"].to_numpy(int) - 1)
        reason, status = tracks["ireason"].to_numpy(), tracks["istatus"].to_numpy()
        ages = (tracks["t"] - tracks["trelease"]).to_numpy(float)
        in_sink = np.full(len(cells), True) if self.sinks is None else np.isin(cells, self.sinks)
        # Each particle's record of its termination, or else its latest.
        order = np.lexsort((ages, reason == _TERMINATED, particle))
        last = order[np.diff(particle[order], append=-1) != 0]
        ended, no_exit = reason[last] == _TERMINATED, status[last] == _NO_EXIT_FROM_SUBCELL
        left = ended & (
            np.isin(status[last], _LEFT) | (no_exit & np.isin(cells[last], self._outlets))
        )
        dry = np.isin(status[last], (_IN_DRY_CELL, _UNRELEASED))
        through = particle[(reason == _IN_WEAK_SINK) & in_sink]
        # A particle has the first of these fates that fits it.
        tests = {
            "arrived": left & in_sink[last],
            "passed": left & np.isin(particle[last], through),
            "elsewhere": left,
            "unreleased": dry & (ages[last] <= 0),
            "stranded": dry | no_exit,
        }
        fates = np.select(list(tests.values()), list(tests), "moving")
        arrived, in_doubt = fates == "arrived", np.isin(fates, ("moving", "stranded"))
        ends = _time_range(ages[last][arrived], ages[last][in_doubt], self.take, self.sinks is None)
        zone = np.zeros(self.source.model.size)
        for chosen, value in ((in_doubt, 0.5), (arrived, 1.0)):
            zone[cells[chosen[particle] & (cells >= 0)]] = value
        return np.concatenate([ends, [np.sum(fates == fate) for fate in FATES], zone])


def _outlets(source: Source) -> np.ndarray:
    """The cells that have a boundary other than recharge."""
    cells = [
        package.rows(EXCHANGE, period)["cell"]
        for package in source.packages
        if package.has_flows and package.file.model == source.files.name
        if package.file.kind != "RCH"
        for period in {0, *package.file.periods}
    ]
    return np.unique(np.concatenate([np.zeros(0, int), *cells]))


def _time_range(
    arrived: np.ndarray, in_doubt: np.ndarray, take: str, all_count: bool
) -> tuple[float, float]:
    """The least and the greatest that the min, max or mean (`take`) of the travel times may be.

    Args:
        arrived: The times of the particles that have arrived.
        in_doubt: The ages of those that may yet arrive, at any later time.
        all_count: Whether each of those will count; otherwise it may also end elsewhere.
    """
    known = float(getattr(arrived, take)()) if len(arrived) else np.inf
    if not len(in_doubt):
        return known, known
    highest = known if take == "min" else np.inf
    if all_count:
        return float(getattr(np.append(arrived, in_doubt), take)()), highest
    if take == "mean":  # It is least if just the youngest few arrive, and do so at once.
        sums = arrived.sum() + np.sort(in_doubt).cumsum()
        return min(known, (sums / (len(arrived) + 1 + np.arange(len(sums)))).min()), highest
    return (known if take == "max" and len(arrived) else min(known, in_doubt.min())), highest


class Concentration(Companion):
    """A GWT model's concentration in one `cell`, interpolated linearly to some `times`."""

    def __init__(self, source: Source, name_file: str, cell: int, times: np.ndarray) -> None:
        super().__init__(source, "concentration", name_file, len(times))
        self.cell, self.when, self.times = cell, times, times
        self.control = block("OPTIONS", [f"CONCENTRATION FILEOUT {self.output}"])
        self.control += block("PERIOD 1", ["SAVE CONCENTRATION ALL"])
        self._initial, grids = np.nan, {"": (source.layout, 0)}
        for name in _packages(source, name_file, "IC"):
            file = PackageInput("IC", "IC", source.files.stage.file(name), grids, ("", ""), "", 1)
            self._initial = np.nan if (start := file.array("strt")) is None else start[cell]

    def written(self, folder: Path) -> np.ndarray:
        """The concentrations `[times]` that a run left in `folder`; `DRY` while the cell is."""
        ends, values = outputs.in_cells(self.source, folder / self.output)
        if not len(ends):
            raise SolveError("MODFLOW wrote no concentrations")
        in_cell = np.where(np.abs(values[:, self.cell]) < _NO_VALUE, values[:, self.cell], np.nan)
        read = np.interp(self.when, np.append(0, ends), np.append(self._initial, in_cell))
        return np.where(np.isnan(read), DRY, read)
