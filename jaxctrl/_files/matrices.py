"""Single matrices from files: any matrix, a network, a set of states, and labels."""

import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Inexact

from jaxctrl._files.formats import choose_reader, read_variables
from jaxctrl._files.names import absent, choose, find, inside, list_names, locate, pick
from jaxctrl._files.text.cells import counts
from jaxctrl._files.text.labels import read_labels
from jaxctrl._files.text.options import HEADER, INDEX, TableOptions
from jaxctrl._files.variables import Labelled, Labels, Shape, Variable, is_square

_EDGE_LISTS = {("source", "target"), ("from", "to"), ("i", "j"), ("row", "col")}


def load_matrix(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    header: bool | None = None,
    index: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: float | None = None,
) -> Inexact[np.ndarray, "..."]:
    """Read an array of numbers from a file.

    The file is a .mat of version 4 to 7.3, .npy, .npz, Matrix Market, JSON, or a text table with
    commas, semicolons, tabs or spaces. A table's titles, comments, header and labels are left
    out. Nothing is unpickled. A file that can be read in two ways is refused, with the argument
    that settles it.

    Every number is read exactly, or from text to the nearest double. The result is dense, and may
    have up to 10⁸ entries. A text file may have up to 1 GB.

    Args:
        path: The file, or a folder with one file a matrix.
        name: The variable, in any letter case, where there are several. A field of a struct is
            `"sys.A"`, or just `"A"` if there is no other.
        header: Whether a table's first row of numbers is a header. Node numbers above a square
            matrix, or from 0 above floats, are one unless you say otherwise. Words always are.
        index: Whether a table's first column of numbers holds labels.
        decimal: A table's decimal mark. The other of "." and "," may then set thousands apart.
        missing: The number that an empty cell, NA, null or NaN stands for. Without it they are
            refused. Give `np.nan` to keep them.

    Returns:
        A NumPy array of the stored shape, which for a text table has two axes. It is in double
        precision unless it was stored in single, and complex only if the file is.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, ambiguous or too large, or has an infinite entry.

    Example:
        >>> import jaxctrl as jc, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "weights.csv")
        ...     _ = path.write_text(";left;right\\nleft;;0,5\\nright;1,25;\\n")
        ...     jc.load_matrix(path, missing=0).tolist()
        [[0.0, 0.5], [1.25, 0.0]]
    """
    file, name = locate(path, name)
    variables = read_variables(file, TableOptions(header, index, decimal, missing))
    return choose(file, variables, name).read(missing)


def load_network(path: str | os.PathLike[str], name: str | None = None, **table: Any) -> Labelled:
    """A square matrix, with the names of its nodes. `table` has the keywords of `load_matrix`."""
    (file, name), options = locate(path, name), TableOptions(**table)
    variables = read_variables(file, options)
    variable = choose(file, variables, name, is_square, "square matrices")
    rows, columns = variable.row_labels, variable.column_labels
    if variable.shape[1:] in ((2,), (3,)) and columns:
        is_edges = tuple(label.lower() for label in columns[:2]) in _EDGE_LISTS
        if is_edges and rows != columns:
            raise ValueError(f"{file} is a list of edges; save the adjacency matrix instead.")
    if variable.fetch and not is_square(variable.shape):
        raise ValueError(
            f"{variable.title} has shape {variable.shape}, but a network is one square "
            f"matrix{_hint(variable)}."
        )
    values = np.atleast_2d(variable.read(options.missing))
    require_one_order(rows, columns, f"The rows and columns of {file}")
    names = _names_beside(variables, variable, len(values))
    return Labelled(values, rows or columns or names, columns or rows or names)


