"""MAT files of versions 5 to 7.

SciPy is not used for these: it takes a cut-off file for a shorter one, crashes the interpreter on
an unknown type code, and cannot read one field of a struct without the others.
"""

import functools
import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxctrl._files.matlab import classes
from jaxctrl._files.variables import (
    IS_TEXT,
    MOST_BYTES,
    Labels,
    Shape,
    Variable,
    open_file,
    require_few_bytes,
)

_HEADER_BYTES, _TAG_BYTES = 128, 8
# Enough for a variable's flags, shape and name, compressed or not.
_OPENING_BYTES = 4096

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _DOUBLE, _SINGLE = range(1, 8)
_FUNCTION, _OBJECT = 16, 17
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200


class _Part(NamedTuple):
    code: int
    data: memoryview
    order: str

    def numbers(self) -> np.ndarray:
        return np.frombuffer(self.data, self.order + _TYPES[self.code])

    def text(self) -> str:
        return bytes(self.data).partition(b"\0")[0].decode("utf-8", "replace")

    def parts(self) -> Iterator["_Part"]:
        """The elements inside this one."""
        start = 0
        while start < len(self.data):
            code, size = struct.unpack_from(f"{self.order}2I", self.data, start)
            if code >> 16:  # Up to four bytes of data share the tag.
                code, size, start = code & 0xFFFF, code >> 16, start + 4
            else:
                start += _TAG_BYTES
            if start + size > len(self.data):
                raise EOFError("A part runs past the end of its variable.")
            yield _Part(code, self.data[start : start + size], self.order)
            start += size + -(start + size) % _TAG_BYTES


class _Array(NamedTuple):
    flags: int
    shape: Shape
    name: str
    contents: Iterator[_Part]

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def read_version_5(path: Path, stream: BinaryIO) -> Iterator[Variable]:
    order = {b"IM": "<", b"MI": ">"}[stream.read(_HEADER_BYTES)[_HEADER_BYTES - 2 :]]
    start, end = _HEADER_BYTES, stream.seek(0, io.SEEK_END)
    while start < end:
        stream.seek(start)
        size = _TAG_BYTES + struct.unpack(f"{order}2I", stream.read(_TAG_BYTES))[1]
        if start + size > end:
            raise EOFError("A variable runs past the end of the file.")
        element = functools.partial(_element, path, order, start, size)
        opening = _array(element(whole=False))
        if opening.name:  # The workspace of objects and functions has none.
            yield from _variables(path, opening.name, opening, element)
        start += size


def _element(path: Path, order: str, start: int, size: int, *, whole: bool = True) -> _Part:
    """A variable at the top of the file, or its opening, without compression."""
    most = MOST_BYTES if whole else _OPENING_BYTES
    with open_file(path) as stream:
        stream.seek(start)
        if whole:
            require_few_bytes(size, most, f"A variable in {path}")
        element = stream.read(min(size, most))
    if struct.unpack_from(f"{order}I", element)[0] == _COMPRESSED:
        compressed, inflater = memoryview(element)[_TAG_BYTES:], zlib.decompressobj()
        element = inflater.decompress(compressed, _OPENING_BYTES)
        size = _TAG_BYTES + struct.unpack_from(f"{order}2I", element)[1]
        if whole:
            require_few_bytes(size, most, f"A variable in {path}")
            element += inflater.decompress(inflater.unconsumed_tail, size)
        # Damage to the length of one variable could otherwise swallow the next.
        if (whole and not inflater.eof) or inflater.unused_data:
            raise EOFError("A compressed variable does not end with its checksum.")
    return _Part(struct.unpack_from(f"{order}I", element)[0], memoryview(element)[8:], order)


def _array(element: _Part) -> _Array:
    if element.code != _MATRIX:
        raise ValueError("An element of the file is not a variable.")
    parts = element.parts()
    if not element.data:  # An unset field or cell.
        return _Array(_DOUBLE, (0, 0), "", parts)
    flags = int(next(parts).numbers()[0])
    shape = () if flags & 0xFF == _OBJECT else tuple(map(int, next(parts).numbers()))
    if min(shape, default=0) < 0 or not _CELL <= flags & 0xFF <= _OBJECT + 1:
        raise ValueError("A variable has an impossible shape or class.")
    return _Array(flags, shape, next(parts).text(), parts)


def _variables(
    path: Path, name: str, array: _Array, element: Callable[[], _Part]
) -> Iterator[Variable]:
    """An array, or the arrays inside it. `array` may hold no more than its opening."""
    count = math.prod(array.shape)

    def member(name: str, part: _Part) -> Iterator[Variable]:
        return _variables(path, name, _array(part), lambda: part)

    if array.kind == _STRUCT:
        parts = _array(element()).contents
        length, names = int(next(parts).numbers()[0]), next(parts)
        starts = range(0, len(names.data), length or 1)
        fields = [names._replace(data=names.data[at : at + length]).text() for at in starts]
        for place, part in zip(range(count * len(fields)), parts, strict=True):
            index, field = divmod(place, len(fields))
            yield from member(classes.field_name(name, index, count, fields[field]), part)
    elif array.kind == _CELL:
        cells = zip(range(count), _array(element()).contents, strict=True)
        members = (each for at, part in cells for each in member(classes.cell_name(name, at), part))
        yield from classes.cell_array(path, name, members, count)
    elif array.kind == _CHAR:
        rows = (classes.count_strings(array.shape),)
        yield Variable(path, name, rows, None, lambda: _strings(_array(element())), IS_TEXT)
    elif _SPARSE <= array.kind < _FUNCTION:
        yield Variable(path, name, array.shape, lambda: _numbers(_array(element())))
    else:
        if array.kind == _OBJECT:
            next(array.contents)  # The kind of object comes before its class.
        is_named = array.kind in (_OBJECT, _OLD_OBJECT)
        yield classes.opaque(path, name, next(array.contents).text() if is_named else "function")


def _strings(array: _Array) -> Labels:
    part = next(array.contents, None)
    if part is None or not part.data:
        return ("",)
    if part.code == _UTF8:
        text = bytes(part.data).decode("utf-8", "replace")
        if array.shape[0] == 1:
            return (text.rstrip(),)
        codes = np.frombuffer(text.encode("utf-16-le"), "<u2")
    else:
        codes = part.numbers()
    return classes.char_rows(codes.reshape(array.shape, order="F"))


def _numbers(array: _Array) -> Any:
    from scipy.sparse import csc_array

    parts = list(array.contents)
    if array.kind != _SPARSE:
        stored = _values(array, parts) if math.prod(array.shape) else np.zeros(0)
        return stored.reshape(array.shape, order="F")
    rows, starts = (part.numbers().astype(np.int64) for part in parts[:2])
    count = starts[-1]
    # MATLAB writes a logical entry as one byte, even where the tag announces doubles.
    if array.flags & _IS_LOGICAL and len(parts[2].data) < 2 * max(count, len(rows)):
        parts[2] = parts[2]._replace(code=2)
    return csc_array((_values(array, parts[2:])[:count], rows[:count], starts), array.shape)


def _values(array: _Array, parts: list[_Part]) -> np.ndarray:
    dtype = np.float32 if array.kind == _SINGLE else np.float64
    if not array.flags & _IS_COMPLEX:
        (real,) = parts
        return real.numbers().astype(dtype)
    real, imaginary = (part.numbers().astype(dtype) for part in parts)
    return np.stack([real, imaginary], -1).view(np.result_type(dtype, np.complex64))[:, 0]
