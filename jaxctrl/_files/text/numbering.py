"""Whether a first row or column that counts 0, 1, 2, … or 1, 2, 3, … is data or numbers nodes.

Each function gives the readings that are open: True for labels, False for data. Writers put no
decimal point in a label, so a table with one in every other cell speaks for labels. So does a
square matrix that remains without them.
"""

from collections.abc import Sequence

from jaxctrl._files.text.cells import counts, is_fraction

Cells = Sequence[Sequence[str]]
LABELS, DATA, EITHER = (True,), (False,), (False, True)
# Data that counts this far by chance is rare.
_LONG = 5


def first_row_readings(cells: Cells) -> tuple[bool, ...]:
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
    if len(cells) == width:
        return EITHER if width > 2 and _all_fractions(below) else DATA
    if _all_fractions(below):
        return LABELS if width >= _LONG else EITHER
    return EITHER if from_zero or width >= _LONG else DATA


def first_column_readings(cells: Cells) -> tuple[bool, ...]:
    height, width = len(cells), len(cells[0])
    if width < 2 or height < 2 or not counts([row[0] for row in cells]):
        return DATA
    fractions = _all_fractions([row[1:] for row in cells])
    if width == height + 1 and height > 2:
        return LABELS if fractions else EITHER
    if width == height:
        return DATA
    return EITHER if fractions or height >= _LONG else DATA


def _all_fractions(cells: Cells) -> bool:
    # A corner is as telling as the whole.
    return all(is_fraction(cell) for row in cells[:30] for cell in row[:30])
