"""Writing is the identity: with every factor at 1, our files must give the user's own results.

MODFLOW runs the user's files, and the files that are written for the model's own K with every
factor at 1 and no bounds. The heads, flows and concentrations of all the models are compared.
"""

import shutil
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsmc._core.errors import InputError, SolveError
from torchsmc.groundwater.modflow.files.blocks import block, set_options
from torchsmc.groundwater.modflow.files.inputs import write_sample
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.files.records import records
from torchsmc.groundwater.modflow.files.staging import NAME_FILE
from torchsmc.groundwater.modflow.program import Program, RefusalError, run
from torchsmc.groundwater.modflow.twin.model import Adjustment
from torchsmc.groundwater.modflow.twin.packages.features import FeaturePackage

#: What each kind of model solves for.
_SOLVED = {"GWF6": "HEAD", "GWT6": "CONCENTRATION", "GWE6": "TEMPERATURE"}
#: A head or a concentration may differ by this share of its range over the model and the run.
_RANGE_SHARE = 1e-5
#: A package's flows may differ by this share of its largest.
_FLOW_SHARE = 1e-4
#: Rounding may add this share of the largest head, or of the largest flow of any package.
_ROUNDING_SHARE = 1e-7
#: If a model has no solution at a tighter closure, its solver may add so many such tolerances.
_LOOSE_TOLERANCES = 100
#: Beyond so many cells times time steps, only periods' ends are compared, and flows at fewer.
_MAX_COMPARED = 2_000_000
#: MODFLOW marks dry and inactive cells by numbers beyond this.
_MARK = 1e29


class _Run(NamedTuple):
    """A run's `folder`, the `error` that it ended with, and the files that were `rewritten`."""

    folder: Path
    error: SolveError | None
    rewritten: list[str]


class _Gap(NamedTuple):
    """A difference of two runs, as a multiple of its tolerance and in `words`."""

    tolerances: float = 0.0
    words: str = ""


class WritingCheck:
    """Checks the files that a `program` writes for `theta`, the θ that changes nothing.

    A failure raises `InputError`, which names the quantity that differs and the file at fault.
    """

    def __init__(self, program: Program, theta: np.ndarray) -> None:
        self.program, self.theta = program, theta
        model = program.model
        free = {target: _without_bounds(each) for target, each in model.adjustments.items()}
        self._model = replace(model, adjustments=free, cell_bounds={})
        self._outcomes: dict[Program, SolveError | None] = {}

    def require(self) -> None:
        """Refuse to go on unless the files pass in every period, as MODFLOW's answers need."""
        if cause := self.check(self.program):
            raise InputError(
                f"MODFLOW itself is needed, so it must run the model as it stands; but {cause}"
            )

    def check(self, program: Program) -> SolveError | None:
        """Check the periods that a `program` runs; or return why the user's own files do not run.

        If it runs only the first periods, MODFLOW still reads the input of all the others.
        """
        if program not in self._outcomes:
            self._outcomes[program] = self._compare(program)
            if program.source.shortened:
                self._validate()
        return self._outcomes[program]

    def _compare(self, program: Program) -> SolveError | None:
        """Compare the two runs. A difference that a tighter closure removes is the solver's."""
        with self._run(program, False) as own:
            if isinstance(own.error, RefusalError):
                raise InputError(str(own.error))
            heads = _heads(program.source, own.folder)
            if heads is None:
                return own.error or SolveError("MODFLOW wrote too few heads")
            with self._run(program, True) as ours:
                gap = _gap(own, ours)
            if gap.tolerances <= 1:
                return None
            if np.isfinite(gap.tolerances):
                closure = heads / 100
                with (
                    self._run(program, False, closure) as a,
                    self._run(program, True, closure) as b,
                ):
                    solved = a.error is None and b.error is None
                    if (
                        _gap(a, b).tolerances <= 1
                        if solved
                        else gap.tolerances <= _LOOSE_TOLERANCES
                    ):
                        return None
            raise _failure(gap.words, self._at_fault(program, own, ours.rewritten))

    def _at_fault(self, program: Program, own: _Run, rewritten: list[str]) -> list[str]:
        """Those of the `rewritten` files that by themselves change the results of the `own` run."""
        faulty = []
        for name in rewritten:
            with self._run(program, True, kept=set(rewritten) - {name}) as alone:
                faulty += [name] if _gap(own, alone).tolerances > 1 else []
        return faulty or rewritten

    @contextmanager
    def _run(
        self, program: Program, written: bool, closure: float = 0.0, kept: Collection[str] = ()
    ) -> Iterator[_Run]:
        """Run the user's files, or else ours if `written`, but for those that are `kept`."""
        source, folder, error = program.source, program.new_folder(closure), None
        rewritten = write_sample(source, self._model, folder, self.theta) if written else []
        for name in kept:
            shutil.copyfile(source.files.folder / name, folder / name)
        _ask(source, folder)
        try:
            program.run_in(folder)
        except SolveError as failure:
            error = failure
        yield _Run(folder, error, rewritten)
        shutil.rmtree(folder, ignore_errors=True)

    def _validate(self) -> None:
        """Have MODFLOW read our files to the simulation's end, without solving anything."""
        program, folder = self.program, self.program.new_folder()
        source = program.source
        read = partial(
            run, program.executable, files=source.files, arguments=("--mode", "validate")
        )
        rewritten = write_sample(source, self._model, folder, self.theta)
        try:
            read(folder)
        except SolveError as error:
            try:
                read(program.new_folder())
            except SolveError as own:
                raise InputError(str(own)) from own
            raise _failure(str(error), rewritten) from error
        shutil.rmtree(folder, ignore_errors=True)


