"""Telling the numbers of a table from its header and its columns of labels."""

import re
from pathlib import Path
from typing import NamedTuple

from jaxctrl._files.text import numbering
from jaxctrl._files.text.cells import are_labels, counts, is_word
from jaxctrl._files.text.options import HEADER, INDEX, NO_HEADER, NO_INDEX, TableOptions
from jaxctrl._files.text.rows import Row
from jaxctrl._files.text.titles import split_titles
from jaxctrl._files.variables import Fits, Labels

# What programs and people call a column of row numbers.
_INDEX_NAMES = re.compile(r"unnamed: 0|index|idx|id|#|no\.?|row|node|region|roi|state", re.I)


class Grid(NamedTuple):
    """Cells in rows of equal length, with the line of the file that each row came from."""

    cells: list[list[str]]
    lines: list[int]
    row_labels: Labels | None = None
    column_labels: Labels | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), len(self.cells[0]) if self.cells else 0

    def column(self, place: int) -> Labels:
        return tuple(row[place] for row in self.cells)

    def with_header(self) -> "Grid":
        names = self.row_labels and self.row_labels[1:]
        return Grid(self.cells[1:], self.lines[1:], names, tuple(self.cells[0]))

    def with_labels(self, place: int = 0) -> "Grid":
        """Take the first (0) or last (-1) column out of the numbers."""
        rest = slice(-1) if place else slice(1, None)
        names = self.column(place) if any(self.column(place)) else None
        header = self.column_labels and self.column_labels[rest]
        return Grid([row[rest] for row in self.cells], self.lines, self.row_labels or names, header)


def arrange(
    path: Path, rows: list[Row], separator: str, options: TableOptions, fits: Fits | None
) -> Grid:
    """The cells that should be numbers, and their labels."""
    heading, rows = split_titles(rows)
    while rows[-1].cells and all(row.cells[:1] == [""] for row in rows):
        if heading and len(heading.cells) == len(rows[-1].cells) and heading.cells[0]:
            break  # The column has a name, so its cells are gaps.
        rows, heading = [row.without_first() for row in rows], heading and heading.without_first()
    width = max(1, *(len(row.cells) for row in rows))
    if heading and width < len(heading.cells) <= min(row.written for row in rows):
        width = len(heading.cells)
    is_header = heading is not None and len(heading.cells) in (width, width - 1 or width)
    if not is_header or heading is None or (len(heading.cells) < width and width == 2):
        heading = heading if is_header else None
        if len(rows) > 1 and _starts_with_header(rows, options):
            heading, rows = rows[0], rows[1:]
            width = max(1, *(len(row.cells) for row in rows))
    grid = _rectangle(path, rows, width)
    grid, has_index = _with_heading(path, grid, heading, rows, separator, options)
    if has_index:
        grid = grid.with_labels()
    for place in (0, -1):
        while grid.shape[1] and are_labels(grid.column(place)):
            grid = grid.with_labels(place)
    if 0 in grid.shape:
        raise no_table(path)
    return _settle_numbering(path, grid, options, fits, has_index)


def no_table(path: Path) -> ValueError:
    return ValueError(f"{path} holds no table of numbers.")


def _starts_with_header(rows: list[Row], options: TableOptions) -> bool:
    """Whether a first row that is not mostly words is a header, as its corner shows."""
    if options.header is not None:
        return bool(options.header)
    first, second = rows[0].cells, rows[1].cells
    column = [row.cells[0] if row.cells else "" for row in rows[1:]]
    if len(first) == len(second) - 1:
        return counts(first) and len(first) > 1 and (counts(column) or are_labels(column))
    if first[1:] == column and any(map(is_word, column)):
        return True
    if not counts(first[1:]):
        return False
    if not first[0]:
        # Unless the whole diagonal is left empty.
        return all(column) and (first[1] == "0" or (len(second) > 1 and bool(second[1])))
    return is_word(first[0]) and counts(column)


def _rectangle(path: Path, rows: list[Row], width: int) -> Grid:
    for row in rows:
        if row.written < width:
            full = next(other for other in rows if other.written >= width)
            raise ValueError(
                f"Line {row.line} of {path} has {len(row.cells)} value(s) where line {full.line} "
                f"has {width}; give rows of equal length, and start any note with #."
            )
    cells = [row.cells + [""] * (width - len(row.cells)) for row in rows]
    return Grid(cells, [row.line for row in rows])


def _with_heading(
    path: Path,
    grid: Grid,
    heading: Row | None,
    rows: list[Row],
    separator: str,
    options: TableOptions,
) -> tuple[Grid, bool]:
    """The grid under its header, and whether the first column is known to label the rows."""
    (height, width), column, has_index = grid.shape, grid.column(0), options.index
    names = heading.cells if heading else []
    if has_index is None and width > 1 and all(row.is_named for row in rows):
        has_index = not any(mark in cell for cell in column for mark in ".,") or None
    if len(names) == width:
        is_index = not names[0] or tuple(names[1:]) == column
        is_index |= counts(column) and bool(_INDEX_NAMES.fullmatch(names[0]) or counts(names[1:]))
        has_index = is_index and width > 1 if has_index is None else has_index
        return grid._replace(column_labels=tuple(names)), bool(has_index)
    if heading is None or len(names) != width - 1:
        return grid, bool(has_index)
    # R writes no corner above the names of the rows. But a title may have as many words.
    is_numbered = all(name[-1:].isdigit() for name in names)
    if has_index is None:
        if are_labels(column) or (counts(column) and (is_numbered or min(height, width) > 2)):
            has_index = True
        elif width > 2 and (is_numbered or (separator != " " and width > 3)):
            raise ValueError(
                f"Line {heading.line} of {path} has one name fewer than the rows have cells; pass "
                f"{INDEX} if the first column names the rows, and otherwise {NO_INDEX}."
            )
    return (grid._replace(column_labels=("", *names)), True) if has_index else (grid, False)


def _settle_numbering(
    path: Path, grid: Grid, options: TableOptions, fits: Fits | None, has_index: bool
) -> Grid:
    """Decide on a first row or column that counts, with the help of the shape that is wanted."""
    is_open = grid.column_labels is None and options.header is None
    headers = numbering.first_row_readings(grid.cells) if is_open else numbering.DATA
    readings = []
    for is_header in headers:
        below = grid.with_header() if is_header else grid
        is_open = not has_index and options.index is None
        for is_index in numbering.first_column_readings(below.cells) if is_open else numbering.DATA:
            readings.append(below.with_labels() if is_index else below)
    # A square is no proof: it is also what remains of a header and a matrix without its last row.
    if fits and not (len(headers) > 1 and grid.shape[0] == grid.shape[1]):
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
