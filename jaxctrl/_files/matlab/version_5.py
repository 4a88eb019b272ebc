"""MAT files of versions 5 to 7.

SciPy is not used for these: it takes a cut-off file for a shorter one, crashes the interpreter on
an unknown type code, and cannot read one field of a struct without the others.
"""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxctrl._files.matlab import classes
from jaxctrl._files.matlab.elements import Element, top_elements
from jaxctrl._files.variables import IS_TEXT, Labels, Shape, Variable

_MATRIX, _UTF8 = 14, 16
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _DOUBLE, _SINGLE = range(1, 8)
_BYTES, _FUNCTION, _OBJECT = 9, 16, 17
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200


class _Array(NamedTuple):
    flags: int
    shape: Shape
    name: str
    contents: Iterator[Element]

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def read_version_5(path: Path, stream: BinaryIO) -> Iterator[Variable]:
    for opening, element in top_elements(path, stream):
        array = _array(opening)
        if array.name:
            yield from _variables(path, array.name, array, element)
        elif array.kind != _BYTES:  # Only the workspace of objects and functions has no name.
            raise ValueError("A variable has no name.")


def _array(element: Element) -> _Array:
    if element.code != _MATRIX:
        raise ValueError("An element of the file is not a variable.")
    parts = element.parts()
    if not element.data:  # An unset field or cell.
        return _Array(_DOUBLE, (0, 0), "", parts)
    flags = int(next(parts).numbers()[0])
    shape = () if flags & 0xFF == _OBJECT else tuple(map(int, next(parts).numbers()))
    if min(shape, default=0) < 0 or not _CELL <= flags & 0xFF <= _OBJECT + 1:
        raise ValueError("A variable has an impossible shape or class.")
    return _Array(flags, shape, next(parts).name(), parts)


def _variables(
    path: Path, name: str, array: _Array, element: Callable[[], Element]
) -> Iterator[Variable]:
    """An array, or the arrays inside it. `array` may hold no more than its opening."""
    count = math.prod(array.shape)

    def member(name: str, part: Element) -> Iterator[Variable]:
        return _variables(path, name, _array(part), lambda: part)

    if array.kind == _STRUCT:
        parts = _array(element()).contents
        length, names = int(next(parts).numbers()[0]), next(parts)
        starts = range(0, len(names.data), length or 1)
        fields = [names._replace(data=names.data[at : at + length]).name() for at in starts]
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
        yield classes.opaque(path, name, next(array.contents).name() if is_named else "function")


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
        stored = _values(array, parts) if any(part.data for part in parts) else np.zeros(0)
        return stored.reshape(array.shape, order="F")
    rows, starts = (part.numbers().astype(np.int64) for part in parts[:2])
    count = starts[-1]
    # MATLAB writes a logical entry as one byte, even where the tag announces doubles.
    if array.flags & _IS_LOGICAL and len(parts[2].data) < 2 * max(count, len(rows)):
        parts[2] = parts[2]._replace(code=2)
    return csc_array((_values(array, parts[2:])[:count], rows[:count], starts), array.shape)


def _values(array: _Array, parts: list[Element]) -> np.ndarray:
    dtype = np.float32 if array.kind == _SINGLE else np.float64
    if not array.flags & _IS_COMPLEX:
        (real,) = parts
        return real.numbers().astype(dtype)
    real, imaginary = (part.numbers().astype(dtype) for part in parts)
    return np.stack([real, imaginary], -1).view(np.result_type(dtype, np.complex64))[:, 0]