def load_states(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    nodes: int,
    layout: Literal["rows", "columns"] | None = None,
    **table: Any,
) -> Labelled:
    """States as rows, whichever way they are stored. `table` has the keywords of `load_matrix`."""

    def fits(shape: Shape) -> bool:
        sides = {"rows": shape[1:], "columns": shape[:1], None: shape}[layout]
        return shape == (nodes,) or (len(shape) == 2 and nodes in sides and 0 not in shape)

    (file, name), options = locate(path, name), TableOptions(**table)
    variables = read_variables(file, options)
    variable = choose(file, variables, name, fits, f"arrays with a side of {nodes}")
    shape = variable.shape
    if variable.fetch and not fits(shape):
        hint = _hint(variable) if nodes + 1 in shape else ""
        raise ValueError(
            f"{variable.title} has shape {shape}, but its {layout or 'rows or columns'} must be "
            f"states of {nodes} value(s), one for each node{hint}."
        )
    values = np.atleast_2d(variable.read(options.missing))
    if layout is None and shape == (nodes, nodes) and nodes > 1:
        raise ValueError(
            f"{variable.title} is square, so its states may be the rows or the columns; "
            "pass --states-in rows or --states-in columns."
        )
    states = Labelled(values, variable.row_labels, variable.column_labels)
    if len(shape) == 2 and (layout == "columns" or shape[1] != nodes):
        states = Labelled(values.T, variable.column_labels, variable.row_labels)
    if len(states.values) == nodes:  # A list could name the states or the nodes.
        return states
    return Labelled(
        states.values,
        states.row_labels or _names_beside(variables, variable, len(states.values)),
        states.column_labels or _names_beside(variables, variable, nodes),
    )


def load_labels(
    path: str | os.PathLike[str], name: str | None = None, *, count: int | None = None
) -> Labels:
    """A list of names. The `count` that is wanted picks among lists, and reveals a header."""
    file, name = locate(path, name)
    if choose_reader(file) is None:
        return read_labels(file, name, count)
    variables = read_variables(file, TableOptions())
    if name is not None:
        if found := find(variables, name):
            if not (found.strings or found.fetch):
                found.read()  # It says what it is instead.
            return found.read_strings()
        if not inside(variables, name):
            raise absent(file, variables, name)
        variables = inside(variables, name)
    lists = [each for each in variables if each.strings]
    lists = [each for each in lists if each.shape == (count,)] or lists
    lists = [each for each in lists if each.shape not in ((), (1,))] or lists
    if len(lists) > 1:
        raise ValueError(
            f"{file} holds several lists of strings: {list_names(lists, shapes=True)}; "
            f"{pick(file, lists[0].name)}."
        )
    if not lists:
        raise ValueError(f"{file} has no list of strings; it holds {list_names(variables)}.")
    return lists[0].read_strings()


def require_one_order(first: Labels | None, second: Labels | None, subject: str) -> None:
    """Refuse two lists of nodes that have most names in common, but not in the same places."""
    if not first or not second:
        return
    shared = set(first) & set(second)
    # Nodes that are counted from 0 in one list and from 1 in the other are in one order.
    if 2 * len(shared) <= len(set(first)) or (counts(first) and counts(second)):
        return
    for one, other in zip(first, second, strict=True):
        if one != other and (one in shared or other in shared):
            raise ValueError(
                f"{subject} name the nodes in different orders, with {one!r} in the place of "
                f"{other!r}; give both the same names in one order."
            )


def _names_beside(variables: Sequence[Variable], array: Variable, count: int) -> Labels | None:
    """The file's one list of that many strings, or the one in the same struct as the array."""
    lists = [each for each in variables if each.strings and each.shape == (count,) and count > 1]
    struct = array.name.rpartition(".")[0]
    for near in (lists, [each for each in lists if each.name.rpartition(".")[0] == struct]):
        if len(found := {each.read_strings() for each in near}) == 1:
            return found.pop()
    return None


def _hint(variable: Variable) -> str:
    """What may have gone wrong with a text table, which alone has no name and may have labels."""
    if variable.name or variable.path.suffix.lower() in (".npy", ".npz", ".json", ".mtx"):
        return ""
    return f"; pass {HEADER} or {INDEX} if the first row or column holds labels"
