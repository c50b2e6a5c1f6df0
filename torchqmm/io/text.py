"""Read text files, in whatever encoding they were saved."""

import codecs
import contextlib
import re
from pathlib import Path

from .files import existing

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Tables skip the lines that start like this. A spreadsheet's error, such as #DIV/0!, is a cell.
_COMMENT = re.compile(r"#(?!N/A\b|[A-Z][A-Z/0]+[!?])|%|//|sep=")
_MOST_BYTES = 1 << 30


def read_text(path: str | Path) -> str:
    """The file's text with `\\n` line ends, in the encoding that `decoded` finds."""
    return decoded(path)[0]


def decoded(path: str | Path, encoding: str | None = None) -> tuple[str, str]:
    """The text and its encoding: by default UTF-8, UTF-16 or UTF-32, or failing those cp1252."""
    path = existing(path)
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of 1 GiB for text: use a binary format")
    raw = path.read_bytes()
    guesses = (
        [encoding] if encoding else [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    )
    if not guesses and raw[:64].count(0) > 1:
        guesses = ["utf-16-be" if raw[:64:2].count(0) > raw[1:64:2].count(0) else "utf-16-le"]
    for guess in guesses or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(guess)
        except (UnicodeDecodeError, LookupError):
            continue
        text = text.lstrip("\ufeff").rstrip("\x1a").removesuffix("\0")  # As C ends a string.
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n"), guess
    raise ValueError(f"{path} is not text in {encoding or 'a known encoding'}: save it as UTF-8")


def content_lines(text: str, before_comment: str | None = None) -> dict[int, str]:
    """The lines of a table by their numbers, without comments and rows of empty cells."""
    return {
        place: line
        for place, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"\xa0') and not _COMMENT.match(line.lstrip(before_comment))
    }


def number(cell: object) -> float | None:
    """Read a number with a decimal point or comma; return `None` if the cell holds none."""
    with contextlib.suppress(ValueError):
        return float(str(cell).replace(",", ".").replace("\u2212", "-"))
    return None
