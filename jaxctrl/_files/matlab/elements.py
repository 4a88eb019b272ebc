"""The tagged elements that a MAT file of version 5 to 7 is made of, and their compression."""

import functools
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxctrl._files.variables import MOST_BYTES, open_file, require_few_bytes

_HEADER_BYTES, _TAG_BYTES = 128, 8
# Enough for a variable's flags, shape and name, compressed or not.
_OPENING_BYTES = 4096
# Deflate packs by at most 1032 to 1, so this many bytes unpack to under 9 MB.
_BLOCK_BYTES = 8192

_COMPRESSED = 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", 17: "u2", 18: "u4"}


class Element(NamedTuple):
    """The code of a type, the bytes that it describes, and their order."""

    code: int
    data: memoryview
    order: str

    def numbers(self) -> np.ndarray:
        return np.frombuffer(self.data, self.order + _TYPES[self.code])

    def name(self) -> str:
        name = bytes(self.data).partition(b"\0")[0].decode("utf-8", "replace")
        if not self.code or any(letter < " " for letter in name):
            raise ValueError("A name is not text.")
        return name

    def parts(self) -> Iterator["Element"]:
        """The elements inside this one."""
        start = 0
        while start < len(self.data):
            code, size = struct.unpack_from(f"{self.order}2I", self.data, start)
            if code >> 16:  # Up to four bytes of data share the tag.
                code, size, start = code & 0xFFFF, code >> 16, start + 4
                end = start + 4
            else:
                start, end = start + _TAG_BYTES, len(self.data)
            if start + size > end:
                raise EOFError("A part runs past its end.")
            yield Element(code, self.data[start : start + size], self.order)
            start += size + -(start + size) % _TAG_BYTES


def top_elements(path: Path, stream: BinaryIO) -> Iterator[tuple[Element, Callable[[], Element]]]:
    """For each variable of the file, its opening and a function that reads all of it."""
    order = {b"IM": "<", b"MI": ">"}[stream.read(_HEADER_BYTES)[_HEADER_BYTES - 2 :]]
    start, end = _HEADER_BYTES, stream.seek(0, io.SEEK_END)
    while start < end:
        stream.seek(start)
        code, size = struct.unpack(f"{order}2I", tag := stream.read(_TAG_BYTES))
        if start + _TAG_BYTES + size > end:
            raise EOFError("A variable runs past the end of the file.")
        if code == _COMPRESSED:
            opening = _checked_opening(stream, size)
        else:
            opening = tag + stream.read(min(size, _OPENING_BYTES))
        declared = struct.unpack_from(f"{order}2I", opening)[1]
        yield _tagged(opening, order), functools.partial(_whole, path, order, start, declared)
        start += _TAG_BYTES + size


def _checked_opening(stream: BinaryIO, size: int) -> bytes:
    """Unpack as far as the checksum, or a changed name would make a matrix seem absent."""
    inflater, opening, unpacked = zlib.decompressobj(), b"", 0
    for done in range(0, size, _BLOCK_BYTES):
        block = inflater.decompress(stream.read(min(size - done, _BLOCK_BYTES)))
        opening += block[: _OPENING_BYTES - len(opening)]
        if (unpacked := unpacked + len(block)) > MOST_BYTES + _TAG_BYTES:
            return opening  # It is refused for its size if it is ever read.
    # Damage to the length of one variable could otherwise swallow the next.
    if not inflater.eof or inflater.unused_data:
        raise EOFError("A compressed variable does not end with its checksum.")
    return opening


def _whole(path: Path, order: str, start: int, declared: int) -> Element:
    with open_file(path) as stream:
        stream.seek(start)
        code, size = struct.unpack(f"{order}2I", stream.read(_TAG_BYTES))
        require_few_bytes(max(size, declared), MOST_BYTES, f"A variable in {path}")
        data = stream.read(size)
    if code != _COMPRESSED:
        return Element(code, memoryview(data), order)
    inflater = zlib.decompressobj()
    data = inflater.decompress(data, declared + _OPENING_BYTES)
    if not inflater.eof:
        raise EOFError("A compressed variable is longer than it declares.")
    return _tagged(data, order)


def _tagged(data: bytes, order: str) -> Element:
    return Element(struct.unpack_from(f"{order}I", data)[0], memoryview(data)[_TAG_BYTES:], order)
