"""The numbers in the cells of a table, under its conventions for decimals and thousands."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxctrl._files.text.cells import is_fraction, is_gap, is_number, parse_cell, real_if_possible
from jaxctrl._files.text.grid import Grid
from jaxctrl._files.text.options import COMMA, HEADER, INDEX, POINT, TableOptions
from jaxctrl._files.variables import FILL_GAPS

# By the decimal mark: what needs no closer look, and a number whose thousands are set apart.
_PLAIN = {decimal: re.compile(rf"[-+{decimal}0-9eE]*") for decimal in ".,"}
_GROUPED = {
    decimal: re.compile(rf"[-+−]?[1-9]\d{{0,2}}([{other}'’\s])\d{{3}}(\1\d{{3}})*([{decimal}]\d*)?")
    for decimal, other in (".,", ",.")
}


def read_values(path: Path, grid: Grid, separator: str, options: TableOptions) -> np.ndarray:
    """The cells as an array, with NaN in the gaps if the options allow gaps."""
    decimal = options.decimal or _decimal_mark(path, grid, separator)
    values = np.empty(grid.shape)
    for row, cells in enumerate(grid.cells):
        with contextlib.suppress(ValueError):
            if _PLAIN[decimal].fullmatch("".join(cells)):
                values[row] = [float(cell.replace(",", ".")) for cell in cells]
                if np.isfinite(values[row]).all():
                    continue
        numbers = [_value(cell, decimal, len(cells)) for cell in cells]
        for column, number in enumerate(numbers):
            if number is None or not np.isfinite(number):
                if options.missing is None or not is_gap(cells[column]):
                    raise _bad_cell(path, grid, row, column)
                numbers[column] = np.nan
        found = real_if_possible(np.array(numbers, complex))
        values = values.astype(np.result_type(values, found), copy=False)
        values[row] = found
    return values


def _value(cell: str, decimal: str, width: int) -> complex | None:
    # Alone on its line, "1 234;" is as likely a row of two numbers in MATLAB's notation.
    if (match := _GROUPED[decimal].fullmatch(cell)) and (match[1] != " " or width > 1):
        cell = cell.replace(match[1], "")
    elif decimal == "," and "." in cell:
        return None
    return parse_cell(cell.replace(decimal, "."))


def _decimal_mark(path: Path, grid: Grid, separator: str) -> str:
    has_commas = any("," in "".join(cells) for cells in grid.cells)
    if not has_commas and separator != ";":
        return "."
    cells = [(line, cell) for line, row in zip(grid.lines, grid.cells, strict=True) for cell in row]
    commas, points = ([each for each in cells if mark in each[1]] for mark in ",.")

    def may_group(marked: list[tuple[int, str]], decimal: str) -> bool:
        return all(_GROUPED[decimal].fullmatch(cell) for _, cell in marked)

    # A cell with two marks, as in 1.234,5 or 1,234,567, shows which is which.
    for decimal, others in ((".", commas), (",", points)):
        if may_group(others, decimal) and any(len(re.findall("[.,]", c)) > 1 for _, c in others):
            return decimal
    # Semicolons are the mark of a locale with decimal commas.
    if commas and not points and (separator == ";" or not may_group(commas, ".")):
        return ","
    if not commas and not (0 < len(points) < len(cells) and may_group(points, ",")):
        return "."
    line, cell = (commas or points)[0]
    if not is_number(cell):
        return "."  # It is reported as a cell that holds no number.
    where = f"Line {line} of {path} has {cell[:40]!r}, whose {'comma' if commas else 'point'}"
    if not (may_group(commas, ".") or may_group(points, ",")):
        raise ValueError(
            f"{where} marks decimals, but line {points[0][0]} has {points[0][1][:40]!r}; "
            "write every number with the same decimal mark."
        )
    raise ValueError(
        f"{where} may mark decimals or thousands; pass {COMMA} or {POINT} to name the decimal mark."
    )


def _may_be_labels(cells: Sequence[str], others: int) -> bool:
    return others > 1 and not any(map(is_fraction, cells))


def _bad_cell(path: Path, grid: Grid, row: int, column: int) -> ValueError:
    cell = grid.cells[row][column]
    found = repr(cell[:40]) if cell else "an empty cell"
    place = f"as value {column + 1} of {grid.shape[1]}"
    cures = [FILL_GAPS if is_gap(cell) else "write a plain finite number, such as -1234.5"]
    # A gap is a likely label only in the corner.
    if not is_gap(cell) or (row == column == 0 and grid.column_labels is None):
        if row == 0 and grid.column_labels is None and _may_be_labels(grid.cells[0], grid.shape[0]):
            cures.append(f"pass {HEADER} if the row is a header")
        if column == 0 and not grid.row_labels and _may_be_labels(grid.column(0), grid.shape[1]):
            cures.append(f"pass {INDEX} if the column holds labels")
    return ValueError(
        f"Line {grid.lines[row]} of {path} has {found} {place}; {', or '.join(cures)}."
    )
