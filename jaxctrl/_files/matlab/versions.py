"""The variables of a MAT file of any version."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxctrl._files.matlab.version_5 import read_version_5
from jaxctrl._files.matlab.version_73 import read_version_73
from jaxctrl._files.variables import (
    IS_TEXT,
    MOST_BYTES,
    Variable,
    collect,
    decoding,
    open_file,
    require_few_bytes,
)

# The bytes of each type of number in version 4.
_WIDTHS = 8, 4, 4, 2, 2, 1


def read_mat(path: Path) -> list[Variable]:
    """The arrays of the file, also those inside structs and cell arrays."""
    from scipy.io.matlab import matfile_version

    with open_file(path) as stream, decoding(path):
        version, _ = matfile_version(stream)
        stream.seek(0)
        if version == 2:
            return collect(path, read_version_73(path))
        return collect(path, (read_version_5 if version else _read_version_4)(path, stream))


def _read_version_4(path: Path, stream: BinaryIO) -> Iterator[Variable]:
    from scipy.io import loadmat

    require_few_bytes(path.stat().st_size, MOST_BYTES, path)
    _require_ieee(contents := stream.read())
    # Nothing is compressed, so loading everything is cheap, and it finds a cut anywhere. The
    # defaults matter: `mat_dtype=True` drops imaginary parts.
    for name, value in loadmat(io.BytesIO(contents)).items():
        # SciPy takes any bytes for a name, even a run of zeros.
        if not (name and name.isprintable()) or name != name.strip():
            raise ValueError("A variable has no name.")
        if value.dtype.kind in "biufc":
            yield Variable(path, name, value.shape, lambda value=value: value)
        else:
            rows = tuple(str(row).rstrip() for row in value.ravel())
            yield Variable(path, name, (len(rows),), None, lambda rows=rows: rows, IS_TEXT)


def _require_ieee(contents: bytes) -> None:
    """Of a variable that claims VAX or Cray numbers, SciPy only warns, and reads it as IEEE."""
    is_little = 0 <= int.from_bytes(contents[:4], "little", signed=True) <= 5000
    header, start = struct.Struct("<5I" if is_little else ">5I"), 0
    while start < len(contents):
        code, rows, columns, imaginary, name = header.unpack_from(contents, start)
        if code >= 2000:
            raise ValueError("A variable has an unknown format of numbers.")
        # A sparse matrix has its imaginary parts in one more column.
        parts = 2 if imaginary == 1 and code % 10 != 2 else 1
        start += header.size + name + parts * rows * columns * _WIDTHS[code // 10 % 10]
