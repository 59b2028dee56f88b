"""A simulation, read from a private copy into the twin's model."""

import copy
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc._core.identity import checksum
from torchsmc.groundwater.modflow.files import properties
from torchsmc.groundwater.modflow.files.blocks import InputFile, number
from torchsmc.groundwater.modflow.files.grids import Layout, TooLargeError, layout_of
from torchsmc.groundwater.modflow.files.package_files import PackageInput
from torchsmc.groundwater.modflow.files.staging import NAME_FILE, Staging
from torchsmc.groundwater.modflow.twin.cells import Cells, Faces, stacked
from torchsmc.groundwater.modflow.twin.model import Nodes, Step, TwinModel
from torchsmc.groundwater.modflow.twin.packages.base import PackageContext, When, unknown_options
from torchsmc.groundwater.modflow.twin.terms import CellStorage, Term

#: The options of a model's name file and of TDIS that the twin has, or that change no head.
_OPTIONS = {
    "NAM": "LIST NEWTON NETCDF_MESH2D NETCDF_STRUCTURED",
    "TDIS": "TIME_UNITS START_DATE_TIME",
}
#: The kinds of package that give a model's grid.
_GRIDS = ("DIS", "DISV", "DISU")
#: A simulation with more time steps than this is refused.
_MAX_TIME_STEPS = 100_000


class Files:
    """The private copy of the simulation in `source`, and the flow model to calibrate in it.

    Attributes:
        name: The name of the model to calibrate, in lower case.
        models: The name file of that model, and then of each that exchanges water with it.
        exchanges: The file and the two models of each of those exchanges.
    """

    def __init__(self, source: Path, model: str | None = None) -> None:
        self.source, self._scratch = source, tempfile.TemporaryDirectory(prefix="torchsmc-")
        self.folder = Path(self._scratch.name, "model")
        self.stage = Staging(source, self.folder)
        self.simulation = self.stage.file(NAME_FILE)
        lines = [line for line in self.simulation.lines("MODELS") if len(line) > 2]
        flows = {name.lower(): file for kind, file, name, *_ in lines if kind.upper() == "GWF6"}
        if not flows:
            raise InputError(f"{source / NAME_FILE} names no flow model (GWF6).")
        if model is None and len(flows) > 1:
            raise InputError(
                f"{source / NAME_FILE} has the flow models {', '.join(flows)}. Choose the one to "
                f'calibrate, with model = "{min(flows)}" under [modflow].'
            )
        self.name = (model or min(flows)).lower()
        if self.name not in flows:
            raise InputError(
                f"{source} has no flow model {model!r}. {suggestion(self.name, flows)}"
            )
        lines = [line for line in self.simulation.lines("EXCHANGES") if len(line) > 3]
        joins = [
            (f, a.lower(), b.lower()) for kind, f, a, b, *_ in lines if kind.upper() == "GWF6-GWF6"
        ]
        names = [self.name]
        for name in names:
            names += {
                n: 0
                for _, *pair in joins
                if name in pair
                for n in pair
                if n in flows and n not in names
            }
        self.models = {name: self.stage.file(flows[name]) for name in names}
        self.exchanges = [(file, (a, b)) for file, a, b in joins if {a, b} <= set(names)]

    def listed(self, model: str) -> Iterator[tuple[str, str, str]]:
        """Each of a model's packages: its kind, its name and its file."""
        seen = Counter[str]()
        for kind, file, *name in (
            line for line in self.models[model].lines("PACKAGES") if len(line) > 1
        ):
            seen[kind := kind.upper().removesuffix("6")] += 1
            yield kind, name[0].upper() if name else f"{kind}-{seen[kind]}", file

    def add_package(self, kind: str, name: str, text: str) -> None:
        """Add a package with that `text` to the model to calibrate, in the private copy."""
        named, file = self.models[self.name], f"torchsmc-{name.lower()}.txt"
        (self.folder / file).write_text(text, "utf-8")
        changes = named.changed_options("PACKAGES", {}, [f"{kind} {file} {name}"])
        (self.folder / named.name).write_text(named.replaced(changes), "utf-8")
        self.models[self.name] = self.stage.file(named.name)

    @cached_property
    def checksum(self) -> str:
        """A checksum of all the simulation's input files, as eight hexadecimal digits."""
        total = 0
        for name in self.stage.names.values():
            total = checksum((self.folder / name).read_bytes(), start=total)
        return f"{total:08x}"


