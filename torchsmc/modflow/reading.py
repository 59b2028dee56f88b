"""A simulation, read with flopy from a private copy."""

import contextlib
import io
import tempfile
import warnings
import zlib
from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.flow.layered.model import Model, Step
from torchsmc.flow.layered.packages import PACKAGES
from torchsmc.flow.layered.packages.base import Package, unknown_options
from torchsmc.modflow import properties
from torchsmc.modflow.grids import layout_of
from torchsmc.modflow.package_files import PackageInput
from torchsmc.modflow.staging import NAME_FILE, Stage

#: The options of the model's name file and of TDIS that the twin has, or that change no head.
_OPTIONS = {
    "NAM": "LIST NEWTON NETCDF_MESH2D NETCDF_STRUCTURED",
    "TDIS": "TIME_UNITS START_DATE_TIME",
}


def flopy() -> Any:
    """The library of the extra `modflow`."""
    try:
        import flopy
    except ImportError as error:
        raise ImportError(
            "A MODFLOW model needs the extra 'modflow'. In torchsmc's folder, run: pip install "
            '".[modflow]"'
        ) from error
    return flopy


class Files:
    """The private copy of the simulation in `source`, and the files of one flow model in it.

    Attributes:
        listed: Each package's kind, name and file.
        coupled: Whether other flow models exchange water with it.
    """

    def __init__(self, source: Path, model: str | None = None) -> None:
        self.source, self._scratch = source, tempfile.TemporaryDirectory(prefix="torchsmc-")
        self.folder = Path(self._scratch.name, "model")
        self.stage = Stage(source, self.folder)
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
        self.model, self.listed, seen = self.stage.file(flows[self.name]), [], Counter[str]()
        for kind, file, *name in (line for line in self.model.lines("PACKAGES") if len(line) > 1):
            seen[kind := kind.upper().removesuffix("6")] += 1
            self.listed.append((kind, name[0].upper() if name else f"{kind}-{seen[kind]}", file))
        self.coupled = len(flows) > 1 and bool(self.simulation.lines("EXCHANGES"))

    @cached_property
    def checksum(self) -> str:
        """Of all the input."""
        total = 0
        for name in self.stage.names.values():
            total = zlib.crc32((self.folder / name).read_bytes(), total)
        return f"{total:08x}"


class Source:
    """What the files say.

    Attributes:
        packages: Their files, in the order of the model's own.
        arrays: Those of NPF and IC, for every node.
        lacking: The packages and options that the twin does not have.
        periods: Those at which the stresses change.
    """

    def __init__(self, files: Files) -> None:
        self.files, library = files, flopy()
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            try:
                self._read(library)
            except (InputError, MemoryError):
                raise
            except Exception as error:  # flopy raises every kind.
                said = " ".join(str(error).replace(str(files.folder), str(files.source)).split())
                raise InputError(
                    f"The model in {files.source} cannot be read: {said[:600]}"
                ) from error

    def _read(self, library: Any) -> None:
        files = self.files
        others = [
            kind.lower() for kind, each in PACKAGES.items() if each.parsed and not each.columns
        ]
        loaded = library.mf6.MFSimulation.load(
            sim_ws=files.folder, verbosity_level=0, load_only=others, verify_data=False
        )
        model = loaded.get_model(files.name)
        for kind, name, file in files.listed:
            if PACKAGES.get(kind, Package).columns:
                # flopy does not see by itself that a package has grid arrays.
                gridded = "READARRAYGRID" in files.stage.file(file).options()
                model.load_package(kind.lower() + "g" * gridded, file, name.lower(), True, None)
        parsed = {Path(each.get_file_path()).resolve(): each for each in model.packagelist}
        by_name = {
            name: parsed.get((files.folder / file).resolve()) for _, name, file in files.listed
        }
        single = {
            kind.replace("DISV", "DIS").replace("DISU", "DIS"): n for kind, n, _ in files.listed
        }
        if missing := [kind for kind in ("DIS", "NPF", "IC") if kind not in single]:
            raise InputError(f"The model in {files.source} has no {missing[0]} package.")
        self.layout = layout = layout_of(by_name[single["DIS"]])
        self.packages = [
            PackageInput(kind, name, files.stage.file(file), by_name[name], layout)
            for kind, name, file in files.listed
        ]
        self.grid, self.npf, ic, self.sto = (
            next((p for p in self.packages if p.name == single.get(kind)), None)
            for kind in ("DIS", "NPF", "IC", "STO")
        )
        self.timing = files.stage.file(files.simulation.options("TIMING")["TDIS6"][0])
        assert self.npf and ic
        self.arrays, npf = self.npf.arrays | ic.arrays, self.npf.options
        cells = properties.cells_of(layout, self.arrays, npf)
        packages = [each.twin(each, cells) for each in self.packages]
        options = {"NAM": files.model.options(), "TDIS": self.timing.options()}
        lacks = [unknown_options(kind, options[kind], known) for kind, known in _OPTIONS.items()]
        lacks += [*(each.lacking() for each in packages), ["GWF-GWF exchanges"] * files.coupled]
        self.lacking = list(dict.fromkeys(text for texts in lacks for text in texts))
        self.periods = sorted({0, *(period for each in self.packages for period in each.periods)})
        self.model = Model(
            cells,
            properties.faces_of(layout, self.arrays, npf),
            properties.formulation_of("NEWTON" in options["NAM"], npf),
            packages,
            [[each.boundaries(period) for each in packages] for period in self.periods],
            self._steps(loaded.tdis.perioddata.array),
        )

    def _steps(self, periods: Any) -> list[Step]:
        """With STO, periods are transient until one says otherwise."""
        blocks = self.sto.file.blocks("PERIOD") if self.sto else []
        said = {b.number - 1: line[0].upper() != "TRANSIENT" for b in blocks for line in b.lines()}
        steps, steady, time = [], self.sto is None, 0.0
        for period, (length, count, growth) in enumerate(periods.tolist()):
            steady, shares = said.get(period, steady), float(growth) ** np.arange(count)
            which = int(np.searchsorted(self.periods, period, "right")) - 1
            lengths = length * shares / shares.sum()
            ends = zip((time + lengths.cumsum()).tolist(), lengths.tolist(), strict=True)
            steps += [Step(end, duration, steady, which) for end, duration in ends]
            time += length
        return steps
