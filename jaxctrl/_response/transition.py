"""The transition matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.arrays import Numbers, cast, is_traced, real_dtype
from jaxctrl._linalg.tracing import compiled, repeat
from jaxctrl._response import varying
from jaxctrl._response.meshes import read_resolution
from jaxctrl._response.schedule import binary_levels
from jaxctrl._systems.checks import is_singular
from jaxctrl._systems.time_invariant import TimeInvariantSystem
from jaxctrl._systems.times import is_valid_horizon, read_times


def transition_matrix(
    system: Any, t: Any, t0: Any = 0, *, resolution: int | None = None
) -> Inexact[Array, "*times N N"]:
    """The matrix Φ(t, t0) that takes the state at t0 to the state at t when there is no input.

    It is exp(A(t - t0)), or the power t - t0 of A in discrete time. Above order one it acts on
    the first-order state. An undamped second-order system uses `wave_kernels` and any other
    continuous system `expm`, with their accuracy. The cost is O(n³ log(‖A‖|t - t0|)).

    A time-varying system is integrated by Radau collocation, at O(n³) for each panel of a mesh
    and for each t. No panel's estimated error exceeds 1e-11 of the largest entry (1e-5 in single
    precision), unless the rounding of a stiff A(t) does. Jumps of A(t) are found, but a pulse
    shorter than |t - t0|/100 can be missed, and the time of a jump has no derivative. The mesh
    follows A(t), not its derivatives in parameters: for a sin(100t) at a = 0, set `resolution`.

    Args:
        system: A linear system of any order, continuous, discrete or time-varying.
        t: A time, or a 1-D array of times, which then form the first axis of the result.
        t0: The starting time. It may follow t, if A is invertible in discrete time.
        resolution: For a time-varying system, a number of equal panels to integrate on. By default
            the mesh adapts, except under `jit` and `vmap`, where it has 16 panels.

    Returns:
        Φ(t, t0). Under a JAX transformation it is NaN where a plain call raises `ValueError`,
        as it does when the mesh is too coarse.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.transition_matrix(jc.SecondOrderSystem(0, 1), 5, 2))
        [[ 1.  3.]
         [-0.  1.]]
    """
    system = varying.read_linear(system, "transition matrix")
    resolution, real = read_resolution(resolution), real_dtype(system._dtype)
    end, start = read_times(system, t, "t").values, read_times(system, t0, "t0").values
    if start.ndim and end.ndim and start.shape != end.shape:
        raise ValueError(f"t and t0 must have one length, but have {len(end)} and {len(start)}.")
    if not isinstance(system, TimeInvariantSystem):
        times = (cast(Numbers("t", values, None), real) for values in (end, start))
        t, t0 = jnp.broadcast_arrays(*times)
        return varying.transition(system, t, t0, resolution)
    # Subtract before rounding to the system's type, and not in an unsigned one.
    elapsed = end * 1.0 - start * 1.0
    if not is_traced(elapsed):
        elapsed = read_times(system, elapsed, "t - t0").values
        if system.discrete and not is_traced(system) and (elapsed < 0).any():
            _require_reversible(system)
    result = _transition(system, cast(Numbers("t", elapsed, None), real))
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
