"""Whether each kind of parameter does to a MODFLOW model what it says.

    python -m benchmarks.modflow_factors [FOLDER ...] [--programs MF6 ...] [--cache FOLDER]

Every simulation under the FOLDERs is tried, and our random models too. With all factors at 1, the
results must be MODFLOW's on the user's own files. With one at 2, they must be MODFLOW's with that
input doubled by flopy; an elevation is raised instead. A kind applies if that changes the results.

Two things are compared: the heads and the packages' flows that set the weights, whether the twin's
or MODFLOW's; and the heads, budget and concentrations of the model that a run exports. Each kind is
tried as one constant and, where it may vary, with a value for each entry and period.

A model is `caught` if the twin differs, and a run that asks for it finds that. The processor
time is limited by signals, which Windows lacks.
"""

import json
import re
import resource
import shutil
import signal
import subprocess
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import common, doubling, everything
from benchmarks.doubling import INPUTS, NO_VALUE, OFFSETS, RAISED, Results, UnusableError
from tests.groundwater.modflow.made import MODFLOW, basin, hillside, random_model
from tests.groundwater.modflow.made_changing import changing
from tests.groundwater.modflow.made_features import coupled_models, surface_water
from torchsmc import InputError, SolveError, load_problem
from torchsmc.groundwater.modflow.export import export
from torchsmc.groundwater.modflow.files.reading import Files, Source
from torchsmc.groundwater.modflow.gauge_checks import twin_differs
from torchsmc.groundwater.modflow.twin.readout import Gauge, Readout

VERDICTS = ("right", "refused", "caught", "wrong in silence", "crashed", "skipped")
#: Heads agree within this, in the model's unit; flows within this share of the largest of them;
#: and concentrations within this share of theirs.
_ALIKE = 1e-3
#: In a model at rest, flows of this size are left by rounding and by the closure.
_NO_FLOW = 1e-5
#: The noise of a head at which the twin must be within `_ALIKE` of MODFLOW.
_NOISE = 0.05
#: Our own work on one model may take so many times the limit on one run of MODFLOW.
_OUR_SHARE = 40
#: The kinds that may vary in time.
_IN_TIME = "recharge evapotranspiration pumping conductance streambed barrier stage inflow"
#: What a model's trial with all factors at 1 is listed under.
_ONE = "all at 1"
_TOO_SLOW = ("skipped", "too slow")
Verdict = tuple[str, str]


class TooSlow(BaseException):
    """A model has used up its time. No handler of ordinary errors catches this."""


@contextmanager
def limited(seconds: float) -> Iterator[None]:
    """Raise `TooSlow` once this process has worked for so many `seconds`."""

    def stop(*_: object) -> None:
        raise TooSlow

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def _gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest difference; infinite if the shapes differ, or only one of a pair has a value."""
    if ours.shape != theirs.shape:
        return np.inf
    known = np.abs(theirs) < NO_VALUE
    if (known != (np.abs(ours) < NO_VALUE)).any():
        return np.inf
    return float(np.abs(ours[known] - theirs[known]).max(initial=0))


def _largest(*arrays: np.ndarray) -> float:
    return max((np.abs(a).max(initial=0, where=np.abs(a) < NO_VALUE) for a in arrays), default=0)


def _at(results: Results, flows: np.ndarray) -> np.ndarray:
    """The `flows` of each time step, at the periods' ends."""
    return flows[results.times.searchsorted(results.ends * (1 - 1e-9)).clip(max=len(flows) - 1)]


def differences(ours: Results, theirs: Results) -> str:
    """In words, how two runs of MODFLOW differ by more than `_ALIKE`; empty if they do not."""
    gaps, scale = {"heads": _gap(ours.heads, theirs.heads)}, 1e-6 + _largest(*theirs.flows.values())
    for title, flows in theirs.flows.items():
        gaps[title] = _gap(ours.flows.get(title, 0 * flows), flows) / scale
    for name, values in theirs.others.items():
        gaps[name] = _gap(ours.others[name], values) / (1e-30 + _largest(values))
    return ", ".join([f"{name} {gap:.2g}" for name, gap in gaps.items() if gap > _ALIKE][:3])


