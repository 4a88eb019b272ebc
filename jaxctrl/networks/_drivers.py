"""Driven nodes as users give them. The type tells the meaning, and what has two is refused."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxctrl._tracing.arrays import Numbers, is_traced, is_whole, read

Names = list[Hashable] | None


def read_drivers(drivers: Any, size: int, names: Names = None) -> Numbers:
    """The input matrix B."""
    if drivers is None:
        return _columns(np.arange(size), size)
    if names is not None and hasattr(drivers, "to_dict") and np.ndim(drivers) == 1:
        drivers = _by_label(drivers, names)
    # A graph's view of its nodes is a mapping as well as a set.
    if isinstance(drivers, Mapping) and not isinstance(drivers, Set):
        weights = read(list(drivers.values()), "drivers")
        if weights.values.ndim != 1:
            raise ValueError("A dictionary of drivers must give one number for each node in it.")
        chosen = _columns(_positions(list(drivers), size, names), size)
        return weights._replace(values=chosen.values * weights.values[None, :])
    if names is not None and _is_name(drivers, names):
        drivers = [drivers]
    if isinstance(drivers, Set | range):
        positions = _positions(list(drivers), size, names)
        return _columns(np.sort(positions) if isinstance(drivers, Set) else positions, size)
    if isinstance(drivers, Iterable) and not (
        hasattr(drivers, "shape") or isinstance(drivers, str)
    ):
        drivers = list(drivers)
    if not is_traced(drivers) and (listed := _as_names(drivers, names)) is not None:
        return _columns(_positions(listed, size, names), size)
    return _from_numbers(_read_vector(drivers, size), size, names, hasattr(drivers, "shape"))


def _by_label(series: Any, names: list[Hashable]) -> Any:
    """A pandas series that has names of nodes for its index is matched to them."""
    labels = list(series.index)
    if _has_integer_names(labels) or not set(labels) & set(names):
        return series
    positions = _positions(labels, len(names), names)
    values = series.to_numpy()
    if values.dtype == bool:
        return set(series.index[values])
    if len(labels) < len(names):
        return series.to_dict()
    return values[np.argsort(positions)] * 1.0


def _read_vector(drivers: Any, size: int) -> Numbers:
    vector = read(drivers, "drivers")
    values, shape = vector.values, vector.values.shape
    if sum(side != 1 for side in shape) > 1:
        # The control set of nctpy.
        is_matrix = isinstance(values, np.ndarray) and shape == (size, size)
        if is_matrix and np.array_equal(values, np.diag(values.diagonal())):
            return vector._replace(values=values.diagonal() * 1.0)
        raise ValueError(
            f"drivers must be a vector, but has shape {shape}; of a diagonal B pass the diagonal, "
            "and use any other B as LinearSystem(networks.system(adjacency).A, B)."
        )
    return vector._replace(values=vector.values.ravel())


def _from_numbers(vector: Numbers, size: int, names: Names, is_array: bool) -> Numbers:
    values = vector.values
    if jnp.issubdtype(values.dtype, jnp.integer):
        if not isinstance(values, np.ndarray):
            return _from_traced_indices(values, size, names)
        if not _is_mask(values, size, names):
            if is_array:
                _refuse_names_or_positions(values.tolist(), size, names)
            return _columns(_positions(values.tolist(), size, names), size)
        values = values.astype(bool)
    if len(values) == 0:
        return _columns(np.zeros(0, int), size)
    if len(values) != size:
        kind = "booleans are a mask" if values.dtype == bool else "floats are weights"
        raise ValueError(
            f"In drivers, {kind}, one for each of the {size} nodes, but there are {len(values)}; "
            "give indices as integers."
        )
    if isinstance(values, np.ndarray) and values.dtype == bool:
        return _columns(np.flatnonzero(values), size)
    return vector._replace(values=np.eye(size, dtype=bool) * values[None, :])


def _is_mask(values: np.ndarray, size: int, names: Names) -> bool:
    """Whether integers are a 0 or 1 for each node. As nodes, more than two would repeat."""
    if len(values) != size or not np.isin(values, (0, 1)).all():
        return False
    nodes = names if _has_integer_names(names) else range(size)
    if sorted(values.tolist()) != list(range(size)) or not set(values.tolist()) <= set(nodes or ()):
        return True
    if size == 1:
        return False
    raise ValueError(
        f"drivers={values.tolist()} could be both nodes or a mask; pass None for both nodes, "
        f"or the mask as {values.astype(bool).tolist()}."
    )


def _from_traced_indices(values: jax.Array, size: int, names: Names) -> Numbers:
    if _has_integer_names(names) and names != list(range(size)):
        raise ValueError("Traced integers cannot name the nodes of a graph; pass a mask instead.")
    B = jnp.arange(size)[:, None] == values[None, :]
    # What would have raised becomes NaN, which every verb reports as invalid input.
    valid = B.any(axis=0).all() & (B.sum(axis=1) <= 1).all()
    return Numbers("drivers", jnp.where(valid, B, jnp.nan), None)


def _as_names(drivers: Any, names: Names) -> list[Any] | None:
    """The entries, if any of them can only be the name of a node."""
    if isinstance(drivers, str):
        return [drivers]
    if hasattr(drivers, "shape"):
        values = np.asarray(drivers)
        return values.ravel().tolist() if values.dtype.kind in "OUS" else None
    if not isinstance(drivers, list):
        return None

    def is_name(entry: Any) -> bool:
        is_number = isinstance(entry, int | float | complex | np.number | np.bool_)
        if names is None or is_number:
            return isinstance(entry, str)
        return not isinstance(entry, list | np.ndarray | jax.Array)

    return drivers if any(map(is_name, drivers)) else None


def _positions(nodes: list[Any], size: int, names: Names) -> np.ndarray:
    """Where the nodes are. Integers are names in a graph that has such names."""
    position = {name: index for index, name in enumerate(names or ())}
    counts_positions, found = not _has_integer_names(names), []
    for node in nodes:
        if counts_positions and is_whole(node):
            if not 0 <= node < size:
                raise ValueError(
                    f"drivers has the index {node}, but the nodes count from 0 to {size - 1}; "
                    "give weights as floats."
                )
            found.append(int(node))
        elif isinstance(node, Hashable) and node in position:
            found.append(position[node])
        else:
            cause = "the network has no such node" if names else "the nodes have no names"
            raise ValueError(f"drivers has {node!r}, but {cause}; give indices, or a mask.")
    for index, count in Counter(found).items():
        if count > 1:
            raise ValueError(
                f"drivers has the node {nodes[found.index(index)]!r} {count} times; name each "
                "once, or give weights as floats."
            )
    return np.array(found, int)


def _refuse_names_or_positions(nodes: list[int], size: int, names: Names) -> None:
    """An array is likely to come from `argsort` or `select_drivers`, which give positions."""
    if names is None or not _has_integer_names(names):
        return
    if all(0 <= node < size for node in nodes) and [names[node] for node in nodes] != nodes:
        raise ValueError(
            "This graph's nodes are integers that differ from their positions, so an array could "
            "hold either; pass a list of names: drivers.tolist() if it holds names, or "
            "[list(graph)[i] for i in drivers] if it holds positions."
        )


def _columns(positions: np.ndarray, size: int) -> Numbers:
    if len(positions) == 0:
        raise ValueError("drivers picks no node; pick at least one, or pass None for all.")
    return Numbers("drivers", np.arange(size)[:, None] == positions, None)


def _is_name(value: Any, names: list[Hashable]) -> bool:
    """Whether something that looks like a collection is one node, as (0, 1) is in a grid."""
    is_collection = isinstance(value, tuple | frozenset) and not is_traced(value)
    return is_collection and any(type(name) is type(value) and name == value for name in names)


def _has_integer_names(names: Names) -> bool:
    return any(map(is_whole, names or ()))
