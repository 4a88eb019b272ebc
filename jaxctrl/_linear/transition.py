"""The transition matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg import factorisations
from jaxctrl._linear.schedule import binary_levels
from jaxctrl._systems.checks import is_singular
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.times import is_valid_horizon, read_times
from jaxctrl._tracing.arrays import Numbers, cast, is_traced, real_dtype
from jaxctrl._tracing.compilation import compiled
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


@compiled()
def _transition(system: TimeInvariantSystem, elapsed: Float[Array, "*times"]) -> Array:
    if elapsed.ndim:
        return jax.vmap(_transition, (None, 0))(system, elapsed)
    if not system.discrete:
        return system._propagator(elapsed)
    A, steps = system.first_order().A, lax.stop_gradient(abs(elapsed))
    identity = jnp.eye(len(A), dtype=A.dtype)
    reversed_ = (elapsed < 0) & ~is_singular(lax.stop_gradient(A))
    A = jnp.where(reversed_, factorisations.inverse(jnp.where(reversed_, A, identity)), A)
    valid = is_valid_horizon(system, steps) & jnp.isfinite(steps) & ((elapsed > 0) | reversed_)
    count, _, doubles = binary_levels(jnp.where(valid, steps, 1))

    def level(power: Array, doubles: Array) -> tuple[Array, None]:
        return power @ jnp.where(doubles, power, A), None

    power, _ = repeat(level, A, doubles, count, differentiable=True)
    return jnp.where(steps == 0, identity, jnp.where(valid, power, jnp.nan))