class Reference:
    """MODFLOW's results for the user's files in `folder` and flopy's, in a folder `kept`."""

    def __init__(self, folder: Path, program: Path, kept: Path, seconds: float) -> None:
        self.folder, self.program, self.kept, self.seconds = folder, program, kept, seconds
        self.version = version_of(program)

    def run(self, folder: Path, tight: bool, first: bool = False) -> Results:
        """MODFLOW's results in a scratch `folder`. Little time is spent on a slow `first` run."""
        seconds = 1 + self.seconds * (5 if first else 5 * _OUR_SHARE)
        return doubling.results(self.program, folder, tight, seconds)

    def results(self, kind: str, tight: bool = False, unchanged: bool = False) -> Results:
        """The results with the input `kind` doubled, or only rewritten if `unchanged`."""
        name = f"{kind}{'-unchanged' * unchanged}"
        own = kind == _ONE and not tight
        stored = self.kept / f"{name}-{self.version}{'-tight' * tight}.npz"
        if not stored.exists():
            with tempfile.TemporaryDirectory() as scratch:
                shutil.copytree(self.folder, scratch, dirs_exist_ok=True)
                if kind != _ONE:
                    shutil.copytree(
                        self._rewritten(name, kind, unchanged), scratch, dirs_exist_ok=True
                    )
                before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
                ends, heads, times, flows, others = self.run(Path(scratch), tight, own)
            took = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
            named = flows | {f"={model}": values for model, values in others.items()}
            np.savez(stored, ends, heads, times, took, **named)  # type: ignore[arg-type]
        with np.load(stored) as file:
            ends, heads, times, took = (file[f"arr_{n}"] for n in range(4))
            if own and took > self.seconds:
                raise TooSlow
            flows = {title: file[title] for title in file if "(" in title}
            return Results(ends, heads, times, flows, {n[1:]: file[n] for n in file if n[0] == "="})

    def _rewritten(self, name: str, kind: str, unchanged: bool) -> Path:
        """A folder with the files that flopy changes."""
        if not (changed := self.kept / name).exists():
            with tempfile.TemporaryDirectory(dir=self.kept) as scratch:
                copy = Path(shutil.copytree(self.folder, Path(scratch, "copy")))
                doubling.double(copy, kind, unchanged)
                for path in filter(Path.is_file, list(copy.rglob("*"))):
                    own = self.folder / path.relative_to(copy)
                    if own.exists() and own.read_bytes() == path.read_bytes():
                        path.unlink()
                copy.rename(changed)
        return changed


@cache
def version_of(program: Path) -> str:
    """The version that a MODFLOW `program` says it has, such as 6.8.1."""
    said = subprocess.run([program, "--version"], capture_output=True, text=True, check=True)
    return re.findall(r"\d+\.\d+\.\d+", said.stdout)[0]


