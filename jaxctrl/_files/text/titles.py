"""The lines of words above a table: titles, and a header."""

from jaxctrl._files.text.cells import are_labels, is_gap, is_number, is_word
from jaxctrl._files.text.rows import SAMPLE, Row


def split_titles(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The last line of words above the numbers, which may be a header, and the rows below it."""
    typical = max(rows[: -SAMPLE - 1 : -1], key=_numbers_over_words)
    heading, start = None, 0
    for row in rows:
        # Below a header, a label without numbers is a gap in the data.
        has_header = heading is not None and len(heading.cells) == len(typical.cells) > 1
        is_bare_label = has_header and len(row.cells) == 1 and is_word(typical.cells[0])
        if row is typical or is_bare_label or not _is_title(row, typical):
            break
        heading, start = row, start + 1
    return heading, rows[start:]


def _numbers_over_words(row: Row) -> int:
    return sum(map(is_number, row.cells)) - sum(map(is_word, row.cells[1:]))


def _is_title(row: Row, typical: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    words = sum(map(is_word, filled))
    if not words:
        return False
    if len(row.cells) == len(typical.cells):
        pairs = zip(row.cells, typical.cells, strict=True)
        return are_labels([cell for cell, below in pairs if not is_word(below)])
    if not any(is_number(cell) or is_gap(cell) for cell in filled):
        return True
    # A title may hold numbers, but must not be a row of data that has lost a cell.
    has_labels = is_word(next((cell for cell in typical.cells if cell), ""))
    if has_labels:
        return sum(map(is_word, filled)) > sum(map(is_word, typical.cells)) and words > 1
    return is_word(filled[0]) or 2 * words > len(filled)
