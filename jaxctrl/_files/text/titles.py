"""The lines of words above a table: titles, and a header."""

import re

from jaxctrl._files.text.cells import are_labels, is_fraction, is_gap, is_number, is_word
from jaxctrl._files.text.rows import SAMPLE, Row

# A cell in a row of units, which should not take the place of the names above it.
_UNIT = re.compile(r"-?|\[.*\]|\(\D*\)")


def split_titles(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The last line of words above the numbers, which may be a header, and the rows below it."""
    typical = max([row for row in rows if row.cells][: -SAMPLE - 1 : -1], key=_numbers_over_words)
    heading, start = None, 0
    for place, row in enumerate(rows):
        has_header = heading is not None and len(heading.cells) == len(typical.cells)
        if row is typical or (has_header and _is_spoilt_data(row, typical)):
            break
        if (
            has_header
            and any(cell.strip("-") for cell in row.cells)
            and all(map(_UNIT.fullmatch, row.cells))
        ):
            start = place + 1
        elif _is_title(row, typical):
            heading, start = row, place + 1
        elif row.cells:
            break
    return heading, rows[start:]


def _is_spoilt_data(row: Row, typical: Row) -> bool:
    """Whether a line below a header is a label without its numbers, or a number with a remark."""
    if len(typical.cells) == 1:
        return len(row.cells) > 1 and any(map(is_number, row.cells))
    return len(row.cells) == 1 and is_word(typical.cells[0])


def _numbers_over_words(row: Row) -> int:
    return sum(map(is_number, row.cells)) - sum(map(is_word, row.cells[1:]))


def _is_labelled_row(cells: list[str]) -> bool:
    """Whether a line is one word and then numbers, under any separator."""
    _, *rest = re.split(r"[\s,;|]+", " ".join(cells))
    return all(map(is_number, rest)) and len(rest) > (1 if any(map(is_fraction, rest)) else 3)


def _is_prose(cells: list[str]) -> bool:
    return any(map(is_word, cells)) and not any(is_number(cell) or is_gap(cell) for cell in cells)


def _has_clauses(row: Row, typical: Row) -> bool:
    """Whether a line that spaces have cut up is punctuated, as the rows of numbers are not."""
    in_row, in_table = (
        any(cell.endswith((",", ";", ":")) for cell in each.cells) for each in (row, typical)
    )
    return in_row and not in_table


def _is_title(row: Row, typical: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    words = sum(map(is_word, filled))
    if not words or _is_labelled_row(filled):
        return False
    if len(row.cells) == len(typical.cells):
        pairs = zip(row.cells, typical.cells, strict=True)
        above = [cell for cell, below in pairs if cell and not is_word(below)]
        return are_labels(above) or _is_prose(above) or (words > 1 and _has_clauses(row, typical))
    if _is_prose(filled):
        return True
    # A title may hold numbers, but must not be a row of data that has lost a cell.
    has_labels = is_word(next((cell for cell in typical.cells if cell), ""))
    if has_labels:
        return words > sum(map(is_word, typical.cells))
    return is_word(filled[0]) or 2 * words > len(filled)
