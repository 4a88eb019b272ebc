"""The arrays of .npy and .npz files. Nothing is ever unpickled."""

import functools
import io
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from jaxctrl._files.variables import Variable, decoding, open_file


def read_npy(path: Path) -> dict[str, Variable]:
    """The file's one array."""
    with open_file(path) as stream, decoding(path):
        variable = _describe(path, "The array", stream, path.read_bytes)
    return {variable.name: variable}


def read_npz(path: Path) -> dict[str, Variable]:
    """The archive's arrays."""
    variables = {}
    with open_file(path) as stream, decoding(path), zipfile.ZipFile(stream) as archive:
        _require_whole_index(stream, len(archive.infolist()))
        for member in archive.namelist():
            # Opening a member checks its name, so a damaged name cannot hide a matrix.
            with archive.open(member) as contents:
                if member.endswith(".npy"):
                    name, extract = member[:-4], functools.partial(_extract, path, member)
                    variables[name] = _describe(path, name, contents, extract)
    return variables


def _describe(path: Path, name: str, stream: IO[bytes], contents: Callable[[], bytes]) -> Variable:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)

    def fetch() -> np.ndarray:
        return npy.read_array(io.BytesIO(contents()), allow_pickle=False)

    return Variable(path, name, shape, fetch if dtype.kind in "biufc" else None)


def _extract(path: Path, member: str) -> bytes:
    # Only reading a member to its end checks its checksum, and `numpy.load` may stop short.
    with zipfile.ZipFile(path) as archive:
        return archive.read(member)


def _require_whole_index(stream: BinaryIO, members: int) -> None:
    """Compare with the count in the archive's last record, which `zipfile` ignores."""
    stream.seek(-22, io.SEEK_END)
    record = stream.read()
    if record.startswith(b"PK\5\6") and members < int.from_bytes(record[10:12], "little"):
        raise EOFError("The archive's index lacks members.")
