"""The arrays of .npy and .npz files. Nothing is ever unpickled."""

import functools
import io
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from jaxctrl._files.variables import (
    IS_TEXT,
    MOST_BYTES,
    MOST_VARIABLES,
    Labels,
    Variable,
    decoding,
    open_file,
    require_few_bytes,
)

_IS_PICKLED = (
    "is not a plain array of numbers but holds Python objects, which are never unpickled; "
    "save dense arrays with numpy.savez, or a sparse one with scipy.sparse.save_npz"
)
_COMPRESSED_LAYOUTS = ("csr", "csc", "bsr")


def read_npy(path: Path) -> list[Variable]:
    """The file's one array."""
    with open_file(path) as stream, decoding(path):
        return [_describe(path, "", stream, path.stat().st_size, path.read_bytes)]


def read_npz(path: Path) -> list[Variable]:
    """The archive's arrays, or the one matrix that `scipy.sparse.save_npz` spread over them."""
    variables = []
    with open_file(path) as stream, decoding(path), zipfile.ZipFile(stream) as archive:
        _require_whole_index(stream, len(archive.infolist()))
        for member in archive.infolist():
            # Opening a member checks its name, so a damaged name cannot hide a matrix.
            with archive.open(member) as contents:
                if member.filename.endswith(".npy"):
                    name, extract = member.filename[:-4], functools.partial(_extract, path, member)
                    variables.append(_describe(path, name, contents, member.file_size, extract))
        parts = {variable.name: variable for variable in variables}
        if {"format", "shape", "data"} <= set(parts) and parts["format"].strings:
            shape = tuple(int(side) for side in parts["shape"].read())
            return [Variable(path, "", shape, lambda: _assemble(parts, shape))]
    return variables


def _describe(
    path: Path, name: str, stream: IO[bytes], size: int, contents: Callable[[], bytes]
) -> Variable:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    variable, spare = Variable(path, name, shape), size - stream.tell()

    def fetch() -> np.ndarray:
        require_few_bytes(size, MOST_BYTES, variable.title)
        # NumPy reads what the header declares, and would not notice that it declares too little.
        if math.prod(shape) * dtype.itemsize != spare:
            raise EOFError("The header and the data differ in size.")
        return npy.read_array(io.BytesIO(contents()), allow_pickle=False)

    def strings() -> Labels:
        words = fetch().ravel().tolist()
        return tuple(w.decode(errors="replace") if isinstance(w, bytes) else w for w in words)

    if dtype.kind in "biufc":
        return variable._replace(fetch=fetch)
    if dtype.kind in "SU" and (count := math.prod(shape)) <= MOST_VARIABLES:
        return variable._replace(shape=(count,), strings=strings, problem=IS_TEXT)
    return variable._replace(problem=_IS_PICKLED) if dtype.hasobject else variable


def _assemble(parts: dict[str, Variable], shape: tuple[int, ...]) -> Any:
    import scipy.sparse

    def indices(name: str) -> np.ndarray:
        return parts[name].read().astype(np.int64)

    (layout,), values = parts["format"].read_strings(), parts["data"].read(np.nan)
    if layout in _COMPRESSED_LAYOUTS:
        places = indices("indices"), indices("indptr")
    elif layout == "coo":
        places = (tuple(indices("coords") if "coords" in parts else map(indices, ("row", "col"))),)
    else:
        return scipy.sparse.dia_array((values, indices("offsets")), shape)
    return getattr(scipy.sparse, f"{layout}_array")((values, *places), shape)


def _extract(path: Path, member: zipfile.ZipInfo) -> bytes:
    # Only reading a member to its end checks its checksum, and `numpy.load` may stop short.
    with zipfile.ZipFile(path) as archive:
        return archive.read(member)


def _require_whole_index(stream: BinaryIO, members: int) -> None:
    """Compare with the count in the archive's last record, which `zipfile` ignores."""
    stream.seek(-22, io.SEEK_END)
    record = stream.read()
    if record.startswith(b"PK\5\6") and members < int.from_bytes(record[10:12], "little"):
        raise EOFError("The archive's index lacks members.")
