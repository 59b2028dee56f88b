"""A number for each cell of a model, from a text array, an `.npy` file or an ESRI ASCII grid."""

import math
import re
from pathlib import Path

import numpy as np

from torchsmc._core.errors import InputError
from torchsmc.tables.gis.coordinates import Plane, projected
from torchsmc.tables.numbers import is_missing, to_number
from torchsmc.tables.text import decode, read_bytes

#: A line above an ESRI grid's numbers.
_HEADER = re.compile(
    r"(?i)\W*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\b[\s,;=\"']*(.*)"
)
#: A comment begins with a sharp, unless that begins a spreadsheet's error, as in #N/A or #REF!.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_WORD = re.compile(r"""[^\s,;|"']+""")
Lines = list[list[float]]


def read_array(
    path: Path, shape: tuple[int, ...], plane: Plane, centres: np.ndarray | None
) -> np.ndarray:
    """The file's number for each node of a grid of that `shape`, in one row; NaN for none.

    One layer's array serves all layers. An ESRI grid is read at the `centres` of the model's
    columns, which are in the `plane`.
    """
    if path.suffix.lower() == ".npy":
        return np.resize(_from_npy(path, shape), math.prod(shape))
    header, texts = dict[str, str](), []
    for line in decode(read_bytes(path), path)[0].splitlines():
        if entry := _HEADER.match(text := _COMMENT.split(line)[0]):
            header[entry[1].lower()] = entry[2].strip(" \t,;\"'")
        elif text.strip(" ") and not text.lower().startswith("sep="):
            texts.append(text)
    if header:
        numbers = _from_grid(path, header, texts, shape, plane, centres)
    else:
        numbers = _in_rows(path, _lines(path, texts, shape), shape)
    return np.resize(numbers, math.prod(shape))


def _counted(path: Path, count: int, shape: tuple[int, ...]) -> None:
    """Raise `InputError` unless there are `count` cells in one layer, or in all."""
    plan, size = shape[1:] or shape, math.prod(shape)
    if count not in (math.prod(plan), size):
        raise InputError(
            f"{path} has {count:,} numbers. The model has {' × '.join(map(str, plan))} cells in a "
            f"layer, and {size:,} in all."
        )


