"""The similarity that takes a matrix A and a vector b to companion form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.compensated import power_of_two
from jaxctrl._linalg.integers import as_integers, cramer, rounded
from jaxctrl._tracing.compilation import compiled

# The length of the Krylov determinant that exact arithmetic reaches in some tens of seconds.
_MOST_BITS = 100_000


class Similarity(NamedTuple):
    """T, with TAT⁻¹ a companion matrix and Tb the last unit vector."""

    matrix: Any  # TAT⁻¹
    forward: Any  # T
    inverse: Any
    rows: Any  # CT⁻¹, for the rows C that were given


def companion_matrix(last_row: Any) -> Any:
    """Ones above the diagonal, and this last row."""
    n, xp = len(last_row), last_row.__array_namespace__()
    return xp.where(np.arange(n)[:, None] == n - 1, last_row, np.eye(n, k=1, dtype=last_row.dtype))


def exact_similarity(
    A: Inexact[np.ndarray, "n n"], b: Inexact[np.ndarray, " n"], C: Inexact[np.ndarray, "p n"]
) -> Similarity | None:
    """Every entry correctly rounded, or None if b, Ab, … do not span the space."""
    n, dtype = len(A), A.dtype
    (A, A_unit), (b, b_unit), (C, C_unit) = map(as_integers, (A, b, C))
    growth = max(sum(abs(z.real) + abs(z.imag) for z in row) for row in A).bit_length()
    if growth * n**2 / 2 > _MOST_BITS:
        raise ValueError(
            f"With {n} states and these entries the canonical form is too large to find; the "
            "limit is about 50 states, far beyond where it is of use. Reduce the model first."
        )
    krylov = _powers(A, b, n)
    solution = cramer(krylov, np.eye(n, 1, 1 - n, dtype=object))
    if solution is None:
        return None
    determinant, first_row = solution
    rows = _powers(A.T, first_row[:, 0], n + 1)

    # The impulse response of the form is the power series of 1 over the characteristic polynomial.
    response, polynomial, columns = rows @ krylov[-1] // determinant, [1], [b]
    for i in range(1, n + 1):
        polynomial.append(-sum(polynomial[j] * response[i - j] for j in range(i)))
        columns.append(A @ columns[-1] + b * polynomial[i])
    inverse = np.stack(columns[:n][::-1], axis=1)
    units = np.array([A_unit**power for power in reversed(range(n))], object)
    return Similarity(
        companion_matrix(rounded(-np.array(polynomial[:0:-1], object), units * A_unit, dtype)),
        rounded(rows[:n] * units[:, None] * b_unit, determinant, dtype),
        rounded(inverse, units * b_unit, dtype),
        rounded(C @ inverse, units * b_unit * C_unit, dtype),
    )


@compiled()
def rounded_similarity(
    A: Inexact[Array, "n n"], b: Inexact[Array, " n"], C: Inexact[Array, "p n"]
) -> Similarity:
    """The same in floating point, with errors of eps times the condition of [b, Ab, …]."""
    beyond, krylov = lax.scan(lambda column, _: (A @ column, column), b, length=len(A))
    # With like rows, the choice of pivots ignores the units of the states.
    scales = power_of_two(abs(lax.stop_gradient(krylov)).max(axis=0))
    last_row = factorisations.solve((krylov / scales).T, beyond / scales)

    def horner(column: Array, coefficient: Array) -> tuple[Array, Array]:
        return A @ column - coefficient * b, column

    inverse = lax.scan(horner, b, last_row, reverse=True)[1].T
    identity = jnp.eye(len(A), dtype=A.dtype)
    forward = factorisations.solve(inverse / scales[:, None], identity) / scales
    return Similarity(companion_matrix(last_row), forward, inverse, C @ inverse)


def _powers(A: np.ndarray, vector: np.ndarray, count: int) -> np.ndarray:
    """The rows v, Av, A²v, …."""
    rows = [vector]
    for _ in range(count - 1):
        rows.append(A @ rows[-1])
    return np.stack(rows)
