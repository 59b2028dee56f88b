"""All that a problem file's answers depend on: its keys, and the content of the files they name."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchsmc._core.identity import checksum, mark
from torchsmc.groundwater.problem_file.loading import Document
from torchsmc.tables import workbooks
from torchsmc.tables.gis.layers import read_layer
from torchsmc.tables.gis.zones import LAYERS
from torchsmc.tables.reading import TableSource
from torchsmc.tables.text import read_bytes

#: The keys that say how a machine runs MODFLOW, and change no answer.
_OF_THE_MACHINE = ("executable", "workers", "timeout")
#: The sections that are answered from the samples, which do not depend on them.
_QUESTIONS = ("scenarios", "forecasts", "data_worth", "predict")
#: The keys whose text may be the name of a table, a GIS layer or an array of zones.
_FILE_KEYS = ("file", "join", "wells", "tests", "candidates", "outline", "zones")


def inputs_of(document: Document) -> dict[str, Any]:
    """The keys of a `document` that has been built, as they are typed, with a mark for each file.

    The mark stands in place of the file's name, so a file may be renamed or moved.
    """
    return _marked(document, json.loads(json.dumps(document.content, default=str)))


def of_the_samples(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `inputs` on which the samples depend.

    The CRS may be added afterwards, for the maps. If it moves a well, the predictions show that.
    """
    kept = {key: entry for key, entry in inputs.items() if key not in _QUESTIONS}
    domain = {key: entry for key, entry in inputs.get("domain", {}).items() if key != "crs"}
    return kept | {"domain": domain}


def _marked(document: Document, entry: Any) -> Any:
    if isinstance(entry, list):
        return [_marked(document, each) for each in entry]
    if not isinstance(entry, dict):
        return entry
    marked = {}
    for key, value in entry.items():
        text = value if isinstance(value, str) else ""
        if key == "simulation" and text in document.simulations:
            marked[key] = mark(document.simulations[text], f"the simulation in {text}")
        elif key in _FILE_KEYS and text in document.files:
            is_own = key in ("file", "candidates", "outline")
            sheet, layer = (entry.get(name) if is_own else None for name in ("sheet", "layer"))
            marked[key] = mark(checksum(*_content(document.files[text], sheet, layer)), text)
        elif key not in _OF_THE_MACHINE:
            marked[key] = _marked(document, value)
    return marked


def _content(
    path: Path, sheet: str | int | None, layer: str | None
) -> Iterator[bytes | str | np.ndarray]:
    """What a file says, without what a program changes by merely saving it again."""
    if path.suffix.lower() in LAYERS:
        found = read_layer(path, layer)
        yield repr([found.crs and found.crs.to_epsg(), *(each.wkb for each in found.shapes)])
        yield repr({name: column.tolist() for name, column in found.attributes.items()})
    elif workbooks.is_workbook(content := read_bytes(path)):
        for each in TableSource(path, sheet).sheets():
            yield repr([row.cells for row in each.rows])
    else:
        yield content if b"\0" in content else content.replace(b"\r\n", b"\n").rstrip()
