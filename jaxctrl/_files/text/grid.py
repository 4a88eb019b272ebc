"""Rows of cells made into a rectangle."""

from pathlib import Path
from typing import NamedTuple

from jaxctrl._files.text.cells import is_word
from jaxctrl._files.text.rows import Row
from jaxctrl._files.variables import Labels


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


def without_empty_columns(heading: Row | None, rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """A table as if it began in the first column of its spreadsheet."""
    while all(row.cells[:1] == [""] for row in rows) and (heading or len(rows) > 1):
        if heading and len(heading.cells) == len(rows[-1].cells) and heading.cells[0]:
            break  # The column has a name, so its cells are gaps.
        rows, heading = [row.without_first() for row in rows], heading and heading.without_first()
    return heading, rows


def count_columns(rows: list[Row], heading: Row | None) -> int:
    """Separators at the ends of the rows make no column, unless the header names it."""
    named = len(heading.cells) if heading else 0
    is_written = all(row.written >= named for row in rows)
    return max(named * is_written, 1, *(len(row.cells) for row in rows))


def require_no_cut(path: Path, heading: Row, rows: list[Row], separator: str) -> None:
    """Refuse to take a header for a title because the file ends in the first row below it."""
    is_prose = any(" " in cell for cell in heading.cells)
    if len(rows) == 1 and (is_word(rows[0].cells[0]) or not (is_prose or separator == " ")):
        raise _ragged(path, rows[0], heading)


def rectangle(path: Path, rows: list[Row], width: int) -> Grid:
    for row in rows:
        if row.written < width:
            raise _ragged(path, row, next(each for each in rows if len(each.cells) == width))
    cells = [row.cells + [""] * (width - len(row.cells)) for row in rows]
    return Grid(cells, [row.line for row in rows])


def _ragged(path: Path, short: Row, full: Row) -> ValueError:
    return ValueError(
        f"Line {short.line} of {path} has {len(short.cells)} value(s) where line {full.line} has "
        f"{len(full.cells)}; give rows of equal length, and start any note with #."
    )
