"""Linear solves for stacks of matrices that need no pivoting."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.stacks import LONG_STACK, Stack, identity, product

# The sizes up to which each kind of elimination beats one LAPACK call for each matrix.
_LARGEST_BY_ROWS = 12
_LARGEST_BY_BLOCKS = 32
_BLOCK = 4


def solve_dominant(Q: Stack, right: Stack) -> Stack:
    """Q⁻¹ right, for ‖Q - I‖₁ < 1.

    The diagonal of such a Q dominates its columns, so even partial pivoting exchanges no rows.
    Zeros that make Q triangular stay exact, and rounding errors ignore the units of the states.
    """
    n = Q.shape[-1]
    if n <= _LARGEST_BY_ROWS:
        return product(_invert_by_rows(Q), right)
    if n <= _LARGEST_BY_BLOCKS and len(Q) >= LONG_STACK:
        return product(_invert_by_blocks(Q), right)
    return jax.vmap(factorisations.solve)(Q, right)


def _invert_by_rows(Q: Stack) -> Stack:
    # The loop carries the factors of the next step, which lets that step overwrite Q.
    def factors(Q: Stack, k: Array | int) -> tuple[Array, Array]:
        column, pivot, row = _gauss_jordan_step(Q, k, 1)
        return column, row / pivot

    def eliminate(k: Array, state: tuple[Stack, Array, Array]) -> tuple[Stack, Array, Array]:
        Q, column, row = state
        Q = Q - column * row
        return Q, *factors(Q, k + 1)

    return lax.fori_loop(0, Q.shape[-1], eliminate, (Q, *factors(Q, 0)))[0]


def _invert_by_blocks(Q: Stack) -> Stack:
    def eliminate(k: Array, Q: Stack) -> Stack:
        columns, pivot, rows = _gauss_jordan_step(Q, k * _BLOCK, _BLOCK)
        return Q - product(columns, product(_invert_by_rows(pivot), rows))

    n = Q.shape[-1]
    extra = -n % _BLOCK
    Q = jnp.pad(Q, ((0, 0), (0, extra), (0, extra)))
    Q = jnp.where(jnp.arange(n + extra)[None, None] < n, Q, identity(Q))
    return lax.fori_loop(0, (n + extra) // _BLOCK, eliminate, Q)[:, :n, :n]


def _gauss_jordan_step(
    Q: Stack, start: Array | int, width: int
) -> tuple[
    Inexact[Array, "batch n width"],
    Inexact[Array, "batch width width"],
    Inexact[Array, "batch width n"],
]:
    """L, P and R such that Q - L P⁻¹ R clears some columns and holds the inverse's there.

    With E the same columns of I, they are QE - E, EᵀQE and EᵀQ + Eᵀ. Adding E loses nothing,
    because the pivot P is near I.
    """
    take = functools.partial(
        lax.dynamic_slice_in_dim, start_index=start, slice_size=width, allow_negative_indices=False
    )
    E, rows = take(identity(Q), axis=2), take(Q, axis=1)
    return take(Q, axis=2) - E, take(rows, axis=2), rows + E.mT
