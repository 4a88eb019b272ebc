"""What one cell of a table holds: a number, a gap, a word, or a mistake."""

import re
from collections.abc import Sequence

import numpy as np

_TO_PYTHON = str.maketrans("−–dDiI", "--eejj")
_TRUTHS = {"true": 1, "false": 0}
_GAPS = {"", "nan", "+nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
# A mistyped number must be reported, not dropped as a label. "7Networks" is a label all the same.
_SPOILT_NUMBER = re.compile(r"\W*(\d+[.,]\d|\d(?!.*[^\W\d_]{2})|inf(inity)?$)|#[A-Z/0]+[!?]", re.I)
_LETTER = re.compile(r"[^\W\d_]")


def parse_number(text: str) -> complex | None:
    """A real or complex number, also with Fortran's 1D3 or MATLAB's 2i. None for anything else."""
    text = text.translate(_TO_PYTHON).replace("+-", "-")
    text = re.sub(r"(?<=\d) *([-+]) *(?=[\d.])", r"\1", text)
    # Python would take "1_0" for ten, "j" for the imaginary unit, and an accountant's "(2)" for +2.
    if "_" in text or not re.search(r"\d", text) or ("(" in text and "j" not in text):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def parse_cell(cell: str) -> complex | None:
    """As `parse_number`, and also the truth values of a logical matrix."""
    return _TRUTHS.get(cell.lower(), parse_number(cell))


def real_if_possible(values: np.ndarray) -> np.ndarray:
    return values if np.imag(values).any() else np.real(values).copy()


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some convention for its points and commas."""
    return parse_cell(re.sub(r"[.,'’\s]", "", cell)) is not None


def is_fraction(cell: str) -> bool:
    """Whether a cell is a number written with a decimal mark or an exponent."""
    return re.search(r"[.,]|\d[eE]", cell) is not None and is_number(cell)


def is_word(cell: str) -> bool:
    if not _LETTER.search(cell) or _SPOILT_NUMBER.match(cell):
        return False
    return not is_gap(cell) and cell.lower() not in _TRUTHS


def are_labels(cells: Sequence[str]) -> bool:
    """Whether a row or column names things. Some names may be whole numbers, as of brain areas."""
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_word, filled)) > len(filled) and not any(map(is_fraction, filled))


def counts(cells: Sequence[str]) -> bool:
    """Whether cells are 0, 1, 2, … or 1, 2, 3, …, as nodes are numbered."""
    start = 1 if cells and cells[0] == "1" else 0
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))
