"""Tables of numbers in text, as programs and spreadsheets write them."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxctrl._files.variables import open_file

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_TO_PYTHON = str.maketrans("−dDiI", "-eejj")
_STARTS_LIKE_A_NUMBER = re.compile(r"\W*(\d|(nan|inf|infinity|n/?a)$)", re.IGNORECASE)
# A spreadsheet's #DIV/0! or #N/A is a cell, not a comment.
_COMMENT = re.compile(r"\s*(%|```|#(?![A-Z/0]+[!?]|N/A))")
_MAY_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_number(text: str) -> complex | None:
    """A real or complex number, also with Fortran's 1D3 or MATLAB's 2i. None for anything else."""
    text = re.sub(r"(?<=\d) *([-+]) *(?=[\d.])", r"\1", text.translate(_TO_PYTHON))
    # Python would take "1_0" for ten, "j" for the imaginary unit, and an accountant's "(2)" for +2.
    if "_" in text or not re.search(r"\d", text) or ("(" in text and "j" not in text):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def real_if_possible(values: np.ndarray) -> np.ndarray:
    return values if np.imag(values).any() else np.real(values)


def read_table(path: Path) -> np.ndarray:
    """The numbers as a 2-D array, without titles, comments, a header or columns of labels."""
    rows, separator = _split(_decode(path), path)
    rows = _without_labels(rows)
    if not rows:
        raise ValueError(f"{path} holds no table of numbers.")
    if separator != ",":
        rows = _with_decimal_points(rows, separator, path)
    width = len(rows[0].cells)
    values = np.empty((len(rows), width), complex)
    for index, (line, cells) in enumerate(rows):
        if len(cells) != width:
            raise ValueError(
                f"Line {line} of {path} has {len(cells)} value(s) where line {rows[0].line} has "
                f"{width}; give rows of equal length, and write decimals with a point."
            )
        for column, cell in enumerate(cells):
            if (number := parse_number(cell)) is None:
                found = repr(cell[:40]) if cell else "an empty cell"
                raise ValueError(
                    f"Line {line} of {path} has {found} where a plain finite number, "
                    "such as -1234.5, should be."
                )
            values[index, column] = number
    return real_if_possible(values)


def _decode(path: Path) -> str:
    with open_file(path) as stream:
        contents = stream.read()
    marked = [name for marks, name in _BYTE_ORDER_MARKS.items() if contents.startswith(marks)]
    # Digits are the same bytes in every legacy code page, so only labels can be garbled.
    text = contents.decode(marked[0] if marked else "utf-8", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text table; use UTF-8 text, .npy, .npz or .mat.")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _split(text: str, path: Path) -> tuple[list[_Row], str]:
    """The rows that hold something, and the separator of their cells."""
    lines = {
        number: line
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if not _COMMENT.match(line) and re.search(r'[^\s,;|"]', line)
    }
    # Titles may hold any punctuation, so the last line decides. Commas come late because they
    # may be decimal marks.
    last = re.sub(r'"[^"]*"', "", next(reversed(lines.values()), "")).strip()
    separator = next((mark for mark in ";\t|," if mark in last), " ")
    rows = []
    for number, line in lines.items():
        line = line.strip().replace("\t", " ") if separator == " " else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            raise ValueError(f"Line {number} of {path} is not a row of a table.") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(_Row(number, cells))
    return rows, separator


def _is_label(cell: str) -> bool:
    # A mistyped number must be reported, not dropped as a label.
    return not _STARTS_LIKE_A_NUMBER.match(cell) and not cell.startswith("#")


def _without_labels(rows: list[_Row]) -> list[_Row]:
    has_corner = False
    last = rows[-1].cells if rows else []
    while rows and all(map(_is_label, heading := rows[0].cells)):
        has_corner, rows = heading[:1] == [""], rows[1:]
        # Below the header, a label without a number is a gap in the data.
        if len(heading) == len(last) and any(map(_is_label, last)):
            break
    # pandas heads a table with an empty corner and the numbers of the columns.
    if len(rows) > 1 and rows[1].cells[:1] != [""]:
        cells = rows[0].cells
        if cells == ["", *map(str, range(len(cells) - 1))]:
            has_corner, rows = True, rows[1:]
    if has_corner:
        rows = [_Row(line, cells[1:]) for line, cells in rows]
    while any(cells for _, cells in rows):
        if all(_is_label(cell) for _, cells in rows for cell in cells[:1]):
            rows = [_Row(line, cells[1:]) for line, cells in rows]
        elif all(_is_label(cell) for _, cells in rows for cell in cells[-1:]):
            rows = [_Row(line, cells[:-1]) for line, cells in rows]
        else:
            return rows
    return []


def _with_decimal_points(rows: list[_Row], separator: str, path: Path) -> list[_Row]:
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    if not commas:
        return rows
    has_points = any("." in cell for _, cells in rows for cell in cells)
    # Semicolons are the mark of a locale with decimal commas.
    may_be_thousands = separator != ";" and all(_MAY_BE_THOUSANDS.fullmatch(c) for _, c in commas)
    may_be_separators = separator == " " and len(rows[-1].cells) == 1
    if has_points or may_be_thousands or may_be_separators:
        line, cell = commas[0]
        raise ValueError(
            f"Line {line} of {path} has {cell[:40]!r}, whose comma may or may not mark decimals; "
            "write every number with a decimal point and no thousands separator."
        )
    return [_Row(line, [cell.replace(",", ".") for cell in cells]) for line, cells in rows]
