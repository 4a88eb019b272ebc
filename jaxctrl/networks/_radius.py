"""The spectral radius, with a derivative that needs only the largest eigenvalue to be simple.

Graphs often have repeated or defective eigenvalues elsewhere, where the derivative of a whole
eigendecomposition is NaN.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, norm
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.compilation import compiled, full_precision

_INVERSE_ITERATIONS = 4


def spectral_radius(matrix: np.ndarray | Array) -> Any:
    """The largest size of an eigenvalue. Known data stays on the host."""
    if not isinstance(matrix, np.ndarray):
        return _traced_radius(matrix)
    is_hermitian = np.array_equal(matrix, matrix.conj().T)
    return abs((np.linalg.eigvalsh if is_hermitian else np.linalg.eigvals)(matrix)).max()


@compiled()
def _traced_radius(matrix: Inexact[Array, "n n"]) -> Float[Array, ""]:
    return norm(_dominant(matrix.astype(np.result_type(matrix.dtype, np.complex64)))[None])


@jax.custom_jvp
def _dominant(matrix: Complex[Array, "n n"]) -> Complex[Array, ""]:
    values = factorisations.one_at_a_time(lambda matrix: jnp.linalg.eigvals(matrix))(matrix)
    # Of those that tie, as in a bipartite graph, the positive one stays largest as edges grow.
    return values[jnp.argmax(abs(values) + 1024 * epsilon(matrix.dtype) * values.real)]


@_dominant.defjvp
@full_precision
def _dominant_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    value = _dominant(matrix)
    # A graph without cycles keeps the radius zero whatever its weights.
    has_cycles = lax.stop_gradient(value) != 0
    unit = matrix / jnp.where(has_cycles, lax.stop_gradient(value), 1)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    shifted = (1 + math.sqrt(epsilon(matrix.dtype))) * identity - jnp.where(has_cycles, unit, 0)
    right = _null_vector(shifted, jnp.ones(len(matrix), matrix.dtype))
    left = _null_vector(adjoint(shifted), right)
    slope = jnp.where(has_cycles, 1 / jnp.vdot(left, right), 0)
    return value, slope * jnp.vdot(left, change @ right)


def _null_vector(matrix: Complex[Array, "n n"], start: Complex[Array, " n"]) -> Array:
    divide = factorisations.solver(matrix)

    def iterate(vector: Array, _: None) -> tuple[Array, None]:
        vector = divide(vector)
        return vector / norm(vector), None

    return lax.scan(iterate, start, length=_INVERSE_ITERATIONS)[0]
