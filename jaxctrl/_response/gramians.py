"""The controllability Gramian and its factor."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.arrays import is_traced
from jaxctrl._linalg.norms import adjoint
from jaxctrl._linalg.tracing import compiled, differentiated_as, variation, with_derivatives_of
from jaxctrl._response.doubling import Ladder, climb, vary
from jaxctrl._response.schedule import explain_uncovered
from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.times import read_horizon


def gramian(system: System, T: Any) -> Inexact[Array, "n n"]:
    """The controllability Gramian W = ∫₀ᵀ Φ(t)BB*Φ(t)* dt, or the sum over T steps.

    Above order one this is the n×n Gramian of the position; `system.first_order()` gives the
    full one. W is formed from `gramian_factor`, so it is accurate to rounding on stiff systems
    and long horizons too. Do not solve with it: `minimum_energy` keeps twice as many digits.
    The cost is O(n³ log(‖A‖T)).

    Args:
        system: A linear system of any order, continuous or discrete.
        T: The horizon. It may be `inf` for a stable system.

    Returns:
        W, which is Hermitian. Under a JAX transformation it is NaN where a plain call raises.

    Raises:
        ValueError: If T is not positive, is `inf` for a system that is not stable, or W overflows.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.gramian(jc.LinearSystem([[0, 1], [0, 0]], [0, 1]), 3))
        [[9.  4.5]
         [4.5 3. ]]
    """
    return _checked(system, T, factor=False)


def gramian_factor(system: System, T: Any) -> Inexact[Array, "n n"]:
    """The lower triangular L with a diagonal that is not negative and LL* = `gramian(system, T)`.

    W is never formed, so L resolves directions that are 1/eps² times weaker than the strongest,
    and exists when W is singular. Its derivative exists only where W is not.

    Args:
        system: A linear system of any order, continuous or discrete.
        T: The horizon. It may be `inf` for a stable system.

    Returns:
        L. Failures are reported as in `gramian`, and the cost is the same.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.gramian_factor(jc.LinearSystem(-2, 6), float("inf")).round(12))
        [[3.]]
    """
    return _checked(system, T, factor=True)


def _checked(system: System, T: Any, *, factor: bool) -> Array:
    system = as_system(system)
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
def _compute(system: System, T: Float[Array, ""], factor: bool) -> tuple[Array, ...]:
    if system._inputs == 0:
        system = system._with_inputs(jnp.zeros((system._size, 1), system._dtype))
    return differentiated_as(functools.partial(_evaluate, factor=factor))(system, T)


def _evaluate(
    system: System, T: Float[Array, ""], *, factor: bool, differentiable: bool
) -> tuple[Array, Bool[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    ladder = climb(system, T, endless=True, keep_levels=differentiable)
    L = _positions(system, ladder, ladder.whole.L.high)
    result = _triangular(L)[0] if factor else _hermitian(L @ adjoint(L))
    finite = ladder.finite & jnp.isfinite(result).all()
    if differentiable:
        smooth = _smooth_factor if factor else _smooth_gramian
        result = with_derivatives_of(result, smooth, system, T, ladder)
    valid, covers = ladder.schedule.valid, ladder.schedule.covers
    return jnp.where(valid & covers & finite, result, jnp.nan), valid, covers, finite


def _smooth_gramian(system: System, T: Float[Array, ""], ladder: Ladder) -> Array:
    L, S = _smooth_parts(system, T, ladder)
    return _hermitian(L @ adjoint(L) + S)


def _smooth_factor(system: System, T: Float[Array, ""], ladder: Ladder) -> Array:
    """R chol(R⁻¹WR⁻*), with R the frozen factor, so that Cholesky sees the identity."""
    L, S = _smooth_parts(system, T, ladder)
    R, Q = _triangular(_positions(system, ladder, ladder.whole.L.high))
    divide = functools.partial(solve_triangular, R, lower=True)
    whitened = adjoint(Q) + divide(variation(L))
    return R @ jnp.linalg.cholesky(whitened @ adjoint(whitened) + divide(adjoint(divide(S))))


def _smooth_parts(system: System, T: Float[Array, ""], ladder: Ladder) -> tuple[Array, Array]:
    whole, _ = vary(system, T, ladder)
    rows = functools.partial(_positions, system, ladder)
    return rows(whole.L), rows(adjoint(rows(whole.S)))


def _positions(system: System, ladder: Ladder, matrix: Array) -> Array:
    """The rows of the position, in the user's units."""
    return (ladder.schedule.scaling[:, None] * matrix)[: system._size]


def _triangular(wide: Array) -> tuple[Array, Array]:
    """R and Q with wide = RQ*."""
    Q, R = jnp.linalg.qr(adjoint(wide))
    signs = jnp.where(jnp.diag(R).real < 0, -1, 1).astype(wide.dtype)
    return jnp.tril(adjoint(R) * signs), Q * signs


def _hermitian(matrix: Array) -> Array:
    return matrix / 2 + adjoint(matrix) / 2
