"""The variables of a MAT file of version 4 to 7.

SciPy decodes the numbers, but the file's framing is checked here first: SciPy takes a cut-off
file for a shorter one, and crashes the interpreter on an unknown type code. The layout is that of
MathWorks' "MAT-File Format".
"""

import functools
import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jaxctrl._files.variables import MOST_ENTRIES, Variable, decoding, open_file

_HEADER_BYTES = 128
_TAG_BYTES = 8
# Enough for a variable's flags, shape and name, compressed or not.
_DESCRIPTION_BYTES = 4096
# A complex sparse entry takes two doubles and an index.
_MOST_BYTES = 24 * MOST_ENTRIES

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_NUMERIC_CLASSES = range(5, 16)
_OBJECT_CLASS = 17


def read_mat(path: Path) -> dict[str, Variable]:
    """The variables at the top level of the file."""
    from scipy.io.matlab import matfile_version

    with open_file(path) as stream, decoding(path):
        version, _ = matfile_version(stream)
        stream.seek(0)
        if version < 2:
            variables = (_version_5 if version else _version_4)(path, stream)
            return {variable.name: variable for variable in variables if variable.name}
    raise ValueError(
        f"{path} is a MAT file of version 7.3, which jaxctrl cannot read; "
        "save it in MATLAB with the option -v7."
    )


def _load(contents: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    # The defaults matter: `mat_dtype=True` drops imaginary parts.
    loaded = loadmat(io.BytesIO(contents))
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _version_4(path: Path, stream: BinaryIO) -> Iterator[Variable]:
    # Nothing is compressed, so loading everything is cheap, and it finds a cut anywhere.
    for name, value in _load(stream.read()).items():
        is_numeric = value.dtype.kind in "biufc"
        yield Variable(path, name, value.shape, (lambda v=value: v) if is_numeric else None)


def _version_5(path: Path, stream: BinaryIO) -> Iterator[Variable]:
    header = stream.read(_HEADER_BYTES)
    order = {b"IM": "<", b"MI": ">"}[header[-2:]]
    start, end = _HEADER_BYTES, stream.seek(0, io.SEEK_END)
    while start < end:
        stream.seek(start)
        size = _TAG_BYTES + struct.unpack(f"{order}2I", stream.read(_TAG_BYTES))[1]
        if start + size > end:
            raise EOFError("A variable runs past the end of the file.")
        stream.seek(start)
        name, shape, is_numeric = _describe(stream.read(min(size, _DESCRIPTION_BYTES)), order)
        fetch = functools.partial(_fetch, path, header, order, start, size)
        yield Variable(path, name, shape, fetch if is_numeric else None)
        start += size


def _describe(opening: bytes, order: str) -> tuple[str, tuple[int, ...], bool]:
    """A variable's name and shape, and whether it holds numbers."""
    parts = _parts(_inflate(opening, order, whole=False), order)
    array_class = struct.unpack(f"{order}2I", next(parts))[0] & 0xFF
    sides = b"" if array_class == _OBJECT_CLASS else next(parts)
    shape = struct.unpack(f"{order}{len(sides) // 4}I", sides)
    return bytes(next(parts)).decode("latin-1"), shape, array_class in _NUMERIC_CLASSES


def _fetch(path: Path, header: bytes, order: str, start: int, size: int) -> Any:
    with open_file(path) as stream:
        stream.seek(start)
        element = _inflate(stream.read(size), order, whole=True)
    list(_parts(element, order))
    # Alone in its file, a variable cannot be read on into bytes that were not checked.
    (value,) = _load(header + element).values()
    return value


def _inflate(element: bytes, order: str, *, whole: bool) -> bytes:
    """A variable, or its opening, as it would be stored without compression."""
    if struct.unpack_from(f"{order}I", element)[0] == _COMPRESSED:
        inflater = zlib.decompressobj()
        most = _MOST_BYTES if whole else _DESCRIPTION_BYTES
        element = inflater.decompress(element[_TAG_BYTES:], most)
        if whole and not inflater.eof:
            raise EOFError("A compressed variable has no checksum.")
    if struct.unpack_from(f"{order}I", element)[0] != _MATRIX:
        raise ValueError("An element of the file is not a variable.")
    return element


def _parts(element: bytes, order: str) -> Iterator[memoryview]:
    """The flags, shape, name and data of an array."""
    start = _TAG_BYTES
    while start < len(element):
        code, size = struct.unpack_from(f"{order}2I", element, start)
        if code >> 16:  # Up to four bytes of data share the tag.
            code, size, start = code & 0xFFFF, code >> 16, start + 4
        else:
            start += _TAG_BYTES
        if code not in _PLAIN_TYPES or start + size > len(element):
            raise ValueError("A part of a variable has an impossible type or length.")
        yield memoryview(element)[start : start + size]
        start += size + -(start + size) % _TAG_BYTES
