"""Tables of energies between named states."""

import csv
import functools
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxctrl._files.writing import Writer, array_writer

_CORNER = "from/to"
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# Formulas, numbers, times and amounts start with no letter. Dates such as SEPT2 and truth do.
_CONVERTED = re.compile(
    rf"\s*([^\w\s]|\d|(true|false)\s*$|({_MONTHS})[a-z]{{0,6}}[\s./-]*\d[\d\s,./-]*$)",
    re.IGNORECASE,
)


def table_writer(energies: np.ndarray, labels: Sequence[str], path: Path) -> Writer:
    """What writes the table, with every digit, in the format of `path`."""
    ending = path.suffix.lower()
    if ending == ".csv":
        return functools.partial(_write_csv, energies, labels)
    # Objects become a cell array in a MAT file, but NumPy would pickle them.
    names = np.array(labels, object if ending == ".mat" else str)
    return array_writer({"energies": energies, "labels": names}, path)


def as_text(label: str) -> str:
    """A label that a spreadsheet neither runs nor converts. Quoting it would not be enough."""
    label = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", label)
    # Where semicolons separate cells, what follows one starts a cell of its own.
    label = re.sub(r';(?=[\s"]*[=+@-])', ";'", label)
    return f"'{label}" if _CONVERTED.match(label) else label


def _write_csv(energies: np.ndarray, labels: Sequence[str], stream: BinaryIO) -> None:
    labels = [as_text(label) for label in labels]
    # Without a byte-order mark, Excel assumes a legacy code page.
    encoding = "ascii" if all(map(str.isascii, labels)) else "utf-8-sig"
    text = io.TextIOWrapper(stream, encoding, errors="backslashreplace", newline="")
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow([_CORNER, *labels])
    writer.writerows([label, *row.tolist()] for label, row in zip(labels, energies, strict=True))
    text.detach()
