"""Adjacency matrices from arrays, data frames and graphs, without importing pandas or NetworkX."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxctrl._files.matrices import require_one_order
from jaxctrl._files.variables import MOST_ENTRIES
from jaxctrl._systems.checks import read_square
from jaxctrl._tracing.arrays import Numbers


def read_adjacency(adjacency: Any, weight: Any) -> tuple[Numbers, list[Hashable] | None]:
    """The matrix with the edge from j to i at [i, j], and the names of a graph's nodes."""
    if not all(hasattr(adjacency, name) for name in ("nodes", "edges", "is_directed")):
        if hasattr(adjacency, "toarray"):
            _check_size(max(adjacency.shape))
        return read_square(adjacency, "adjacency"), _frame_names(adjacency)
    names = list(adjacency.nodes)
    _check_size(len(names))
    matrix = read_square(_from_graph(adjacency, names, weight), "The graph's adjacency")
    # Like Python's own numbers, a graph's weights take the precision that JAX is set to.
    return matrix._replace(precision=None), names


def _frame_names(frame: Any) -> list[Hashable] | None:
    """The nodes of a pandas data frame, if text names them. Numbers stay indices."""
    if not hasattr(frame, "columns"):
        return None
    rows, columns = tuple(getattr(frame, "index", ())), tuple(frame.columns)
    require_one_order(tuple(map(str, rows)), tuple(map(str, columns)), "The data frame's axes")
    for names in rows, columns:
        if len(set(names)) == len(columns) and all(isinstance(name, str) for name in names):
            return list(names)
    return None


def _from_graph(graph: Any, names: list[Hashable], weight: Any) -> np.ndarray:
    position = {name: index for index, name in enumerate(names)}
    edges = list(graph.edges(data=True))
    if weight not in (None, "weight") and edges and not any(weight in data for *_, data in edges):
        raise ValueError(
            f"No edge has the attribute {weight!r}; name another, or pass weight=None."
        )
    sizes = [1 if weight is None else data.get(weight, 1) for *_, data in edges]
    for (source, sink, _), size in zip(edges, sizes, strict=True):
        if not isinstance(size, numbers.Number | np.bool_):
            raise ValueError(
                f"The edge from {source!r} to {sink!r} has the weight {size!r}; make it a number."
            )
    kind = complex if any(map(np.iscomplexobj, sizes)) else float
    matrix = np.zeros((len(names), len(names)), kind)
    for (source, sink, _), size in zip(edges, sizes, strict=True):
        matrix[position[sink], position[source]] += kind(size)
        if not graph.is_directed() and source != sink:
            matrix[position[source], position[sink]] += kind(size)
    return matrix


def _check_size(nodes: int) -> None:
    if nodes**2 > MOST_ENTRIES:
        raise ValueError(
            f"A network of {nodes:,} nodes is over the limit of {MOST_ENTRIES:,} entries in a "
            "dense matrix; merge nodes, or take a part of it."
        )
