"""Compound matrices: all the minors of one size."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from jaxctrl._linalg.compensated import power_of_two
from jaxctrl._linalg.factorisations import one_at_a_time
from jaxctrl._tracing.arrays import cast, common_dtype, is_traced, is_whole, read
from jaxctrl._tracing.compilation import compiled

MOST_MINORS = 1_000_000


def compound_matrix(A: Any, k: int) -> Inexact[Array, "*batch rows columns"]:
    """The k-th compound of A, which holds the determinant of every k×k submatrix.

    Entry (i, j) belongs to the i-th choice of k rows and the j-th choice of k columns, both in
    lexicographic order. The compound of a product is the product of the compounds (Binet and
    Cauchy). It can be traced in A, and has derivatives of every order, also at singular minors.

    Args:
        A: A real or complex p×q matrix, or a stack of them with shape (..., p, q).
        k: The size of the minors, a Python integer from 0 to min(p, q).

    Returns:
        An array with binomial(p, k) rows and binomial(q, k) columns.

    Raises:
        ValueError: At once, if one matrix has more than 1,000,000 such minors.

    Accuracy:
        Each minor is from an LU factorisation with scaled rows, at a cost of O(k³). If all the
        entries are whole numbers then so are the minors, exactly while Hadamard's bound on them
        is below about 1e14 (1e5 in single precision).

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.compound_matrix([[1, 2, 3], [4, 5, 6]], 2))
        [[-3. -6. -3.]]
    """
    numbers = read(A, "A")
    shape = numbers.values.shape
    if len(shape) < 2:
        raise ValueError(f"A must be a matrix, or a stack of them, but has shape {shape}.")
    p, q = shape[-2:]
    if is_traced(k):
        raise ValueError('k sets the shape of the result; use static_argnames="k" in jax.jit.')
    if not is_whole(k) or not 0 <= k <= min(p, q):
        raise ValueError(
            f"k must be a whole number from 0 to {min(p, q)} for a {p}×{q} matrix, but is {k!r}."
        )
    if (count := math.comb(p, k) * math.comb(q, k)) > MOST_MINORS:
        raise ValueError(
            f"A {p}×{q} matrix has {count_text(count)} minors of size {k}, over the limit of "
            f"{MOST_MINORS:,}; take fewer rows or columns, or another k."
        )
    result = _compounds(cast(numbers, common_dtype(numbers)), int(k))
    if not is_traced(result) and not np.isfinite(result).all():
        raise ValueError(f"The minors of size {k} overflow {result.dtype}; rescale A.")
    return result


def count_text(count: int) -> str:
    """A number of minors, which may be beyond the range of a float."""
    return f"{count:,}" if count < 10**12 else f"about 1e{round(math.log10(count))}"


@compiled("k")
def _compounds(A: Array, k: int) -> Array:
    return jax.vmap(lambda A: _compounds(A, k))(A) if A.ndim > 2 else _compound(A, k)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _compound(A: Inexact[Array, "p q"], k: int) -> Inexact[Array, "rows columns"]:
    if k < 2:
        return A if k else jnp.ones((1, 1), A.dtype)

    def row(rows: Array) -> Array:
        return lax.map(lambda columns: _determinant(A[rows[:, None], columns]), choices)

    # Loops, because all the submatrices together take k² times the room of the result.
    choices = _choices(A.shape[1], k)
    minors = lax.map(row, _choices(A.shape[0], k))
    minors = jnp.where((jnp.round(A) == A).all(), jnp.round(minors), minors)
    return jnp.where(minors == 0, 0, minors)  # no negative zeros


@_compound.defjvp
def _compound_rule(k: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A minor changes by its cofactors, which are in the compound before. Nothing is inverted."""
    (A,), (change,) = primals, tangents
    value = _compound(A, k)
    if k == 0:
        return value, jnp.zeros_like(value)
    (rows, other_rows), (columns, other_columns) = (_expansions(size, k) for size in A.shape)
    cofactors = _compound(A, k - 1)[other_rows][..., other_columns]
    signs = ((-1) ** np.add.outer(np.arange(k), np.arange(k))).astype(A.dtype)[:, None]
    return value, (signs * cofactors * change[rows][..., columns]).sum(axis=(1, 3))


def _determinant(matrix: Inexact[Array, "k k"]) -> Inexact[Array, ""]:
    # Pivots are chosen by size, which means little until the rows have like units.
    scales = power_of_two(abs(matrix).max(axis=1))
    factors, swaps, order = one_at_a_time(lambda M: tuple(lax.linalg.lu(M)))(
        matrix / scales[:, None]
    )
    pivots = jnp.diagonal(factors) * scales[order]
    return jnp.where(swaps == np.arange(len(matrix)), pivots, -pivots).prod()


def _choices(size: int, k: int) -> Int[np.ndarray, "choices k"]:
    return np.array(list(itertools.combinations(range(size), k)), np.int32)


def _expansions(size: int, k: int) -> tuple[Int[np.ndarray, "choices k"], np.ndarray]:
    """The choices of k, and where each stands among those of k - 1 once a member is left out."""
    place = {each: i for i, each in enumerate(itertools.combinations(range(size), k - 1))}
    others = [
        [place[each[:i] + each[i + 1 :]] for i in range(k)]
        for each in itertools.combinations(range(size), k)
    ]
    return _choices(size, k), np.array(others, np.int32)
