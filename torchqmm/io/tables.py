"""Tables of numbers in text: sinograms, kernels and lists of angles."""

import csv
import math
import re
from pathlib import Path
from unicodedata import normalize

import numpy as np

from .text import content_lines, number, read_text

_MISSING = {"", "na", "n/a", "#n/a", "#div/0!", "#num!", "null", "none"}
_SPACES = str.maketrans({"\u200b": "", "°": ""})


def read_table(path: Path) -> tuple[np.ndarray, list[str]]:
    """Read the numbers, with NaN in empty cells, and the cells of the header line if it has one.

    Cells may be separated by commas, semicolons, tabs, bars or spaces. Unless commas separate
    them, a comma is a decimal mark. Comments, blank lines and lines above the numbers are skipped.
    """
    lines, delimiter = table_lines(path)
    header: list[str] = []
    rows: dict[int, list[float]] = {}
    for place, line in lines.items():
        cells = split(line, delimiter)
        values = [_number(cell) for cell in cells]
        if None not in values:
            rows[place] = [value for value in values if value is not None]
        elif rows or _is_mostly_data(cells, values):
            raise ValueError(f"line {place}: {cells[values.index(None)]!r} is not a number")
        else:
            header = [cell.strip() for cell in cells]
    if not rows:
        raise ValueError("it holds no line of numbers")
    width = len(next(iter(rows.values())))
    for place, row in rows.items():
        if len(row) != width:
            raise ValueError(f"line {place} has {len(row)} values, but the first has {width}")
    table = np.array(list(rows.values()))
    filled = np.flatnonzero(~np.isnan(table).all(0))
    if not len(filled):
        raise ValueError("it holds no numbers")
    if len(header) == width and all(header):
        return table, header
    # Spreadsheets pad with empty columns. One that says NaN is a dead bin, and stays.
    last = next(reversed(lines.values())).strip(' "')
    used = slice(
        filled[0] if last[:1] == delimiter else 0,
        filled[-1] + 1 if last[-1:] == delimiter else None,
    )
    return table[:, used], header[used] if len(header) == width else header


def table_lines(path: Path) -> tuple[dict[int, str], str]:
    """Return the lines that are not comments, by their numbers, and the delimiter of cells."""
    lines = content_lines(normalize("NFKC", read_text(path)).translate(_SPACES), ' "')
    return lines, _delimiter(list(lines.values())[len(lines) // 2 :])


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _is_mostly_data(cells: list[str], values: list[float | None]) -> bool:
    """Whether it is a damaged row, not a header. A header that numbers columns uses integers."""
    numbers = [c for c, v in zip(cells, values, strict=True) if v is not None and not math.isnan(v)]
    return 2 * len(numbers) >= len(cells) > 2 and not all(c.strip().isdigit() for c in numbers)


def _delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "0.0", line).strip(" ") for line in lines]
    for mark in ";\t|":
        if all(mark in line for line in bare):
            return mark
    if not any("," in line for line in bare):
        return " "
    # One column with decimal commas has no point and, in some line, no comma or a leading zero.
    text = "\n".join(bare)
    single = all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in bare)
    spaced = re.search(r"\d +[-+\d]", text) and "." not in text
    return " " if (single and len(lines) > 1) or spaced else ","


def _number(cell: str) -> float | None:
    text = cell.strip().strip("'")
    return math.nan if text.lower() in _MISSING else number(text)
