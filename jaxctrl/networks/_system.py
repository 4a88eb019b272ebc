"""The linear system of a network."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.linear import LinearSystem, TimeInvariantSystem
from jaxctrl._systems.nonlinear import require_matrices
from jaxctrl._tracing.arrays import cast, common_dtype, is_traced, read, real_dtype
from jaxctrl._tracing.compilation import full_precision
from jaxctrl.networks._drivers import read_drivers
from jaxctrl.networks._graphs import read_adjacency
from jaxctrl.networks._radius import spectral_radius


@full_precision
def system(
    adjacency: Any,
    drivers: Any = None,
    *,
    discrete: bool = False,
    c: Any = 1,
    weight: Any = "weight",
) -> LinearSystem:
    """The system of a network, normalised as nctpy does it.

    With the spectral radius ρ, A = adjacency/(c + ρ) in discrete time, and the same minus I in
    continuous time. Both are stable if c > 0. Finding ρ costs O(n³). The result is differentiable
    in the adjacency (through ρ too), in the drivers' weights and in c.

    **Influence follows the arrow.** `adjacency[i, j]` is the edge from node j to node i, so that
    it multiplies the state as it stands. A graph's edge (u, v) runs from u to v. NetworkX's own
    `to_numpy_array` and `adjacency_matrix` put it at [u, v]: transpose those.

    Args:
        adjacency: A square array, sparse matrix or data frame, or a NetworkX graph. A graph's nodes
            keep the order of `list(graph)`, and parallel edges add up.
        drivers: The driven nodes, all by default. Integers are indices from 0, or names in a
            graph whose nodes are integers; other names work too. Booleans, or a 0 or 1 for each
            node, are a mask. Each of these gives one input for each driven node. Floats are
            weights, one for each node, and give B = diag(weights), as a traced mask does. A
            diagonal matrix is B itself. A dictionary gives weights to the nodes in it alone.
        discrete: Whether time moves in whole steps.
        c: What is added to ρ. The larger it is, the faster the slowest mode decays.
        weight: The attribute that holds a graph's edge weights. An edge without it counts 1, and
            with None every edge does.

    Returns:
        A `LinearSystem`, which every verb takes.

    Raises:
        ValueError: For a driver that is repeated, negative, unknown or open to two readings, or
            if c + ρ is not positive. Under a trace, the system holds NaN instead.

    Example:
        >>> import jaxctrl as jc
        >>> chain = jc.networks.system([[0, 0], [2, 0]], drivers=[0])  # from node 0 to node 1
        >>> print(chain.A, chain.B.T)
        [[-1.  0.]
         [ 2. -1.]] [[1. 0.]]
    """
    matrix, names = read_adjacency(adjacency, weight)
    size = len(matrix.values)
    B, offset = read_drivers(drivers, size, names), read(c, "c")
    if offset.values.ndim or np.iscomplexobj(offset.values):
        raise ValueError(f"c must be one real number, but is {c}.")
    dtype = common_dtype(matrix, B, offset)

    if is_traced(matrix.values):
        values = cast(matrix, dtype)
    else:
        values = matrix.values.astype(np.result_type(dtype, np.float64))
    divisor = spectral_radius(values) + offset.values
    if is_traced(divisor):
        divisor = jnp.where(divisor > 0, divisor, jnp.nan).astype(real_dtype(dtype))
    elif not divisor > 0:
        raise ValueError(
            f"c plus the spectral radius must be positive, but is {divisor:g}; raise c."
        )
    A = values / divisor - np.eye(size, dtype=dtype) * (discrete is False or discrete is np.False_)
    return LinearSystem(cast(matrix._replace(values=A), dtype), cast(B, dtype), discrete=discrete)


def read_system(value: Any, caller: str) -> TimeInvariantSystem:
    """A time-invariant linear system. An adjacency is refused, as it may be normalised or not."""
    if not isinstance(value, System) and not hasattr(value, "B"):
        raise ValueError(
            f"{caller} needs a system, but got a {type(value).__name__}; pass "
            "networks.system(adjacency), or LinearSystem(A, B) if A is normalised already."
        )
    require_matrices(value := as_system(value))
    if not isinstance(value, TimeInvariantSystem):
        raise ValueError(
            f"{caller} needs a time-invariant linear system, but got a {type(value).__name__}."
        )
    return value


def read_first_order(value: Any, caller: str) -> LinearSystem:
    """A system with one state for each node."""
    value = read_system(value, caller)
    if value.order > 1:
        raise ValueError(f"{caller} needs one state for each node; pass system.first_order().")
    return value.first_order()


def usual_horizon(network: LinearSystem, T: Any) -> Any:
    """T, or what the literature on node metrics takes for granted."""
    if T is not None:
        return T
    return np.inf if network.discrete else 1
