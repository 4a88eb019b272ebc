"""LAPACK's factorisations, made safe under `vmap`, through `one_at_a_time`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular
from jaxtyping import Array, Inexact

from jaxctrl._tracing.compilation import full_precision
from jaxctrl._tracing.derivatives import variation, with_derivatives_of
from jaxctrl._tracing.lapack import one_at_a_time, triangular_solve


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


def solve_lower(L: Inexact[Array, "n n"], right: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """L⁻¹ right for a lower triangular L, with all its derivatives."""
    return triangular_solve(L, right, left_side=True, lower=True)


@jax.custom_jvp
def cholesky(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The lower triangular L with LL* = matrix, with all its derivatives."""
    return one_at_a_time(lambda matrix: jnp.linalg.cholesky(matrix))(matrix)


@cholesky.defjvp
@full_precision
def _cholesky_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # L⁻¹ dW L⁻* is the lower triangular L⁻¹ dL plus its adjoint.
    L = cholesky(*primals)
    both = solve_lower(L, solve_lower(L, tangents[0]).conj().T)
    both = (both + both.conj().T) / 2
    return L, L @ (jnp.tril(both) - jnp.diag(jnp.diag(both)) / 2)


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


def triangular_factor(wide: Array) -> tuple[Array, Array]:
    """R and Q with wide = RQ*, and no negative pivot. They have no derivative."""
    Q, R = qr(wide.conj().T)
    signs = jnp.where(jnp.diag(R).real < 0, -1, 1).astype(wide.dtype)
    return jnp.tril(R.conj().T * signs), Q * signs


def smooth_triangular_factor(wide: Inexact[Array, "n k"]) -> Inexact[Array, "n n"]:
    """The R of `triangular_factor`, with all its derivatives where it is not singular."""
    R, Q = triangular_factor(lax.stop_gradient(wide))

    def smooth(wide: Array, R: Array, Q: Array) -> Array:
        # With R frozen, Cholesky sees the identity, and the condition number is not squared.
        V = Q.conj().T + solve_lower(R, variation(wide))
        return R @ cholesky(V @ V.conj().T)

    return with_derivatives_of(R, smooth, wide, R, Q)
