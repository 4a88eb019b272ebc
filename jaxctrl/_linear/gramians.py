"""The controllability Gramian and its factor."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.batch_last import MOST_ROWS, size
from jaxctrl._linalg.norms import adjoint, hermitian_part, squared_norm
from jaxctrl._linear.doubling import Ladder, climb, vary
from jaxctrl._linear.plain_factor import plain_factor
from jaxctrl._linear.schedule import explain_uncovered
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import epsilon, is_double, is_traced
from jaxctrl._tracing.derivatives import differentiated_as, variation, with_derivatives_of
from jaxctrl._tracing.fallback import ALLOWED, unless_trusted
from jaxctrl._tracing.low_optimisation import lightly_compiled

# The result, and whether the problem is valid, its horizon is covered and nothing overflows.
_Found = tuple[Array, Bool[Array, ""], Bool[Array, ""], Bool[Array, ""]]


def constant_gramian(system: TimeInvariantSystem, T: Any, *, factor: bool) -> Array:
    """W or its factor. A plain call raises where a traced one gives NaN."""
    T = read_horizon(system, T, infinite=True)
    result, valid, covers, finite = _compute(system, T, factor)
    if is_traced((result, valid)):
        return result
    if not valid:
        raise ValueError("The system has entries that are not finite, or a singular mass matrix.")
    if not covers:
        raise ValueError(explain_uncovered(system, float(T)))
    if not finite:
        raise ValueError(
            f"The Gramian overflows {np.dtype(system._dtype)} at T = {T:g}; shorten the horizon."
        )
    return result


@lightly_compiled("factor")
def _compute(system: TimeInvariantSystem, T: Float[Array, ""], factor: bool) -> tuple[Array, ...]:
    if system._inputs == 0:
        system = system._with_inputs(jnp.zeros((system._size, 1), system._dtype))
    return differentiated_as(functools.partial(_evaluate, factor=factor))(system, T)


def _evaluate(
    system: TimeInvariantSystem, T: Float[Array, ""], *, factor: bool, differentiable: bool
) -> _Found:
    careful = functools.partial(_from_ladder, factor=factor, differentiable=differentiable)
    if differentiable or system._size * system.order <= MOST_ROWS:
        return careful(system, T)
    (L, trusted), yes = _quick_factor(system, T), jnp.array(True)
    quick = L if factor else hermitian_part(L @ adjoint(L)), yes, yes, yes
    return unless_trusted(trusted, quick, lambda problem, _: careful(*problem), (system, T), None)


def _quick_factor(
    system: TimeInvariantSystem, T: Float[Array, ""]
) -> tuple[Inexact[Array, "n n"], Bool[Array, ""]]:
    """L in ordinary precision, and whether each of its rows has kept nearly all its digits."""
    form, eps, n = system.first_order(), epsilon(T.dtype), system._size
    polynomials = 22 if is_double(T.dtype) else 14
    found = plain_factor(form.A, form.B, T, discrete=system.discrete, polynomials=polynomials)
    L, step = found.L[:n, :n], found.step
    error = found.amplification * (jnp.sqrt(squared_norm(step.noise_in_G)) + step.left_out)
    least = jnp.sqrt(squared_norm(L, axis=1).min())
    accurate = error * system._companion_condition() <= ALLOWED * eps * jnp.minimum(
        size(L), 64 * least
    )
    L = found.scaling[:n, None] * L
    in_range = jnp.isfinite(squared_norm(L)) & (least**2 > np.finfo(T.dtype).tiny / eps**2)
    return L, accurate & in_range


def _from_ladder(
    system: TimeInvariantSystem, T: Float[Array, ""], *, factor: bool, differentiable: bool
) -> _Found:
    ladder = climb(system, T, endless=True, keep_levels=differentiable)
    L = _positions(system, ladder, ladder.whole.L.high)
    result = triangular_factor(L)[0] if factor else hermitian_part(L @ adjoint(L))
    finite = ladder.finite & jnp.isfinite(result).all()
    if differentiable:
        smooth = _smooth_factor if factor else _smooth_gramian
        result = with_derivatives_of(result, smooth, system, T, ladder)
    valid, covers = ladder.schedule.valid, ladder.schedule.covers
    return jnp.where(valid & covers & finite, result, jnp.nan), valid, covers, finite


def _smooth_gramian(system: TimeInvariantSystem, T: Float[Array, ""], ladder: Ladder) -> Array:
    L, S = _smooth_parts(system, T, ladder)
    return hermitian_part(L @ adjoint(L) + S)


def _smooth_factor(system: TimeInvariantSystem, T: Float[Array, ""], ladder: Ladder) -> Array:
    """R chol(R⁻¹WR⁻*), with R the frozen factor, so that Cholesky sees the identity."""
    L, S = _smooth_parts(system, T, ladder)
    R, Q = triangular_factor(_positions(system, ladder, ladder.whole.L.high))
    divide = functools.partial(solve_triangular, R, lower=True)
    whitened = adjoint(Q) + divide(variation(L))
    return R @ jnp.linalg.cholesky(whitened @ adjoint(whitened) + divide(adjoint(divide(S))))


def _smooth_parts(
    system: TimeInvariantSystem, T: Float[Array, ""], ladder: Ladder
) -> tuple[Array, Array]:
    whole, _ = vary(system, T, ladder)
    rows = functools.partial(_positions, system, ladder)
    return rows(whole.L), rows(adjoint(rows(whole.S)))


def _positions(system: TimeInvariantSystem, ladder: Ladder, matrix: Array) -> Array:
    """The rows of the position, in the user's units."""
    return (ladder.schedule.scaling[:, None] * matrix)[: system._size]


def triangular_factor(
    wide: Array, qr: Callable[..., Any] = factorisations.qr
) -> tuple[Array, Array]:
    """R and Q with wide = RQ*. They have derivatives only if `qr` has."""
    Q, R = qr(adjoint(wide))
    signs = jnp.where(jnp.diag(R).real < 0, -1, 1).astype(wide.dtype)
    return jnp.tril(adjoint(R) * signs), Q * signs
