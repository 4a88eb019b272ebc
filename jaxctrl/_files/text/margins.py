"""Telling the numbers of a table from its header and its columns of labels."""

import re
from pathlib import Path

from jaxctrl._files.text.cells import are_labels, counts, is_fraction, is_number, is_word
from jaxctrl._files.text.grid import (
    Grid,
    count_columns,
    rectangle,
    require_no_cut,
    without_empty_columns,
)
from jaxctrl._files.text.numbering import settle_numbering
from jaxctrl._files.text.options import INDEX, NO_INDEX, TableOptions
from jaxctrl._files.text.rows import Row
from jaxctrl._files.text.titles import split_titles
from jaxctrl._files.variables import Fits

# What programs and people call a column of row numbers.
_INDEX_NAMES = re.compile(r"unnamed: 0|index|idx|id|#|no\.?|row|node|region|roi|state", re.I)
_TOTALS = re.compile(r"(grand )?totals?:?|sum:?", re.I)


def arrange(
    path: Path, rows: list[Row], separator: str, options: TableOptions, fits: Fits | None
) -> Grid:
    """The cells that should be numbers, and their labels."""
    heading, rows = split_titles(rows)
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise no_table(path)
    heading, rows = without_empty_columns(heading, rows)
    width = count_columns(rows, None)
    # One word above two columns is more likely a title than a header without its corner.
    if heading and len(heading.cells) < (width - 1 if width > 2 else width):
        heading = None
    if heading and len(heading.cells) > count_columns(rows, heading):
        require_no_cut(path, heading, rows, separator)
        heading = None
    if heading is None and len(rows) > 1 and _starts_with_header(rows, options):
        heading, rows = rows[0], rows[1:]
    grid = rectangle(path, rows, count_columns(rows, heading))
    grid, has_index = _with_heading(path, grid, heading, rows, separator, options)
    if has_index:
        grid = grid.with_labels()
    for place in (0, -1):
        while grid.shape[1] and are_labels(grid.column(place)):
            grid = grid.with_labels(place)
    if 0 in grid.shape:
        raise no_table(path)
    if grid.row_labels and _TOTALS.fullmatch(grid.row_labels[-1]) and len(grid.cells) > 2:
        raise ValueError(
            f"Line {grid.lines[-1]} of {path} is a row of totals; remove it, start it with #, "
            "or give it another label if it is data."
        )
    return settle_numbering(path, grid, options, fits, has_index)


def no_table(path: Path) -> ValueError:
    return ValueError(f"{path} holds no table of numbers.")


def _starts_with_header(rows: list[Row], options: TableOptions) -> bool:
    """Whether a first row that is not mostly words is a header, as its corner shows."""
    if options.header is not None:
        return bool(options.header)
    first, second = rows[0].cells, rows[1].cells
    column = [row.cells[0] if row.cells else "" for row in rows[1:]]
    if len(first) == len(second) - 1:
        is_numbered = counts(first) and (counts(column) or are_labels(column))
        return len(first) > 1 and (is_numbered or (first == column and rows[1].is_named))
    if first[1:] == column and any(map(is_word, column)):
        return True
    if not counts(first[1:]):
        return False
    if not first[0]:
        # Unless the whole diagonal is left empty.
        return all(column) and (first[1] == "0" or (len(second) > 1 and bool(second[1])))
    return is_word(first[0]) and counts(column)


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
    is_title = any(" " in name for name in names) and any(map(is_fraction, column))
    if has_index is None and not is_title:
        if are_labels(column) or (counts(column) and (is_numbered or min(height, width) > 5)):
            has_index = True
        elif is_numbered or (counts(column) and height > 2) or (separator != " " and width > 3):
            raise ValueError(
                f"Line {heading.line} of {path} has one name fewer than the rows have cells; pass "
                f"{INDEX} if the first column names the rows, and otherwise {NO_INDEX}."
            )
    return (grid._replace(column_labels=("", *names)), True) if has_index else (grid, False)
