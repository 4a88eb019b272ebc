"""Whether a first row or column that counts 0, 1, 2, … or 1, 2, 3, … is data or numbers nodes.

Some readings are open for each: True for labels, and False for data, or both. Writers put no
decimal point in a label, so a table with one in every other cell speaks for labels. So does a
square matrix that remains without them.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from jaxctrl._files.text.cells import counts, is_fraction, is_gap
from jaxctrl._files.text.grid import Grid
from jaxctrl._files.text.options import HEADER, INDEX, NO_HEADER, NO_INDEX, TableOptions
from jaxctrl._files.variables import Fits

Cells = Sequence[Sequence[str]]
LABELS, DATA, EITHER = (True,), (False,), (False, True)
# Data that counts this far by chance is rare.
_LONG = 5
_PYTHON_FLOAT = re.compile(r"\.0$|\.\d{15}")


def settle_numbering(
    path: Path, grid: Grid, options: TableOptions, fits: Fits | None, has_index: bool
) -> Grid:
    """Decide on a first row or column that counts, with the help of the shape that is wanted."""
    is_open = grid.column_labels is None and options.header is None
    headers = _first_row_readings(grid.cells) if is_open else DATA
    readings = []
    for is_header in headers:
        below = grid.with_header() if is_header else grid
        is_open = not has_index and options.index is None
        for is_index in _first_column_readings(below.cells) if is_open else DATA:
            readings.append(below.with_labels() if is_index else below)
    if len(headers) > 1 and _is_as_pandas_writes(grid.cells):
        headed = [each for each in readings if each.column_labels]
        readings = [each for each in headed if not fits or fits(each.shape)] or readings
    # A square is no proof: it is also what remains of a header and a matrix without its last row.
    if fits and not (len(headers) > 1 and grid.shape[0] == grid.shape[1] > 2):
        readings = [each for each in readings if fits(each.shape)] or readings
    if len(readings) == 1:
        return readings[0]
    if len({each.shape[0] for each in readings}) > 1:
        raise ValueError(
            f"Line {grid.lines[0]} of {path} counts {', '.join(grid.cells[0][:3])}, and may be "
            f"data or number the columns; pass {HEADER} if it is a header, or {NO_HEADER}."
        )
    raise ValueError(
        f"The first column of {path} counts {', '.join(readings[0].column(0)[:3])}, and may be "
        f"data or number the rows; pass {INDEX} if it holds labels, or {NO_INDEX}."
    )


def _is_as_pandas_writes(cells: Cells) -> bool:
    """Whether a row that counts from 0 stands above floats. A lone 0 also starts many vectors."""
    is_large = max(len(cells), len(cells[0])) > 2
    return is_large and cells[0][:2] == ["0", "1"] and _all_fractions(cells[1:])


def _first_row_readings(cells: Cells) -> tuple[bool, ...]:
    first, below = cells[0], cells[1:]
    if not below or not counts(first):
        return DATA
    width, from_zero = len(first), first[0] == "0"
    if width == 1:
        return EITHER if from_zero and len(below) > 1 and _all_fractions(below) else DATA
    if counts([*first, *below[0]]):
        return DATA
    if len(below) == width:
        return LABELS if width > 2 or _all_fractions(below) else EITHER
    if len(cells) == width == 2:
        # Many an A starts with 0, 1, but few go on in Python's way of writing floats.
        is_written = any(map(_PYTHON_FLOAT.search, below[0]))
        return EITHER if from_zero and is_written and _all_fractions(below) else DATA
    if len(cells) == width:
        # It is square as it stands, but so is a numbered matrix that has lost its last row.
        if _is_long(first) and not counts([row[0] for row in cells]):
            return EITHER
        least = 0 if width >= _LONG else 0.8
        return EITHER if _share_of_fractions(below) > least else DATA
    if _all_fractions(below):
        return LABELS if width >= _LONG else EITHER
    return EITHER if from_zero or width >= _LONG else DATA


def _first_column_readings(cells: Cells) -> tuple[bool, ...]:
    height, width, column = len(cells), len(cells[0]), [row[0] for row in cells]
    if width < 2 or height < 2 or not counts(column):
        return DATA
    fractions = _all_fractions([row[1:] for row in cells])
    if width == height + 1 and height > 2:
        return LABELS if fractions else EITHER
    if width == height:
        is_long = _is_long(column) and not counts(cells[0])
        return EITHER if is_long or (fractions and height > 2) else DATA
    return EITHER if fractions or _is_long(column) else DATA


def _is_long(count: Sequence[str]) -> bool:
    """Typed data counts from 1 more often than from 0."""
    return len(count) + (count[0] == "0") >= _LONG


def _all_fractions(cells: Cells) -> bool:
    return _share_of_fractions(cells) == 1


def _share_of_fractions(cells: Cells) -> float:
    # A corner is as telling as the whole.
    filled = [cell for row in cells[:30] for cell in row[:30] if not is_gap(cell)]
    return sum(map(is_fraction, filled)) / max(len(filled), 1)
