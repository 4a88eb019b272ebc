"""LAPACK's factorisations, in a form that is safe under `vmap`.

On a CPU, jaxlib 0.10.2 hands a large batch to its thread pool and blocks one of the pool's own
threads until that is done. As many independent batches as there are cores then wait for ever. A
single matrix is factored in place, so a batch is taken one matrix at a time here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular
from jaxtyping import Array, Inexact

from jaxctrl._tracing.compilation import full_precision


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of arrays, the first a matrix, that loops over a batch of those on a CPU."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @full_precision
    def _(_size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if each else None for each in batched])

        def in_turn(*arrays: Array) -> Any:
            def member(rows: list[Array | None]) -> Any:
                return wrapped(*(a if r is None else r for a, r in zip(arrays, rows, strict=True)))

            return lax.map(member, [a if b else None for a, b in zip(arrays, batched, strict=True)])

        # With one matrix, a batch of right-hand sides is only more columns.
        cpu = in_turn if batched[0] else together
        result = lax.platform_dependent(*arrays, cpu=cpu, default=together)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def solve(matrix: Inexact[Array, "n n"], right: Inexact[Array, "n ..."]) -> Inexact[Array, "n ..."]:
    """`jnp.linalg.solve`, with all its derivatives."""
    return solver(matrix)(right)


def solver(matrix: Inexact[Array, "n n"]) -> Callable[[Array], Array]:
    """`solve` for several right-hand sides in turn, from one factorisation."""
    factors = one_at_a_time(lambda matrix: lu_factor(matrix))(lax.stop_gradient(matrix))

    def substitute(_: Any, right: Array, *, trans: int) -> Array:
        return one_at_a_time(lambda *parts: lu_solve(parts[:2], parts[2], trans))(*factors, right)

    forwards, transposed = (functools.partial(substitute, trans=trans) for trans in (0, 1))
    return lambda right: lax.custom_linear_solve(lambda x: matrix @ x, right, forwards, transposed)


def inverse(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def at_least_square(G: Inexact[Array, "n k"]) -> Inexact[Array, "n wide"]:
    """G with columns of zeros added if it is tall, so that its triangular factor is square."""
    return jnp.pad(G, ((0, 0), (0, max(len(G) - G.shape[1], 0))))


def _inverse_cholesky(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


# These have no derivative.
inverse_cholesky = one_at_a_time(_inverse_cholesky)
qr = one_at_a_time(lambda matrix: tuple(jnp.linalg.qr(matrix)))
triangle = one_at_a_time(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
singular_values = one_at_a_time(lambda matrix: jnp.linalg.svdvals(matrix))
svd = one_at_a_time(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))


def triangular_factor(wide: Array, qr: Callable[..., Any] = qr) -> tuple[Array, Array]:
    """R and Q with wide = RQ*, and no negative pivot. They have derivatives only if `qr` has."""
    Q, R = qr(wide.conj().T)
    signs = jnp.where(jnp.diag(R).real < 0, -1, 1).astype(wide.dtype)
    return jnp.tril(R.conj().T * signs), Q * signs
