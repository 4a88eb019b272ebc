"""The choice of a reader, by how a file begins or else by its ending."""

import functools
import re
from collections.abc import Callable
from pathlib import Path

from jaxctrl._files.folders import list_folder
from jaxctrl._files.matlab.versions import read_mat
from jaxctrl._files.names import choose, find
from jaxctrl._files.numpy_files import read_npy, read_npz
from jaxctrl._files.text.encoding import read_text
from jaxctrl._files.text.json_files import read_json
from jaxctrl._files.text.market import BANNER, read_market
from jaxctrl._files.text.options import TableOptions
from jaxctrl._files.text.table import read_table
from jaxctrl._files.variables import Fits, Variable, open_file

Reader = Callable[[Path], list[Variable]]

_BINARY_ENDINGS: dict[str, Reader] = {".mat": read_mat, ".npy": read_npy, ".npz": read_npz}
_TEXT_ENDINGS: dict[str, Reader] = {".json": read_json, ".mtx": read_market, ".mm": read_market}
_SIGNATURES: dict[bytes, Reader] = {
    rb"(?s)MATLAB .{117}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)": read_mat,
    rb"\x93NUMPY": read_npy,
    rb"(?s)PK\x03\x04.{26}[^/]*?\.npy": read_npz,
}
# What `save -ascii` and Octave write, under any name.
_TEXT_IN_MAT = re.compile(rb"# Created by Octave|[-+.\deE\s]*\.[-+.\deE\s]*\Z")
_FOREIGN = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a spreadsheet or archive; save the table as CSV or unpack it",
    rb"\x89HDF": "HDF5 but not a MAT file; save the arrays as .npz, or as .mat with -v7",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save the arrays as .npz",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    rb"(?i)\s*<(!doctype|html)": "a web page, not the data; download the raw file",
}


def read_variables(path: Path, options: TableOptions) -> list[Variable]:
    """What a file or a folder holds. A file of one array gives it no name."""
    if path.is_dir():
        return [
            Variable(
                file, name, opener=functools.partial(_only, file, name, options), alias=file.name
            )
            for file, name in list_folder(path)
        ]
    reader = choose_reader(path)
    return reader(path) if reader else read_table(path, options)


def choose_reader(path: Path) -> Reader | None:
    """The reader of a file's format, or None for a text table."""
    with open_file(path) as stream:
        opening = stream.read(512)
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, opening):
            return reader
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    is_archive = ending == ".npz" and opening.startswith(b"PK")
    for signature, cause in _FOREIGN.items():
        if re.match(signature, opening) and not is_archive:
            raise ValueError(f"{path} is {cause}.")
    if ending in _BINARY_ENDINGS and not (ending == ".mat" and _TEXT_IN_MAT.match(opening)):
        if path.suffix.lower() == ".gz":
            raise ValueError(f"{path} is a packed {ending} file; unpack it with gunzip.")
        return _BINARY_ENDINGS[ending]
    text = read_text(path, whole=False)
    if BANNER.match(text):
        return read_market
    return read_json if re.match(r'\s*(\{\s*"|\[\s*\[)', text) else _TEXT_ENDINGS.get(ending)


def _only(file: Path, name: str, options: TableOptions, fits: Fits | None) -> Variable:
    """The matrix of one file in a folder: the variable named like the file, or the only one."""
    variables = read_variables(file, options)
    found = variables[0] if len(variables) == 1 else find(variables, name.rpartition(".")[2])
    return found.opened(fits) if found else choose(file, variables, None)