class Source:
    """A simulation as it was read from its `files`, with the twin's `model` of it.

    Attributes:
        layout: The grid of the model to calibrate.
        inputs, packages: The files of all the models' packages, and the twin's package for each.
        lacking: The packages and options that the twin does not have.
        whens: The time steps.
        start: The date on which they begin, as it is written; empty if that is not stated.
        shortened: Whether `whens` has only the first of the files' time steps.
    """

    shortened = False

    def __init__(self, files: Files) -> None:
        self.files = files
        try:
            self._read()
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, OSError) as error:
            said = str(error).replace(str(files.folder), str(files.source))[:300]
            raise InputError(
                f"The model in {files.source} cannot be read ({type(error).__name__}: {said}). "
                "MODFLOW's own run may say where it is incomplete."
            ) from error

    def _read(self) -> None:
        files = self.files
        self.timing = files.stage.file(files.simulation.options("TIMING")["TDIS6"][0])
        self.whens, lengths = _steps(self.timing)
        self.start = " ".join(self.timing.options().get("START_DATE_TIME", ()))
        self.inputs, grids = self._inputs()
        self.layout, context = grids[files.name][0], self._context(grids)
        self.packages = context.packages
        for file in self.inputs:
            self.packages.append(file.twin(file, context))
        steady, others = self._steady(files.name), map(self._steady, files.models)
        newton = {"NEWTON" in model.options() for model in files.models.values()}
        options = [("TDIS", self.timing), *(("NAM", model) for model in files.models.values())]
        lacks = [unknown_options(kind, file.options(), _OPTIONS[kind]) for kind, file in options]
        lacks += [package.lacking() for package in self.packages]
        lacks += [["NEWTON in only some of the models"] * (len(newton) > 1)]
        lacks += [["steady periods in only some of the models"] * any(s != steady for s in others)]
        self.lacking = list(dict.fromkeys(text for texts in lacks for text in texts))

        count, claimed = len(context.cells.top), np.zeros(len(context.faces.ends), bool)
        storage = CellStorage(*np.zeros((2, count)), *np.zeros((2, count), bool))
        for package in self.packages:
            package.add_storage(storage)
            claimed[package.claimed()] = True
        stresses, steps = list[list[Term]](), list[Step]()
        for when, length, terms in zip(self.whens, lengths, self._terms(), strict=True):
            stresses += [] if stresses and terms == stresses[-1] else [terms]
            if not (steady[when.period] or length > 0):
                raise InputError(f"Period {when.period + 1} is transient, and has no length.")
            steps.append(
                Step(when.end, length, steady[when.period], len(stresses) - 1, when.period)
            )
        self.model = TwinModel(
            context.cells,
            len(self.layout.nodes),
            context.faces,
            context.formulations,
            context.newton,
            claimed,
            context.nodes,
            storage,
            stresses,
            steps,
            self.layout.positions() if len(grids) == 1 else None,
        )

    def _inputs(self) -> tuple[list[PackageInput], dict[str, tuple[Layout, int]]]:
        """The packages' files; and each model's layout, with the number of its first cell."""
        files, inputs, grids = self.files, [], dict[str, tuple[Layout, int]]()
        count = self.whens[-1].period + 1
        for model in files.models:
            for kind, name, file in files.listed(model):
                inputs.append(
                    PackageInput(
                        kind, name, files.stage.file(file), grids, (model, model), model, count
                    )
                )
            by_kind = {each.kind: each for each in inputs if each.model == model}
            for needed in (_GRIDS, ("NPF",), ("IC",)):
                if not by_kind.keys() & needed:
                    raise InputError(f"The model in {files.source} has no {needed[0]} package.")
            grid = next(by_kind[kind] for kind in _GRIDS if kind in by_kind)
            first = sum(len(layout.nodes) for layout, _ in grids.values())
            grids[model] = (layout_of(grid.kind, grid.file), first)
        for name, pair in files.exchanges:
            exchange = files.stage.file(name)
            parts = {
                key[:3]: files.stage.file(words[1])
                for key, words in exchange.options().items()
                if key in ("GNC6", "MVR6")
            }
            inputs += [
                PackageInput(k, k, f, grids, pair, "", count)
                for k, f in {"GWF-GWF": exchange, **parts}.items()
            ]
        return inputs, grids

    def until(self, periods: int) -> "Source":
        """A copy of this source that ends after the first `periods` stress periods."""
        early, whens = copy.copy(self), [when for when in self.whens if when.period < periods]
        early.whens, early.shortened = whens, len(whens) < len(self.whens)
        early.model = replace(self.model, steps=self.model.steps[: len(whens)])
        return early

    def single(self, *kinds: str, model: str | None = None) -> PackageInput | None:
        """A package of one of the `kinds` in a `model`, by default the calibrated one; or None."""
        of_model = (each for each in self.inputs if each.model == (model or self.files.name))
        return next((each for each in of_model if each.kind in kinds), None)

    @property
    def grid(self) -> PackageInput:
        """The DIS, DISV or DISU of the model to calibrate."""
        package = self.single(*_GRIDS)
        assert package is not None
        return package

    def _context(self, grids: dict[str, tuple[Layout, int]]) -> PackageContext:
        """The cells, faces and formulations of all the models and exchanges, joined into one."""
        newton = "NEWTON" in self.files.models[self.files.name].options()
        cells, faces, formulations, angles = [], [], [], []
        for model, (layout, first) in grids.items():
            npf, ic = (self.single(kind, model=model) for kind in ("NPF", "IC"))
            assert npf is not None and ic is not None
            cells.append(properties.cells_of(layout, npf, ic))
            angles.append(properties.ellipsoid_angles_of(layout, npf))
            joined = layout.connections._replace(ends=layout.connections.ends + first)
            faces.append(joined)
            formulations.append(properties.formulation_of(newton, npf.options))
        every = Cells(*stacked(cells))
        for exchange in (each for each in self.inputs if each.kind == "GWF-GWF"):
            faces.append(properties.connections_of(exchange, every))
            formulations.append(
                properties.formulation_of("NEWTON" in exchange.options, exchange.options)
            )
        parts = [
            properties.faces_of(each, every, np.concatenate(angles), n)
            for n, each in enumerate(faces)
        ]
        firsts = {model: first for model, (_, first) in grids.items()}
        return PackageContext(
            every, Faces(*stacked(parts)), formulations, newton, firsts, Nodes(every)
        )

    def _steady(self, model: str) -> list[bool]:
        """Whether each period is steady. With STO, they are transient until one says otherwise."""
        sto = self.single("STO", model=model)
        steady = [sto is None]
        for period in range(self.whens[-1].period + 1):
            lines = sto.blocks[period].lines() if sto and period in sto.blocks else []
            if lines and lines[0][0].upper() not in ("STEADY-STATE", "TRANSIENT"):
                raise InputError(
                    f"Period {period + 1} of STO is neither STEADY-STATE nor TRANSIENT."
                )
            steady.append(lines[0][0].upper() != "TRANSIENT" if lines else steady[-1])
        return steady[1:]

    def _terms(self) -> Iterator[list[Term]]:
        """All the packages' terms in each time step. An unchanged package keeps its `Term`s."""
        held: dict[int, list[Term]] = {}
        for when in self.whens:
            for n, package in enumerate(self.packages):
                if (
                    n not in held
                    or package.varies
                    or (when.first and when.period in package.file.periods)
                ):
                    held[n] = package.terms(when)
            yield [term for terms in held.values() for term in terms]


def _steps(timing: InputFile) -> tuple[list[When], list[float]]:
    """The time steps that a TDIS file gives, and their lengths."""
    count = int(timing.options("DIMENSIONS").get("NPER", ["1"])[0])
    periods = [list(map(number, line[:3])) for line in timing.lines("PERIODDATA")][:count]
    if len(periods) < count or not all(steps >= 1 and growth > 0 for _, steps, growth in periods):
        raise InputError(f"{timing.name} must give {count} periods, each with at least one step.")
    if (total := sum(period[1] for period in periods)) > _MAX_TIME_STEPS:
        raise TooLargeError(
            f"{timing.name} has {total:,.0f} time steps (NSTP), and the limit is "
            f"{_MAX_TIME_STEPS:,}."
        )
    whens, lengths, time = [], list[float](), 0.0
    for period, (length, steps, growth) in enumerate(periods):
        shares = growth ** np.arange(int(steps))
        lengths += (step_lengths := length * shares / shares.sum()).tolist()
        ends = (time + step_lengths.cumsum()).tolist()
        whens += [
            When(period, *span, not n)
            for n, span in enumerate(zip([time, *ends], ends, strict=False))
        ]
        time += length
    return whens, lengths
