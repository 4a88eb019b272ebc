"""The choice of a reader by a file's ending."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxctrl._files.matlab import read_mat
from jaxctrl._files.numpy_files import read_npy, read_npz
from jaxctrl._files.text import read_table
from jaxctrl._files.variables import Variable, list_names, open_file

_MODEL_READERS: dict[str, Callable[[Path], dict[str, Variable]]] = {
    ".mat": read_mat,
    ".npz": read_npz,
}
_ARRAY_READERS = _MODEL_READERS | {".npy": read_npy}


def read_variables(path: Path) -> dict[str, Variable]:
    """The named arrays of a model file."""
    reader = _MODEL_READERS.get(path.suffix.lower())
    if reader is None:
        open_file(path).close()  # That the file is missing is the more useful message.
        raise ValueError(f"{path} is not a model file; use {' or '.join(_MODEL_READERS)}.")
    return reader(path)


def read_array(path: Path, name: str) -> np.ndarray:
    """A file's variable of that name, or else its only array. Unknown endings are text."""
    reader = _ARRAY_READERS.get(path.suffix.lower())
    if reader is None:
        return read_table(path)
    variables = reader(path)
    if name in variables:
        return variables[name].read()
    candidates = [each for each in variables.values() if each.fetch] or list(variables.values())
    if len(candidates) != 1:
        raise ValueError(
            f"{path} must hold one array, or one named {name}, but holds {list_names(variables)}."
        )
    return candidates[0].read()