def _without_bounds(adjustment: Adjustment) -> Adjustment:
    """The `adjustment` with no bounds, for those may move the model's own values on purpose."""

    def bounds(period: int, end: float) -> tuple[np.ndarray, np.ndarray]:
        infinite = np.full(adjustment.places(period).shape[1], np.inf)
        return -infinite, infinite

    return adjustment._replace(bounds=bounds)


def _failure(words: str, names: list[str]) -> InputError:
    """The error for files with those `names` that change the results, as the `words` say."""
    return InputError(
        f"With every factor at 1, the files that are written do not give the model's own results: "
        f"{words.rstrip('.')}. The cause is in how {' or '.join(names)} is read or rewritten, "
        "which is a fault of torchsmc. Please report it. Meanwhile, save that file anew with "
        "flopy, or leave out the parameters that act on it."
    )


def _output(model: str, suffix: str) -> str:
    """The name of the file with a `model`'s heads or concentrations, or its flows for `.cbc`."""
    return f"torchsmc-check-{model.lower().encode().hex()}{suffix}"


def _ask(source: Source, folder: Path) -> None:
    """Have every model in `folder` save its results, whether or not each step converges."""
    size, periods = len(source.model.cells.top), source.whens[-1].period + 1
    steps = "ALL" if size * len(source.whens) <= _MAX_COMPARED else "LAST"
    stride = -(-size * periods // _MAX_COMPARED)
    set_options(folder, NAME_FILE, "OPTIONS", {"CONTINUE": ""})
    lines = (line[:3] for line in source.files.simulation.lines("MODELS") if len(line) > 2)
    for kind, name_file, model in lines:
        if solved := _SOLVED.get(kind.upper()):
            flows = solved == "HEAD"
            saved = [f"{solved} FILEOUT {_output(model, '.bin')}"]
            text = block("OPTIONS", saved + [f"BUDGET FILEOUT {_output(model, '.cbc')}"] * flows)
            for period in range(periods if stride > 1 else 1):
                budget = [f"SAVE BUDGET {steps}"] * (flows and period % stride == 0)
                text += block(f"PERIOD {period + 1}", [f"SAVE {solved} {steps}", *budget])
            (folder / _output(model, ".oc")).write_text(text, "ascii")
            set_options(folder, name_file, "PACKAGES", {"OC6": _output(model, ".oc")})
            set_options(folder, name_file, "OPTIONS", {"SAVE_FLOWS": ""} if flows else {})
    for file, package in zip(source.inputs, source.packages, strict=True):
        if isinstance(package, FeaturePackage):
            budget_file = _output(file.model, f"-{package.number}.cbc")
            set_options(folder, file.file.name, "OPTIONS", {"BUDGET": f"FILEOUT {budget_file}"})


def _heads(source: Source, folder: Path) -> float | None:
    """The tolerance of the heads that a run left in `folder`; None if it stopped before the end."""
    extent, time = _Extent(), -np.inf
    for record in records(folder / _output(source.files.name, ".bin")):
        extent, time = extent.including(record.values), record.time
    return extent.tolerance if np.isclose(time, source.whens[-1].end) else None


class _Extent(NamedTuple):
    """The least and the greatest of some values, without MODFLOW's marks."""

    low: float = np.inf
    high: float = -np.inf

    def including(self, values: np.ndarray) -> "_Extent":
        """The extent once it also covers those `values`."""
        real = values[np.abs(values) < _MARK]
        return _Extent(real.min(initial=self.low), real.max(initial=self.high))

    @property
    def largest(self) -> float:
        """The largest of the values' magnitudes, or 0 if there are none."""
        return max(-self.low, self.high, 0.0)

    @property
    def tolerance(self) -> float:
        """The difference that is allowed in heads or concentrations with this extent."""
        return _RANGE_SHARE * max(self.high - self.low, 0.0) + _ROUNDING_SHARE * self.largest


def _gap(own: _Run, ours: _Run) -> _Gap:
    """The largest difference of the results of `ours` from those of the user's `own` files."""
    if isinstance(ours.error, RefusalError):
        return _Gap(np.inf, str(ours.error))
    paths = sorted(path for path in own.folder.glob("torchsmc-check-*") if path.suffix != ".oc")
    gaps = [_gap_in(path, ours.folder / path.name) for path in paths]
    worst = max(gaps, key=lambda gap: gap.tolerances, default=_Gap())
    failed = ours.error and not own.error and np.isinf(worst.tolerances)
    return worst._replace(words=str(ours.error)) if failed else worst


def _gap_in(own: Path, ours: Path) -> _Gap:
    """The largest difference between two of MODFLOW's binary files."""
    extents, largest = defaultdict[str, _Extent](_Extent), dict[str, tuple[float, float]]()
    flows = set()
    for one, other in zip_longest(records(own), records(ours)):
        if not (one and other and one.quantity == other.quantity):
            return _Gap(np.inf, f"the results end at the time {(one or other).time:g}")
        if len(one.values) != len(other.values):
            return _Gap(np.inf, f"the {one.quantity} has other rows at the time {one.time:g}")
        apart = np.nan_to_num(np.abs(one.values - other.values), nan=np.inf)
        apart = apart.max(initial=0, where=~(np.isnan(one.values) & np.isnan(other.values)))
        extents[one.quantity] = extents[one.quantity].including(one.values)
        largest[one.quantity] = max(largest.get(one.quantity, (0, 0)), (apart, one.time))
        flows |= {one.quantity} if one.is_flow else set()
    rounding = _ROUNDING_SHARE * max((extents[name].largest for name in flows), default=0)
    gaps = [_Gap()]
    for name, (apart, time) in largest.items():
        extent = extents[name]
        tolerance = _FLOW_SHARE * extent.largest + rounding if name in flows else extent.tolerance
        words = f"the {name} differs by {apart:.3g}" if apart < _MARK else "other cells are dry"
        gaps.append(
            _Gap(min(apart, _MARK) / max(tolerance, 1e-30), f"{words} at the time {time:g}")
        )
    return max(gaps)
