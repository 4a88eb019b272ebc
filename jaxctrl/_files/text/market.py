"""Matrix Market files, as NIST's "The Matrix Market Exchange Formats" defines them.

SciPy is not used: it reads Fortran's 1.5D3 as 1.5, and doubles the entries of a symmetric matrix
that is stored in full.
"""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxctrl._files.text.encoding import read_text
from jaxctrl._files.text.ending import WITNESSES, require_whole_ending
from jaxctrl._files.variables import Refusal, Variable, decoding

BANNER = re.compile(r"\s*%%?MatrixMarket", re.IGNORECASE)
_SIZES = re.compile(r"^[ \t]*([^%\s].*)\n", re.MULTILINE)
_NUMBERS_IN_AN_ENTRY = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "complex": 2}
_NUMBERS_IN_AN_ENTRY["unsigned-integer"] = 1
_MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative}
_MIRRORS["hermitian"] = np.conj
_KIND = re.compile(
    f"%%?matrixmarket matrix (coordinate|array) ({'|'.join(_NUMBERS_IN_AN_ENTRY)}) "
    f"({'|'.join(_MIRRORS)})"
)


class _Header(NamedTuple):
    is_sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int


def read_market(path: Path) -> list[Variable]:
    """The file's one matrix."""
    opening = read_text(path, whole=False)
    with decoding(path):
        header, _ = _split(path, opening if _SIZES.search(opening) else read_text(path))
    return [Variable(path, "", header.shape, lambda: _matrix(path))]


def _split(path: Path, text: str) -> tuple[_Header, str]:
    """The header, and the text of the entries."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip() + "\n"
    if (kind := _KIND.fullmatch(" ".join(text.partition("\n")[0].lower().split()))) is None:
        raise Refusal(
            f"{path} is cut off, damaged or not Matrix Market; its first line must be like "
            "'%%MatrixMarket matrix coordinate real general'."
        )
    layout, field, symmetry = kind.groups()
    if (line := _SIZES.search(text)) is None:
        raise EOFError("There is no line of sizes.")
    rows, columns, *declared = map(int, line[1].split())
    is_sparse, side = layout == "coordinate", rows - (symmetry == "skew-symmetric")
    if min(rows, columns) < 0 or len(declared) != is_sparse:
        raise ValueError("The line of sizes is wrong.")
    if symmetry != "general" and rows != columns:
        raise Refusal(f"{path} is declared {symmetry}, but is not square; correct its header.")
    stored = rows * columns if symmetry == "general" else side * (side + 1) // 2
    entries = declared[0] if is_sparse else stored
    return _Header(is_sparse, field, symmetry, (rows, columns), entries), text[line.end() :]


def _matrix(path: Path) -> Any:
    from scipy.sparse import coo_array

    header, body = _split(path, text := read_text(path))
    numbers = _NUMBERS_IN_AN_ENTRY[header.field]
    width = 2 * header.is_sparse + numbers
    body = body.translate(str.maketrans("dD−", "ee-"))
    table = np.zeros((0, 1))
    if re.search(r"^[^\S\n]*[^%\s]", body, re.MULTILINE):  # NumPy warns of an empty table.
        table = np.loadtxt(io.StringIO(body), comments="%", ndmin=2)
    if len(table) != header.entries or (table.size and table.shape[1] != width):
        raise Refusal(
            f"{path} is cut off or damaged: it declares {header.entries} entries of {width} "
            f"number(s), but has {len(table)} of {table.shape[1]}; save or copy it again."
        )
    last_lines = [line.split() for line in text[-40 * WITNESSES :].splitlines()]
    require_whole_ending(path, text, [line[-1] for line in last_lines[1:][-len(table) :] if line])
    table = table.reshape(-1, width)
    values = table[:, -numbers] if numbers else np.ones(len(table))
    values = values + 1j * table[:, -1] if numbers == 2 else values
    rows, columns = _places(path, header, table)
    if (mirror := _MIRRORS[header.symmetry]) is not None:
        off = rows != columns
        places, mirrored = rows * header.shape[0] + columns, columns * header.shape[0] + rows
        is_twice = np.isin(mirrored[off], places[off]).any()
        if is_twice or not np.array_equal(mirror(values[~off]), values[~off], equal_nan=True):
            cause = "stores both triangles" if is_twice else "its diagonal is not"
            raise Refusal(
                f"{path} is declared {header.symmetry}, but {cause}; "
                "write 'general' in its first line if every entry is stored."
            )
        values = np.concatenate([values, mirror(values[off])])
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
    matrix = coo_array((values, (rows, columns)), header.shape)
    # Repeated entries add up, as in the assembly of finite elements, but a pattern has only ones.
    return matrix if numbers else np.sign(matrix.toarray())


def _places(path: Path, header: _Header, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each entry."""
    if header.is_sparse:
        places = table[:, :2]
        if not ((places == places.round()) & (places >= 1) & (places <= header.shape)).all():
            raise Refusal(
                f"{path} has an entry outside its shape {header.shape}; "
                "number rows and columns from 1."
            )
        rows, columns = places.T.astype(np.int64) - 1
    elif header.symmetry == "general":
        columns, rows = np.divmod(np.arange(len(table)), max(header.shape[0], 1))
    else:
        columns, rows = np.triu_indices(header.shape[0], header.symmetry == "skew-symmetric")
    return rows, columns
