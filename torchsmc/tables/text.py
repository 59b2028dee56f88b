"""Reading a user's file, in whatever encoding it was saved."""

from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from torchsmc._core.errors import InputError

MAX_BYTES = 64 * 10**6
#: The encodings that are tried. A table has too few words to tell its language, so of those that
#: fit equally well the first is taken.
_ENCODINGS = [
    *("ascii", "utf_8", "utf_32", "utf_16", "cp1252", "cp1251", "cp1253", "gbk", "cp932", "cp949"),
    *("utf_16_le", "utf_16_be"),
]
#: Numbers and signs look like a mess to charset-normalizer, so that rules out no encoding.
_MAX_MESS = 100.0


def read_bytes(path: Path) -> bytes:
    """The file's content, or an error that says why not."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            content = b"" if size > MAX_BYTES else file.read(MAX_BYTES + 1)
    except FileNotFoundError as error:
        raise InputError(f"The file {path} does not exist. Check its name and folder.") from error
    except (OSError, ValueError) as error:
        cause = "it is a folder" if path.is_dir() else error
        raise InputError(f"Cannot read {path}: {cause}.") from error
    if max(size, len(content)) > MAX_BYTES:
        raise InputError(
            f"{path} has {max(size, len(content)) / 1e6:,.0f} MB, and the limit is "
            f"{MAX_BYTES / 1e6:.0f} MB. Keep only the rows and columns that are needed."
        )
    if not content.strip():
        raise InputError(f"The file {path} is empty.")
    return content


def _preference(match: CharsetMatch) -> tuple[bool, float, int]:
    rank = min(map(_ENCODINGS.index, match.could_be_from_charset))
    is_utf8 = rank <= _ENCODINGS.index("utf_8") and "\0" not in str(match).rstrip("\0")
    return not is_utf8, match.chaos, rank


def decode(content: bytes, path: Path) -> tuple[str, str | None]:
    """The text with plain line ends, and its code page if it is not in Unicode."""
    matches = from_bytes(
        content, threshold=_MAX_MESS, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    if (match := min(matches, key=_preference, default=None)) is None:
        raise InputError(f"{path} is damaged or is not text. Save it again as text in UTF-8.")
    text = str(match).rstrip("\0\x1a")
    code_page = None if match.encoding.startswith(("ascii", "utf")) else match.encoding
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path} is damaged or is not text: line {line} has a null character. Save it again "
            "as text in UTF-8."
        )
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n"), code_page
