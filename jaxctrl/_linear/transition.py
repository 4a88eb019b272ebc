"""The transition matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.exponential import exponential
from jaxctrl._linear.basis import change_basis, squares_well
from jaxctrl._linear.schedule import binary_levels
from jaxctrl._systems.checks import is_singular
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.times import is_valid_horizon, read_times
from jaxctrl._tracing.arrays import Numbers, cast, is_traced, real_dtype
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import anchored, variation
from jaxctrl._tracing.fallback import smooth_unless_trusted
from jaxctrl._tracing.loops import repeat


def constant_transition(system: TimeInvariantSystem, end: Any, start: Any) -> Array:
    """Φ(end, start). A plain call raises where a traced one gives NaN."""
    # Subtract before rounding to the system's type, and not in an unsigned one.
    elapsed = end * 1.0 - start * 1.0
    if not is_traced(elapsed):
        elapsed = read_times(system, elapsed, "t - t0").values
        if system.discrete and not is_traced(system) and (elapsed < 0).any():
            _require_reversible(system)
    result = _transition(system, cast(Numbers("t", elapsed, None), real_dtype(system._dtype)))
    if not is_traced(result) and not np.isfinite(result).all():
        raise ValueError(f"The transition matrix overflows {system._dtype}; take t nearer to t0.")
    return result


def _require_reversible(system: TimeInvariantSystem) -> None:
    if is_singular(np.asarray(system.first_order().A)):
        raise ValueError("A is singular, so the system cannot run backwards; take t >= t0.")


def _transition(system: TimeInvariantSystem, elapsed: Float[Array, "*times"]) -> Array:
    trusted = _squares_well(*lax.stop_gradient((system, elapsed)))
    return smooth_unless_trusted(trusted, _plainly, _in_a_new_basis, system, elapsed)


@compiled()
def _squares_well(system: TimeInvariantSystem, elapsed: Float[Array, "*times"]) -> Array:
    """One trial for each direction of time, as far as the times go."""
    ends = jnp.stack([elapsed.max(initial=0), elapsed.min(initial=0)])

    def trial(t: Array) -> Array:
        return (t == 0) | squares_well(_generator(system, t)[0], abs(t), system.discrete)

    return lax.map(trial, ends).all()


def _for_each_time(function: Callable[..., Array]) -> Callable[..., Array]:
    return compiled()(
        lambda system, t: (jax.vmap(function, (None, 0)) if t.ndim else function)(system, t)
    )


@_for_each_time
def _plainly(system: TimeInvariantSystem, elapsed: Float[Array, ""]) -> Array:
    if system.discrete:
        return _power(system, *_generator(system, elapsed), abs(elapsed))
    return system._propagator(elapsed)


@_for_each_time
def _in_a_new_basis(system: TimeInvariantSystem, elapsed: Float[Array, ""]) -> Array:
    (A, exists), length = _generator(system, elapsed), jnp.where(elapsed < 0, -elapsed, elapsed)
    fixed, T = lax.stop_gradient((Compensated.of(A), length))
    basis, turned, *_ = change_basis(fixed, fixed, jnp.where(T > 0, T, 1), system.discrete)
    A = anchored(turned.high, basis.inward(A))
    result = _power(system, A, exists, length) if system.discrete else exponential(A * length)
    result = basis.outward(result)
    return jnp.where(T == 0, jnp.eye(len(A), dtype=A.dtype) + variation(result), result)


def _generator(system: TimeInvariantSystem, elapsed: Float[Array, ""]) -> tuple[Array, Array]:
    """The A of the motion in this direction of time, and whether there is one."""
    A = system.first_order().A
    if not system.discrete:
        return jnp.where(elapsed < 0, -A, A), jnp.array(True)
    reversed_ = (elapsed < 0) & ~is_singular(lax.stop_gradient(A))
    inverse = factorisations.inverse(jnp.where(reversed_, A, jnp.eye(len(A), dtype=A.dtype)))
    return jnp.where(reversed_, inverse, A), (elapsed > 0) | reversed_


def _power(system: TimeInvariantSystem, A: Array, exists: Array, steps: Float[Array, ""]) -> Array:
    steps = lax.stop_gradient(steps)
    valid = is_valid_horizon(system, steps) & jnp.isfinite(steps) & exists
    count, _, doubles = binary_levels(jnp.where(valid, steps, 1))

    def level(power: Array, doubles: Array) -> tuple[Array, None]:
        return power @ jnp.where(doubles, power, A), None

    power, _ = repeat(level, A, doubles, count, differentiable=True)
    return jnp.where(steps == 0, jnp.eye(len(A), dtype=A.dtype), jnp.where(valid, power, jnp.nan))
