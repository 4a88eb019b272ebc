"""What MATLAB's classes mean, however the file stores them."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxctrl._files.variables import IS_TEXT, Labels, Shape, Variable, collect, printable

_MODEL_CURE = "[A, B, C, D] = ssdata({0}); Ts = {0}.Ts;"
_GRAPH_CURE = "W = adjacency({0}, 'weighted');"
_CURES = dict.fromkeys(("ss", "tf", "zpk", "idss", "genss"), _MODEL_CURE) | {
    "sparss": "[A, B, C, D, E] = sparssdata({0});",
    "table": "X = table2array({0});",
    "string": "names = cellstr({0});",
    "graph": _GRAPH_CURE,
    "digraph": _GRAPH_CURE,
}


def opaque(path: Path, name: str, class_name: str) -> Variable:
    """An object, whose contents are in a private format."""
    command = _CURES.get(class_name, "").format(printable(name))
    cure = f"run `{command}` there and save the result" if command else "save plain arrays instead"
    kind = f"a MATLAB {printable(class_name)} object"
    return Variable(path, name, problem=f"is {kind}, which only MATLAB can read; {cure}")


def cell_array(path: Path, name: str, cells: Iterable[Variable], count: int) -> list[Variable]:
    """One list if every cell is a string, and otherwise what the cells hold."""
    members = collect(path, cells)
    is_list = len(members) == count and all(each.strings and each.shape == (1,) for each in members)
    if not is_list:
        return members

    def strings() -> Labels:
        return tuple(each.read_strings()[0] for each in members)

    return [Variable(path, name, (count,), None, strings, IS_TEXT)]


def count_strings(shape: Shape) -> int:
    """A char array has a string in each row, and MATLAB's '' is one string too."""
    return shape[0] if math.prod(shape) else 1


def char_rows(codes: np.ndarray) -> Labels:
    """The strings of a char array, from its UTF-16 code units."""
    if not codes.size:
        return ("",)
    rows = codes.reshape(len(codes), -1).astype("<u2")
    return tuple(row.tobytes().decode("utf-16-le", "replace").rstrip(" \0") for row in rows)


def field_name(struct: str, index: int, count: int, field: str) -> str:
    return f"{struct}.{field}" if count == 1 else f"{struct}({index + 1}).{field}"


def cell_name(cell: str, index: int) -> str:
    return f"{cell}{{{index + 1}}}"
