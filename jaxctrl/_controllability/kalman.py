"""Kalman's controllability matrix, and the rank test on it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from jaxctrl._controllability.model import Model
from jaxctrl._systems.constant import read_time_invariant
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.second_order import SecondOrderSystem
from jaxctrl._tracing.arrays import epsilon, is_traced
from jaxctrl._tracing.compilation import compiled


def controllability_matrix(system: Any) -> Inexact[Array, "n nm"]:
    """Kalman's matrix [B, AB, …, Aⁿ⁻¹B], whose range is the set of reachable states.

    For a `SecondOrderSystem` without D it is Sharma and George's [B, KB, …, Kⁿ⁻¹B], with M⁻¹K and
    M⁻¹B if there is a mass. Any other system of order above one gives that of `first_order()`.

    The columns soon become parallel to within rounding, so the numerical rank of this matrix is
    too low on most models beyond a few states. Ask `controllability` for the rank. The cost is
    O(n³m), and it works under `jit`, `vmap` and `grad`.

    Args:
        system: A linear system with constant matrices.

    Raises:
        ValueError: If the powers overflow. Under a JAX transformation they are left infinite.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.controllability_matrix(jc.LinearSystem([[1, 2], [3, 4]], [1, 0])))
        [[1. 1.]
         [0. 3.]]
    """
    matrix = _powers(read_time_invariant(system, "a controllability matrix"))
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise ValueError(
            f"The controllability matrix overflows {matrix.dtype}; rescale time, or ask "
            "jaxctrl.controllability for the rank."
        )
    return matrix


def kalman_rank(model: Model, steps: int | None) -> int:
    """The numerical rank of the matrix above, counted in first-order states."""
    (A, B), n = model.first_order, len(model.B)
    undamped = len(model.lower) == 2 and not model.lower[1].any()
    if undamped:
        A, B = -A[n:, :n], B[n:]
    count = min(steps or len(A), len(A))
    matrix = _host_powers(A, B, count)
    if not abs(matrix).max() < 1e300:
        matrix = _host_powers(A / np.linalg.norm(A, 2), B / abs(B).max(), count)
    rank = np.linalg.matrix_rank(matrix, rtol=max(matrix.shape) * epsilon(model.dtype))
    return int(rank) * (2 if undamped else 1)


def _host_powers(A: np.ndarray, B: np.ndarray, count: int) -> np.ndarray:
    blocks = [B]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(count - 1):
            blocks.append(A @ blocks[-1])
    return np.hstack(blocks)


@compiled()
def _powers(system: TimeInvariantSystem) -> Array:
    form, n = system.first_order(), system._size
    A, B = form.A, form.B
    if isinstance(system, SecondOrderSystem) and system.D is None:
        A, B = -A[n:, :n], B[n:]

    def advance(block: Array, _: None) -> tuple[Array, Array]:
        block = A @ block
        return block, block

    later = lax.scan(advance, B, length=len(A) - 1)[1]
    return jnp.concatenate([B[None], later]).swapaxes(0, 1).reshape(len(A), B.size)
