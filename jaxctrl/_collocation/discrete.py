"""The transition matrix and the Gramian of a time-varying system in discrete time, step by step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, hermitian_part
from jaxctrl._systems.base import System
from jaxctrl._systems.checks import is_singular
from jaxctrl._systems.times import is_valid_horizon
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.bounded_loop import bounded_while
from jaxctrl._tracing.compilation import compiled, without_debugging
from jaxctrl._tracing.derivatives import differentiated_as, variation, with_derivatives_of


@without_debugging
def transition(
    system: System, t: Float[Array, "*times"], t0: Float[Array, "*times"]
) -> Inexact[Array, "*times n n"]:
    """Φ(t, t0) = A(t - 1)···A(t0), or the inverse of Φ(t0, t) if t comes first."""
    t, t0 = lax.stop_gradient((t, t0))
    may_reverse = is_traced((t, t0)) or bool((np.asarray(t) < np.asarray(t0)).any())
    cure = ", and that A(k) is invertible if t < t0" if may_reverse else ""
    return _required(_transitions(system, t, t0, may_reverse), "The transition matrix", cure)


@without_debugging
def gramian(system: System, T: Float[Array, ""], *, factor: bool) -> Inexact[Array, "n n"]:
    """W = Σ Φ(T, k + 1)B(k)B(k)*Φ(T, k + 1)* over k < T, or its triangular factor."""
    return _required(_gramian(system, lax.stop_gradient(T), factor), "The Gramian")


def _required(result: Array, name: str, cure: str = "") -> Array:
    known = lax.stop_gradient(result)
    if not is_traced(known) and not np.isfinite(known).all():
        raise ValueError(
            f"{name} is not finite in {result.dtype}; check that A(k) and B(k) are finite at all "
            f"steps{cure}, or take fewer steps if the state overflows."
        )
    return result


@compiled("may_reverse")
def _transitions(system: System, t: Array, t0: Array, may_reverse: bool) -> Array:
    def product(system: System, t: Array, t0: Array, differentiable: bool) -> Array:
        identity = jnp.eye(system._size, dtype=system._dtype)

        def step(k: Array, Phi: Array) -> Array:
            A = system._coefficients(jnp.where(t < t0, t0 - 1 - k, t0 + k))[0]
            if may_reverse:
                divisor = jnp.where(t < t0, A, identity)
                mark = jnp.where(is_singular(lax.stop_gradient(divisor)), jnp.nan, 1)
                A = jnp.where(t < t0, mark * factorisations.inverse(divisor), A)
            return A @ Phi

        steps = jnp.where(jnp.round(t0) == t0, abs(t - t0), jnp.nan)
        return jnp.where(steps == 0, identity, _fold(system, step, identity, steps, differentiable))

    one = differentiated_as(product)
    return (jax.vmap(one, (None, 0, 0)) if t.ndim else one)(system, t, t0)


@compiled("factor")
def _gramian(system: System, T: Array, factor: bool) -> Array:
    known = lax.stop_gradient(system)

    def step(k: Array, L: Array) -> Array:
        A, B = known._coefficients(k)
        return factorisations.triangular_factor(jnp.hstack([A @ L, B]))[0]

    L = _fold(known, step, jnp.zeros((system._size,) * 2, system._dtype), T, False)
    if factor:
        return with_derivatives_of(L, _smooth_factor, system, T, L)
    return with_derivatives_of(hermitian_part(L @ adjoint(L)), _smooth_gramian, system, T)


def _smooth_gramian(system: System, T: Array) -> Array:
    """The factor is singular in the first steps, and has no derivative there. W has one."""

    def step(k: Array, W: Array) -> Array:
        A, B = system._coefficients(k)
        return A @ W @ adjoint(A) + B @ adjoint(B)

    return _fold(system, step, jnp.zeros((system._size,) * 2, system._dtype), T, True)


def _smooth_factor(system: System, T: Array, L: Array) -> Array:
    half = factorisations.solve_lower(L, variation(_smooth_gramian(system, T)))
    change = factorisations.solve_lower(L, adjoint(half))
    return L @ factorisations.cholesky(jnp.eye(len(L), dtype=L.dtype) + change)


def _fold(
    system: System,
    step: Callable[[Array, Array], Array],
    first: Array,
    steps: Float[Array, ""],
    differentiable: bool,
) -> Array:
    """`step(k, ·)` for k = 0, …, steps - 1 in turn. It is NaN unless that is a valid horizon."""
    valid = is_valid_horizon(system, steps) & jnp.isfinite(steps)
    count = jnp.where(valid, steps, 0)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return state[0] < count

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # A member of a batch that has finished must not read the system past its own horizon.
        return state[0] + 1, step(jnp.clip(state[0], 0, jnp.maximum(count - 1, 0)), state[1])

    state = jnp.zeros_like(count), first
    if differentiable:
        done, result = bounded_while(unfinished, advance, state, length=64, depth=4)
    else:
        done, result = lax.while_loop(unfinished, advance, state)
    return jnp.where(valid & (done == count), 1, jnp.nan).astype(result.dtype) * result