def _from_npy(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """An array whose axes are the model's, or are those with neighbouring ones joined."""
    read_bytes(path)
    try:
        numbers = np.load(path, allow_pickle=False).astype(float)
    except (ValueError, EOFError, AttributeError) as error:
        raise InputError(f"{path} is not an array of numbers: {error}") from error
    _counted(path, numbers.size, shape)
    ours, theirs = ({1, *np.cumprod(each[::-1]).tolist()} for each in (shape, numbers.shape))
    if not theirs <= ours:
        raise InputError(
            f"{path} has the shape {numbers.shape}, and the model's arrays have {shape}. "
            "Transpose it."
        )
    return numbers


def _cells(texts: list[str], width: int) -> list[list[str]]:
    """The words of each line. Blank ones are kept if that gives each line the model's `width`.

    A comma separates words, unless something else does and no word has more than a decimal comma.
    """
    parted = [re.findall(r"""[^\s;|"']+""", text) for text in texts]
    words = [word for line in parted for word in line if word.strip(",")]
    decimal = any(sum(word != "," for word in line) > 1 for line in parted) and not any(
        re.search(r"^,|,.*,|,$", word) for word in words if word[-1:].isdigit() or word[0].isdigit()
    )
    for mark in ";\t" if decimal else ";\t,":
        fields = [[word.strip(" \"'") for word in text.split(mark)] for text in texts]
        if width > 1 and all(len(line) == width for line in fields):
            return fields
    if decimal:
        return [[word.strip(",") for word in line if word.strip(",")] for line in parted]
    return [_WORD.findall(text) for text in texts]


def _lines(path: Path, texts: list[str], shape: tuple[int, ...]) -> Lines:
    """The numbers in each line below any titles. Fortran's 12*3 is twelve threes."""
    titles = next((n for n, text in enumerate(texts) if not _is_title(text)), 0)
    cells, lines = _cells(texts[titles:], shape[-1]), []
    if len(cells) * shape[-1] not in (math.prod(shape[1:]), math.prod(shape)):
        cells = [words for words in cells if any(words)]  # The blank rows only part the others.
    for words in cells:
        lines.append(line := list[float]())
        for count, _, word in (word.rpartition("*") for word in words):
            number = math.nan if is_missing(word) else to_number(word.replace(",", "."), ".")
            if number is None or not (count or "1").isdecimal():
                raise InputError(
                    f"{path} must hold only whole numbers, as a MODFLOW array does; or be a GIS "
                    f"layer. It has {word[:40]!r}."
                )
            line += [number] * min(int(count[:12] or 1), math.prod(shape) + 1)
    return [line for line in lines if line]


def _is_title(text: str) -> bool:
    """Whether a line begins with a word, and has no more numbers than words."""
    worded = [word[0].isalpha() and not is_missing(word) for word in _WORD.findall(text)]
    return bool(worded) and worded[0] and 2 * sum(worded) >= len(worded)


def _in_rows(path: Path, lines: Lines, shape: tuple[int, ...]) -> np.ndarray:
    """The numbers of the `lines` in MODFLOW's order, unless their layout speaks against that."""
    widths, (*rows, columns) = [len(line) for line in lines], shape[1:] or shape
    _counted(path, sum(widths), shape)
    breaks, width = np.cumsum(widths), widths[0] if len(set(widths)) == 1 else 0
    cells = math.prod(shape[1:] or shape)

    def breaks_every(count: int) -> bool:
        return bool(np.isin(np.arange(count, breaks[-1], count), breaks).all())

    if width not in (0, 1, columns) and len(lines) == cells:
        raise InputError(
            f"{path} has a line of {width} numbers for each of a layer's cells, as a table has. "
            "Keep only the zones, in MODFLOW's order, with one layer below the other."
        )
    if rows and 1 not in (rows[0], columns) and rows[0] != columns:
        if width == rows[0] or (breaks_every(rows[0]) and not breaks_every(columns)):
            raise InputError(
                f"{path} has the model's rows as its columns. Transpose it, so that each of the "
                f"{rows[0]} rows is a line of {columns} numbers."
            )
        if width > columns and width % cells:
            raise InputError(
                f"{path} has lines of {width} numbers, and the model has {columns} columns."
            )
    return np.array([number for line in lines for number in line])


def _from_grid(
    path: Path,
    header: dict[str, str],
    texts: list[str],
    shape: tuple[int, ...],
    plane: Plane,
    centres: np.ndarray | None,
) -> np.ndarray:
    """The numbers of an ESRI grid, at the `centres` of the model's columns."""
    given = {key: to_number(text.replace(",", "."), ".") or 0.0 for key, text in header.items()}
    sizes = np.array([given.get(key, 0) for key in ("ncols", "nrows")]).clip(0, 1e7).astype(int)
    steps = np.array([given.get(key, given.get("cellsize", 0)) for key in ("dx", "dy")])
    if not (sizes.all() and (steps > 0).all()):
        raise InputError(f"{path} begins as an ESRI grid, so it needs ncols, nrows and cellsize.")
    lines = _lines(path, texts, (shape[0], *sizes[::-1].tolist()))
    numbers = np.array([number for line in lines for number in line])
    numbers[numbers == given.get("nodata_value")] = np.nan
    alike = tuple(sizes[::-1]) == shape[1:]
    if len(numbers) not in (sizes.prod(), math.prod(shape) if alike else -1):
        raise InputError(
            f"{path} has {len(numbers):,} numbers, and its header says {sizes[1]} × {sizes[0]}."
        )
    if centres is None:
        raise InputError(f"The model's cells have no coordinates, so {path} cannot zone them.")
    corner = np.array(
        [
            given[f"{axis}llcenter"] - step / 2
            if f"{axis}llcenter" in given
            else given.get(f"{axis}llcorner", 0)
            for axis, step in zip("xy", steps, strict=True)
        ]
    )
    centres = _in_its_system(path, plane, centres)
    ours = centres.min(0) - steps / 2

    def pixels(origin: np.ndarray) -> np.ndarray:
        column, row = (places := np.floor((centres - origin) / steps).astype(int)).T
        inside = ((places >= 0) & (places < sizes)).all(1)
        return np.where(inside, (sizes[1] - 1 - row) * sizes[0] + column, -1)

    under = pixels(corner)
    if alike:
        # If one of the two has no origin, and they lie apart, the header says only the cells' size.
        unplaced = (under < 0).all() and (
            not corner.any() or np.allclose(ours / steps, 0, atol=0.01)
        )
        if (pixels(ours if unplaced else corner) == np.arange(sizes.prod())).all():
            return numbers
    if alike or tuple(sizes) == shape[1:] or (under < 0).all():
        spans = [(corner, corner + sizes * steps), (centres.min(0), centres.max(0))]
        raster, model = (" to ".join(f"({x:.10g}, {y:.10g})" for x, y in ends) for ends in spans)
        raise InputError(
            f"{path} does not lie on the model's cells. Its header puts {sizes[1]} rows of "
            f"{sizes[0]} from {raster}, and the centres of the model's "
            f"{' × '.join(map(str, shape[1:] or shape))} cells lie from {model}. Mend the header, "
            "or take it out if the file has one number for each cell."
        )
    return np.append(numbers, np.nan)[under]


def _in_its_system(path: Path, plane: Plane, points: np.ndarray) -> np.ndarray:
    """The `points` of the `plane`, in the system that a `.prj` file beside a grid names."""
    if plane.crs is None or not (beside := path.with_suffix(".prj")).is_file():
        return points
    from pyproj.exceptions import ProjError

    try:
        return projected(points, plane.crs, decode(read_bytes(beside), beside)[0])
    except ProjError as error:
        raise InputError(f"{beside} names no known system of coordinates.") from error
