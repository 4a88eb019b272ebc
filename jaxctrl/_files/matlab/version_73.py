"""MAT files of version 7.3, which are HDF5 files with every array transposed.

Nothing outside the file is read: links, external storage and filter plug-ins are refused.
"""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxctrl._files.matlab import classes
from jaxctrl._files.matlab.hdf5 import open_hdf5, require_recorded_length, require_standard_numbers
from jaxctrl._files.variables import (
    IS_TEXT,
    MOST_ENTRIES,
    MOST_VARIABLES,
    Labels,
    Refusal,
    Variable,
    require_small,
)

_NUMERIC = {"double", "single", "logical"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
# Deflate, shuffle and the Fletcher checksum.
_BUILT_IN_FILTERS = {1, 2, 3}
_MOST_DEPTH = 32


def read_version_73(path: Path) -> Iterator[Variable]:
    require_recorded_length(path)
    with open_hdf5(path) as file:
        for name in file:
            if not name.startswith("#"):  # The stores that cells and objects refer to.
                yield from _variables(path, name, _child(path, file, name), 0)


def _variables(path: Path, name: str, node: Any, depth: int) -> Iterator[Variable]:
    if depth > _MOST_DEPTH:
        raise RecursionError("A struct or cell holds itself.")
    kind, is_group = _attribute(node, "MATLAB_class"), not hasattr(node, "shape")
    kind = kind.decode("latin-1") if isinstance(kind, bytes) else kind
    # Other programs that write the format may leave the class out.
    kind = kind or ("struct" if is_group and "MATLAB_sparse" not in node.attrs else "double")

    def later(read: Callable[[Path, Any], Any]) -> Callable[[], Any]:
        return functools.partial(_reopen, path, node.ref, read)

    if not is_group and _attribute(node, "MATLAB_empty"):
        # The dataset holds the shape.
        shape = tuple(int(side) for side in _stored(path, node).ravel())
        if math.prod(shape):
            raise ValueError("An empty array has entries.")
        if kind == "char":
            yield Variable(path, name, (1,), None, lambda: ("",), IS_TEXT)
        else:
            yield Variable(path, name, shape, lambda: np.zeros(shape))
    elif kind == "struct":
        yield from _fields(path, name, node, depth)
    elif kind == "cell":
        cells = (
            each
            for index, cell in enumerate(_referents(path, node))
            for each in _variables(path, classes.cell_name(name, index), cell, depth + 1)
        )
        yield from classes.cell_array(path, name, cells, node.size)
    elif kind == "char":
        rows = (classes.count_strings(node.shape[::-1]),)
        yield Variable(path, name, rows, None, later(_strings), IS_TEXT)
    elif kind in _NUMERIC and is_group:
        yield Variable(path, name, _sparse_shape(path, node), later(_sparse))
    elif kind in _NUMERIC:
        yield Variable(path, name, node.shape[::-1], later(_dense))
    else:
        yield classes.opaque(path, name, kind)


def _fields(path: Path, name: str, group: Any, depth: int) -> Iterator[Variable]:
    for field in group:
        node = _child(path, group, field)
        # In an array of structs, a field has no class and refers to its value in each struct.
        is_array = "MATLAB_class" not in node.attrs and getattr(node, "dtype", None) == "O"
        for index, value in enumerate(_referents(path, node) if is_array else [node]):
            full_name = classes.field_name(name, index, node.size if is_array else 1, field)
            yield from _variables(path, full_name, value, depth + 1)


def _child(path: Path, group: Any, name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise _points_elsewhere(path)
    return group[name]


def _referents(path: Path, dataset: Any) -> Iterator[Any]:
    import h5py

    if h5py.check_ref_dtype(dataset.dtype) is not h5py.Reference or dataset.size > MOST_VARIABLES:
        raise ValueError("A cell array does not list its cells.")
    _require_local(path, dataset)
    file = dataset.file
    return (file[reference] for reference in dataset[()].ravel())


def _attribute(node: Any, name: str) -> Any:
    if name not in node.attrs:
        return None
    description = node.attrs.get_id(name)
    if description.dtype.kind not in "SiuO" or math.prod(description.shape) != 1:
        raise ValueError("An attribute is not one number or word.")
    return np.asarray(node.attrs[name]).item()


def _require_local(path: Path, dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
    if dataset.is_virtual or dataset.external or filters - _BUILT_IN_FILTERS:
        raise _points_elsewhere(path)


def _points_elsewhere(path: Path) -> Refusal:
    return Refusal(
        f"{path} has a link, outside storage or a filter plug-in, which MATLAB does not write and "
        "jaxctrl does not follow; save the arrays themselves in the file."
    )


def _stored(path: Path, dataset: Any) -> np.ndarray:
    """The numbers of a dataset, in the order of its own axes."""
    _require_local(path, dataset)
    require_small(dataset.shape[::-1], f"An array in {path}")
    dtype = dataset.dtype
    parts = [dtype["real"], dtype["imag"]] if dtype.names else [dtype]
    if any(part.kind not in "biuf" for part in parts) or dtype.itemsize > 16:
        raise ValueError("A dataset does not hold numbers.")
    require_standard_numbers(dataset)
    if math.prod(dataset.chunks or ()) > MOST_ENTRIES:
        raise ValueError("A chunk is larger than any array.")
    stored = np.asarray(dataset[()])
    if not dtype.names:
        return stored
    values = np.empty(stored.shape, np.complex64 if parts[0] == np.float32 else np.complex128)
    values.real, values.imag = stored["real"], stored["imag"]
    return values


def _reopen(path: Path, reference: Any, read: Callable[[Path, Any], Any]) -> Any:
    with open_hdf5(path) as file:
        return read(path, file[reference])


def _dense(path: Path, dataset: Any) -> np.ndarray:
    return _stored(path, dataset).T


def _strings(path: Path, dataset: Any) -> Labels:
    return classes.char_rows(_dense(path, dataset))


def _sparse_shape(path: Path, group: Any) -> tuple[int, int]:
    return int(_attribute(group, "MATLAB_sparse")), _child(path, group, "jc").size - 1


def _sparse(path: Path, group: Any) -> Any:
    from scipy.sparse import csc_array

    # A matrix of zeros has only the starts of its columns.
    values, rows, starts = (
        _stored(path, _child(path, group, part)).ravel() if part in group else np.zeros(0)
        for part in ("data", "ir", "jc")
    )
    indices = rows.astype(np.int64), starts.astype(np.int64)
    return csc_array((values, *indices), _sparse_shape(path, group))