class Trial:
    """A problem on the `reference`'s model, with a parameter of each of the `kinds`."""

    def __init__(self, reference: Reference, kinds: list[str], in_time: bool, folder: Path) -> None:
        self.reference, self.folder, own = reference, folder, reference.results(_ONE)
        name = doubling.flow_model(reference.folder)
        layout = Source(Files(reference.folder, name)).layout
        node = np.argmax(np.abs(own.heads[-1]) < NO_VALUE)
        cell = [index + 1 for index in np.unravel_index(node, layout.shape)]
        rows = [[*layout.dimensions, "time", "head"], [*cell, own.ends[-1], own.heads[-1, node]]]
        (folder / "heads.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
        text = f"[modflow]\nsimulation = '{reference.folder}'\nmodel = '{name}'\nworkers = 1\n"
        text += f"executable = '{reference.program}'\n[prior]\nstd = 0.3\n"
        text += f"[heads]\nfile = 'heads.csv'\nnoise = {_NOISE}\n"
        for kind in kinds:
            text += f"[[parameters]]\nname = 'of_{kind}'\nof = '{kind}'\nstd = 0.1\n"
            text += f"by = 'entry'\nin_time = {own.ends[-1] or 1}\n" * in_time
        (folder / "site.toml").write_text(text)
        self.problem = load_problem(folder / "site.toml")
        model: Any = self.problem.model
        self.checked, self.layout = model.checked_twin, layout
        self.packages = {
            each.file.name: each.number
            for each in model.source.packages
            if each.has_flows and each.file.model == name
        }
        self.periods = np.unique(own.ends, return_index=True)[1]
        places = np.arange(len(layout.nodes) + len(self.packages))
        times, gauges = own.ends[self.periods], tuple(map(Gauge, self.packages.values()))
        readout = Readout(np.tile(places, len(times)), np.repeat(times, len(places)), gauges)
        self.exact = self.checked.exact(readout)
        self.flows = readout.only(readout.places >= len(layout.nodes))

    def values(self, kinds: list[str]) -> dict[str, torch.Tensor]:
        """A sample for each of the `kinds`, in which that alone is doubled."""
        prior: Any = self.problem.prior
        values = prior(torch.zeros(len(kinds), prior.dim, dtype=torch.float64))
        values = {name: each.clone() for name, each in values.items()}
        for sample, kind in enumerate(kinds):
            if kind != _ONE:
                values[f"of_{kind}"][sample] = RAISED if kind in OFFSETS else 2.0
            if kind == "k":  # The factors on K are a part of the field.
                values["u"][sample] += np.log(2)
        return values

    def _weights_differ(self, answers: np.ndarray, theirs: Results) -> str:
        """How the `answers` that would set a weight differ from MODFLOW's results, in words."""
        table, cells = answers.reshape(len(self.periods), -1), len(self.layout.nodes)
        gaps = {"heads": _gap(table[:, :cells], theirs.heads[self.periods][:, self.layout.nodes])}
        scale = _NO_FLOW / _ALIKE + _largest(*theirs.flows.values())
        for name, ours in zip(self.packages, table[:, cells:].T, strict=True):
            net = sum(
                (flows if title.endswith("_IN") else -flows)
                for title, flows in theirs.flows.items()
                if f"({name})" in title.upper()
            )
            gaps[name] = _gap(ours, _at(theirs, net + 0 * theirs.times)[self.periods]) / scale
        return ", ".join([f"{name} {gap:.2g}" for name, gap in gaps.items() if gap > _ALIKE][:3])

    def verdict(self, kind: str, answers: np.ndarray) -> Verdict:
        """Compare the sample of that `kind`, whose `answers` set its weight, with the reference.

        What differs is compared again with a tight closure, for the model's own may be to blame.
        """
        reference, values, folder = self.reference, self.values([kind]), self.folder / "modflow"
        export(folder, self.checked, values)
        weights = self._weights_differ(answers, reference.results(kind))
        try:
            files = differences(reference.run(folder, False), reference.results(kind))
        except UnusableError as error:
            return "caught", f"on our files, {error}"
        if files or weights:
            rewritten = reference.results(kind, unchanged=kind != _ONE)
            if differences(rewritten, reference.results(_ONE)):
                raise UnusableError("flopy changes the model by rewriting it")
            try:
                tight = reference.results(kind, tight=True)
                weights = weights and self._weights_differ(answers, tight)
                files = files and differences(reference.run(folder, True), tight)
            except UnusableError:
                pass
        if files:
            return "wrong in silence", f"the exported model: {files}"
        if not weights:
            return "right", ""
        if np.isnan(answers).all():
            return "caught", "the sample is counted as failed"
        if not self.checked.why_modflow and (
            self.checked.check(values, "after") > _ALIKE
            or twin_differs(self.checked, self.flows, of_levels=False)
        ):
            return "caught", f"the twin: {weights}"
        return (
            "wrong in silence",
            f"{'MODFLOW' if self.checked.why_modflow else 'the twin'}: {weights}",
        )


def _tried(reference: Reference, kinds: list[str], in_time: bool) -> Iterator[tuple[str, Verdict]]:
    """The verdict on each of the `kinds`, and on all at 1."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            trial = Trial(reference, kinds, in_time, Path(scratch))
        except (InputError, SolveError) as error:
            named = [kind for kind in kinds if re.search(rf"\bof_{kind}\b", str(error))]
            yield from ((kind, ("refused", str(error))) for kind in named or [_ONE, *kinds])
            if named:
                yield from _tried(reference, [k for k in kinds if k not in named], in_time)
            return
        answers = trial.exact(trial.values([_ONE, *kinds])).numpy()
        for kind, its_answers in zip([_ONE, *kinds], answers, strict=True):
            try:
                yield kind, trial.verdict(kind, its_answers)
            except UnusableError as error:
                yield kind, ("skipped", str(error))


def verdicts(reference: Reference) -> dict[str, Verdict]:
    """The verdict on each kind of parameter that applies to a model: the worst of its trials."""
    found, kinds = defaultdict[str, list[Verdict]](list), []
    own, types = reference.results(_ONE), doubling.package_types(reference.folder)
    for kind in (kind for kind in INPUTS if types & INPUTS[kind].keys()):
        try:
            kinds += [kind] * bool(differences(reference.results(kind), own))
        except UnusableError as error:
            found[kind].append(("skipped", str(error)))
    varying = [kind for kind in kinds if kind in _IN_TIME.split() and len(own.ends) > 1]
    for some, in_time in [(kinds, False), *[(varying, True)] * bool(varying)]:
        for kind, (verdict, why) in _tried(reference, some, in_time):
            found[kind].append((verdict, "in time, " * (in_time and bool(why)) + why))
    worst = ("wrong in silence", "caught", "refused", "right", "skipped")
    return {kind: min(each, key=lambda v: worst.index(v[0])) for kind, each in found.items()}


def judged(folder: Path, program: Path, kept: Path, options: Any) -> dict[str, Verdict]:
    """The `verdicts` on one model. Those that are `kept` count, unless they are asked for again."""
    kept.mkdir(parents=True, exist_ok=True)
    reference = Reference(folder.resolve(), program, kept, options.seconds)
    stored = kept / f"verdicts-{reference.version}.json"
    if stored.exists():
        seconds, found = json.loads(stored.read_text())
        has_longer = tuple(found[_ONE]) == _TOO_SLOW and seconds < options.seconds
        if not (has_longer or {verdict for verdict, _ in found.values()} & {*options.again}):
            return found
    try:
        with limited(_OUR_SHARE * options.seconds):
            found = verdicts(reference)
    except (TooSlow, subprocess.TimeoutExpired):
        found = {_ONE: _TOO_SLOW}
    except UnusableError as error:
        found = {_ONE: ("skipped", str(error))}
    except Exception as error:
        found = {_ONE: ("crashed", repr(error))}
    stored.write_text(json.dumps([options.seconds, found]))
    return found


def random_models(folder: Path, count: int) -> Path:
    """Write `count` random models into `folder`, and fewer of each other kind."""
    if not folder.exists():
        for make, many in (
            (random_model, count),
            (surface_water, count // 3),
            (changing, count // 3),
            (coupled_models, count // 6),
        ):
            for seed in range(many):
                make(folder / f"{make.__name__}-{seed}", seed)
        if count > 3:
            everything.build(folder / "everything")
            hillside(folder / "hillside", False), hillside(folder / "hillside-newton", True)
            basin(folder / "basin")
    return folder


def main() -> None:
    """Print every verdict but "right", and then the counts."""
    arguments = common.parser(__doc__)
    arguments.add_argument("folders", type=Path, nargs="*")
    arguments.add_argument(
        "--programs", type=lambda text: Path(text).resolve(), nargs="+", default=[MODFLOW]
    )
    arguments.add_argument("--random", type=int, default=24, help="the number of random models")
    arguments.add_argument("--seconds", type=float, default=1, help="for one run of MODFLOW")
    arguments.add_argument("--only", default="", help="a pattern in the models' paths")
    arguments.add_argument("--cache", type=Path, help="keeps the references and the verdicts")
    arguments.add_argument("--again", nargs="+", default=[], choices=VERDICTS, help="in the cache")
    options, rows = arguments.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        kept = options.cache or Path(scratch)
        ours = random_models(kept / "ours", 3 if options.quick else options.random)
        for root in [ours, *options.folders]:
            models = [path.parent for path in sorted(root.rglob("mfsim.nam"))]
            models = [
                m for m in models if re.search(options.only, str(m)) and doubling.flow_model(m)
            ]
            counts = {program: [Counter[str](), Counter[str]()] for program in options.programs}
            for model in models:
                name = Path(root.name, model.relative_to(root))
                found: dict[str, Verdict] = {}
                for program in options.programs:
                    if not found or tuple(found[_ONE]) != _TOO_SLOW:
                        found = judged(model, program, kept / "results" / name, options)
                    for kind, (verdict, why) in found.items():
                        counts[program][kind != _ONE][verdict] += 1
                        if verdict != "right":
                            print(
                                f"{name}, {version_of(program)}, {kind}: {verdict}: {why[:400]}",
                                flush=True,
                            )
            rows += [
                [root.name, version_of(program), factor, *(count[each] for each in VERDICTS)]
                for program, pair in counts.items()
                for factor, count in enumerate(pair, 1)
            ]
    common.table(["models", "MODFLOW", "factor", *VERDICTS], rows)


if __name__ == "__main__":
    main()
