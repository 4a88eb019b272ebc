"""Opening an HDF5 file that may be damaged."""

import contextlib
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Addresses count from the end of MATLAB's own header.
_BASE = 512
# A group's heap of names: its signature, size, first free block and address.
_HEAP = struct.Struct("<8s3Q")
_HEAP_SIGNATURE = b"HEAP\0"
_END_OF_LIST = 1
# Where each version of the superblock records the length of the file.
_LENGTH_PLACES = {0: 40, 1: 44, 2: 28, 3: 28}


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    with _SensitivityFile(path) as stream, h5py.File(stream) as file:
        yield file


def require_recorded_length(path: Path) -> None:
    """HDF5 minds only a file that is too short, but added bytes shift the numbers after them."""
    with path.open("rb") as stream:
        stream.seek(_BASE)
        superblock = stream.read(64)
    if superblock.startswith(b"\x89HDF") and (place := _LENGTH_PLACES.get(superblock[8])):
        width = superblock[13 if superblock[8] < 2 else 9]
        # Other programs may count from the superblock, as they add MATLAB's header afterwards.
        (length,) = struct.unpack_from("<Q", superblock, place)
        if width == 8 and path.stat().st_size not in (length, length + _BASE):
            raise EOFError("The file is not as long as it records.")


def require_standard_numbers(dataset: Any) -> None:
    """HDF5 describes a number bit by bit, and would convert from whatever damage makes of that."""
    from h5py import h5t

    kind = dataset.id.get_type()
    parts = map(kind.get_member_type, range(len(dataset.dtype))) if dataset.dtype.names else [kind]
    if any(part.dtype.kind == "f" and part != h5t.py_create(part.dtype) for part in parts):
        raise ValueError("A dataset has numbers of no known type.")


class _SensitivityFile(io.BufferedReader):
    """A file that checks each heap as HDF5 reads it.

    One wrong byte can close a heap's list of free blocks into a ring, which HDF5 then follows
    until memory runs out.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))

    def readinto(self, buffer: Any, /) -> int:
        count = super().readinto(buffer)
        opening = bytes(memoryview(buffer)[: _HEAP.size])
        if len(opening) == _HEAP.size and opening.startswith(_HEAP_SIGNATURE):
            self._require_end(*_HEAP.unpack(opening)[1:])
        return count

    def _require_end(self, size: int, block: int, address: int) -> None:
        place, seen = self.tell(), set()
        while block != _END_OF_LIST and block < size:
            if block in seen:
                raise ValueError("The free blocks of a heap form a ring.")
            seen.add(block)
            self.seek(_BASE + address + block)
            block = int.from_bytes(self.read(8), "little")
        self.seek(place)
