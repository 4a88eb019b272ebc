"""The controllability Gramian and its factor."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.arrays import epsilon, is_double, is_traced
from jaxctrl._linalg.fallback import ALLOWED, unless_trusted
from jaxctrl._linalg.haste import hasty_if_small
from jaxctrl._linalg.lanes import MOST_ROWS, size
from jaxctrl._linalg.norms import adjoint, squared_norm
from jaxctrl._linalg.tracing import compiled, differentiated_as, variation, with_derivatives_of
from jaxctrl._response import varying
from jaxctrl._response.doubling import Ladder, climb, vary
from jaxctrl._response.meshes import read_resolution
from jaxctrl._response.plain_factor import plain_factor
from jaxctrl._response.schedule import explain_uncovered
from jaxctrl._systems.time_invariant import TimeInvariantSystem
from jaxctrl._systems.times import read_horizon

# The result, and whether the problem is valid, its horizon is covered and nothing overflows.
_Found = tuple[Array, Bool[Array, ""], Bool[Array, ""], Bool[Array, ""]]


def gramian(system: Any, T: Any, *, resolution: int | None = None) -> Inexact[Array, "n n"]:
    """The controllability Gramian W = ∫₀ᵀ Φ(T, t)BB*Φ(T, t)* dt, or the sum over T steps.

    Above order one this is the n×n Gramian of the position; `system.first_order()` gives the
    full one. W is formed from `gramian_factor`, so it is accurate to rounding on stiff systems
    and long horizons too. Do not solve with it: `minimum_energy` keeps twice as many digits.
    The cost is O(n³ log(‖A‖T)). A time-varying system is integrated as in `transition_matrix`.

    Args:
        system: A linear system of any order, continuous, discrete or time-varying.
        T: The horizon. It may be `inf` for a stable time-invariant system.
        resolution: For a time-varying system, a number of equal panels to integrate on. By default
            the mesh adapts, except under `jit` and `vmap`, where it has 16 panels.

    Returns:
        W, which is Hermitian. Under a JAX transformation it is NaN where a plain call raises.

    Raises:
        ValueError: If T is not positive, is `inf` for a system that is not stable, W overflows, or
            the mesh is too coarse.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.gramian(jc.LinearSystem([[0, 1], [0, 0]], [0, 1]), 3))
        [[9.  4.5]
         [4.5 3. ]]
    """
    return _checked(system, T, resolution, factor=False)


def gramian_factor(system: Any, T: Any, *, resolution: int | None = None) -> Inexact[Array, "n n"]:
    """The lower triangular L with a diagonal that is not negative and LL* = `gramian(system, T)`.

    W is formed only if it is well conditioned, so L resolves directions that are 1/eps² times
    weaker than the strongest, and exists when W is singular. Its derivative exists only where W is
    not. Above 16 states, L may be right only to rounding in each row, so that its weak columns lose
    eps·cond(L).

    Args:
        system: A linear system of any order, continuous, discrete or time-varying.
        T: The horizon. It may be `inf` for a stable time-invariant system.
        resolution: For a time-varying system, a number of equal panels to integrate on. By default
            the mesh adapts, except under `jit` and `vmap`, where it has 16 panels.

    Returns:
        L. Failures are reported as in `gramian`, and the cost is the same.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.gramian_factor(jc.LinearSystem(-2, 6), float("inf")).round(12))
        [[3.]]
    """
    return _checked(system, T, resolution, factor=True)


def _checked(system: Any, T: Any, resolution: Any, *, factor: bool) -> Array:
    system, resolution = varying.read_linear(system, "Gramian"), read_resolution(resolution)
    if not isinstance(system, TimeInvariantSystem):
        T = read_horizon(system, T)
        return _from_root(varying.gramian_root(system, T, resolution), T, factor)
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


@compiled("factor")
def _from_root(G: Inexact[Array, "n columns"], T: Float[Array, ""], factor: bool) -> Array:
    G = factorisations.at_least_square(G) * jnp.where(T > 0, 1, jnp.nan)
    if not factor:
        return _hermitian(G @ adjoint(G))
    L = _triangular(lax.stop_gradient(G))[0]
    return with_derivatives_of(L, lambda G: _triangular(G, jnp.linalg.qr)[0], G)


@hasty_if_small("factor")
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
    quick = L if factor else _hermitian(L @ adjoint(L)), yes, yes, yes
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
    result = _triangular(L)[0] if factor else _hermitian(L @ adjoint(L))
    finite = ladder.finite & jnp.isfinite(result).all()
    if differentiable:
        smooth = _smooth_factor if factor else _smooth_gramian
        result = with_derivatives_of(result, smooth, system, T, ladder)
    valid, covers = ladder.schedule.valid, ladder.schedule.covers
    return jnp.where(valid & covers & finite, result, jnp.nan), valid, covers, finite


def _smooth_gramian(system: TimeInvariantSystem, T: Float[Array, ""], ladder: Ladder) -> Array:
    L, S = _smooth_parts(system, T, ladder)
    return _hermitian(L @ adjoint(L) + S)


def _smooth_factor(system: TimeInvariantSystem, T: Float[Array, ""], ladder: Ladder) -> Array:
    """R chol(R⁻¹WR⁻*), with R the frozen factor, so that Cholesky sees the identity."""
    L, S = _smooth_parts(system, T, ladder)
    R, Q = _triangular(_positions(system, ladder, ladder.whole.L.high))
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


def _triangular(wide: Array, qr: Callable[..., Any] = factorisations.qr) -> tuple[Array, Array]:
    """R and Q with wide = RQ*. They have derivatives only if `qr` has."""
    Q, R = qr(adjoint(wide))
    signs = jnp.where(jnp.diag(R).real < 0, -1, 1).astype(wide.dtype)
    return jnp.tril(adjoint(R) * signs), Q * signs


def _hermitian(matrix: Array) -> Array:
    return matrix / 2 + adjoint(matrix) / 2
