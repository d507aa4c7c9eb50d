"""A table of complex numbers in a text file, as MATLAB, Octave, NumPy, pandas and spreadsheets write it."""

import codecs
import csv
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from juicerx import InvalidInput

SUFFIXES = (".csv", ".tsv", ".txt")

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_PAIR = re.compile(rf"\(\s*([+-]?{_NUMBER})\s*,\s*([+-]?{_NUMBER})\s*\)", re.I)  # (1,2), from Octave and C++
# In 1 + 2i and 1 +2i the spaces part no columns, but in 1j -2j and 1 -2+3i they do.
_SPACED = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_NUMBER} ?\*?[ij])|(?<=[\d.]) +([+-])(?={_NUMBER}[ij])", re.I)
_IMAGINARY = re.compile(r"(?<![a-z])(im|imag|imaginary|q)(?![a-z])", re.I)  # in a column's heading
_REAL = re.compile(r"(?<![a-z])(re|real|i)(?![a-z])", re.I)
_COMMENT = re.compile(r"%|#(?!#|N/A|[A-Z/0]+[!?])")  # and no spreadsheet's error, such as #DIV/0!
_FEWEST_COUNTED = 3  # fewer numbers than this may run 0, 1 or 1, 2 by chance


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(label: str, data: bytes) -> np.ndarray:
    """Titles, headings, comments, and a row or column that only counts or names the others are left out."""
    rows = _without_remarks(_rows(_decoded(data)))
    numeric = [row for row in rows if 2 * sum(_number(cell) is not None for cell in row.cells) > len(row.cells)]
    if not numeric:
        got = f"{rows[-1].cells[-1]!r:.40} in line {rows[-1].line}" if rows else "an empty file"
        raise InvalidInput(label, f"got {got}; expected a table of numbers such as 0.5-1.5i, with a column per UE")
    first, last = rows.index(numeric[0]), rows.index(numeric[-1])
    width = Counter(len(row.cells) for row in numeric).most_common(1)[0][0]
    # A row at either end that has the table's width and a complex number belongs to it, whatever else it holds.
    ours = [n for n, row in enumerate(rows) if len(row.cells) == width and any(map(_is_complex, row.cells))]
    first, last = min([first, *ours]), max([last, *ours])
    headings = next((row.cells for row in rows[:first] if len(row.cells) > 1 and _are_parts(row.cells)), [])
    body = rows[first : last + 1]
    if len(body) > 1 and (_counts(body[0].cells) or _counts(body[0].cells[1:])):
        body = body[1:]
    leading = [row.cells[0] for row in body]
    skipped = int(width > 1 and (_counts(leading) or all(_number(cell) is None for cell in leading)))
    table = np.array([_numbers(label, row, width, skipped) for row in body])
    return table if table.imag.any() else _joined(label, table.real, headings[-table.shape[1] :])


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    return data.decode("utf-8-sig", "replace")


def _rows(text: str) -> list[_Row]:
    """Those that are not empty, without empty columns at either side. A heading may be written as a comment."""
    text = _PAIR.sub(r"\1+\2j", text).replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    lines = {n: re.sub(r"[\[\]{}]", "", line).strip(" \x1a") for n, line in enumerate(text.splitlines(), 1)}
    lines = {n: line for n, line in lines.items() if line}
    comments = {n: line.lstrip("#% ") for n, line in lines.items() if _COMMENT.match(line)}
    lines = {n: line for n, line in lines.items() if n not in comments}

    def split(line: str, delimiter: str) -> list[str]:
        if delimiter == " ":
            return [cell.strip("\"'") for cell in _SPACED.sub(r"\1\2", line).rstrip(";").split()]
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]

    def merit(delimiter: str) -> int:
        cells = (cell for line in lines.values() for cell in split(line, delimiter) if cell)
        return sum(-1 if _number(cell) is None else 1 for cell in cells)

    # Commas part columns only where nothing else does, since beside another delimiter they are decimal marks.
    others = [mark for mark in ";\t|" if 2 * sum(mark in line.rstrip(";") for line in lines.values()) > len(lines)]
    spaced = sum(bool(re.search(r"[\dij)] +[-(]?\d+,\d", line)) for line in lines.values())
    delimiter = max(others or (" " if 2 * spaced > len(lines) else ", "), key=merit)
    rows = [_Row(n, cells) for n, line in lines.items() if any(cells := split(line, delimiter))]
    margin = min((next(n for n, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    for row in rows:
        del row.cells[:margin]
        while not row.cells[-1]:
            row.cells.pop()
    if rows and (heading := comments.get(rows[0].line - 1)) and _IMAGINARY.search(heading):
        rows.insert(0, _Row(rows[0].line - 1, split(heading, delimiter)))
    return rows


def _without_remarks(rows: list[_Row]) -> list[_Row]:
    """Without a last column that holds only words."""
    width = max((len(row.cells) for row in rows), default=0)
    last = [row.cells[-1] for row in rows if len(row.cells) == width]
    if width > 1 and len(last) > 1 and not any(_number(cell) is not None or re.search(r"\d|#", cell) for cell in last):
        return [_Row(row.line, row.cells[: width - 1]) for row in rows]
    return rows


def _number(cell: str) -> complex | None:
    if re.search(r"[\d.] +[\d.]|_|^\([\d.,]+\)$", cell):  # an accountant's (0.5) is negative, and Python's is not
        return None
    text = "".join(cell.lower().split()).lstrip("'=").replace(",", ".").replace("+-", "-").replace("++", "+")
    try:
        return complex(re.sub(r"\*?(im|i|j)(\)?)$", r"j\2", text))
    except ValueError:
        return None


def _is_complex(cell: str) -> bool:
    """A lone i or j may be a heading."""
    return len(cell) > 1 and bool((_number(cell) or 0).imag)


def _counts(cells: list[str]) -> bool:
    count = len(cells)
    return count >= _FEWEST_COUNTED and cells in ([str(first + n) for n in range(count)] for first in (0, 1))


def _numbers(label: str, row: _Row, width: int, skipped: int) -> list[complex]:
    if len(row.cells) != width:
        raise InvalidInput(
            label, f"got {len(row.cells)} column(s) in line {row.line}; expected {width}, as in the rest"
        )
    numbers = []
    for column, cell in enumerate(row.cells[skipped:], skipped + 1):
        if (number := _number(cell)) is None:
            got = f"{cell!r:.40} in line {row.line}, column {column}"
            raise InvalidInput(label, f"got {got}; expected a number such as 0.5-1.5i")
        numbers.append(number)
    return numbers


def _are_parts(headings: list[str]) -> bool:
    return any(map(_IMAGINARY.search, headings)) and any(map(_REAL.search, headings))


def _joined(label: str, table: np.ndarray, headings: list[str]) -> np.ndarray:
    """Columns that are headed as real and imaginary parts pair up in order."""
    if not headings:
        return table
    imaginary = [n for n, heading in enumerate(headings) if _IMAGINARY.search(heading)]
    real = [n for n in range(len(headings)) if n not in imaginary]
    ues = [[re.findall(r"\d+", headings[n]) for n in part] for part in (real, imaginary)]
    if len(headings) != table.shape[1] or ues[0] != ues[1]:
        got = f"{table.shape[1]} columns under the headings {', '.join(headings):.60}"
        raise InvalidInput(label, f"got {got}; expected a real and an imaginary one for each UE, in the same order")
    return table[:, real] + 1j * table[:, imaginary]
