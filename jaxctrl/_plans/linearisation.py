"""The linear system that small deviations from a point, or from a plan, obey."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Real

from jaxctrl._plans.plan import Plan, require_one_plan
from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.states import numbers_of, read_rows
from jaxctrl._systems.time_varying import TimeVaryingSystem, output_matrix
from jaxctrl._systems.times import clip_sample_time, read_times
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, is_traced, real_dtype
from jaxctrl._tracing.compilation import compiled


def linearize(
    system: Any, x: Any = None, u: Any = None, t: Any = 0
) -> LinearSystem | TimeVaryingSystem:
    """The linear system with A = ∂f/∂x and B = ∂f/∂u, at a point or along a plan.

    Its state and input are small deviations from those of the point or the plan. The point need
    not be an equilibrium, and f's own value there is left out. The derivatives are exact, from
    automatic differentiation, and can be differentiated in turn. Above order one the result is in
    first-order form. The kind of time and an output matrix C are kept.

    Args:
        system: Any system, or a plan. A plan takes no other argument.
        x: The state, in the form that `steer` takes for x0.
        u: The input. None is zero.
        t: The time, or the step in discrete time.

    Returns:
        A `LinearSystem` for a point. For a plan, a `TimeVaryingSystem` whose matrices are NaN
        outside [0, plan.T].

    Raises:
        ValueError: For a wrong shape, or if f has no finite derivative at the point.

    Example:
        >>> import jax.numpy as jnp, jaxctrl as jc
        >>> pendulum = jc.NonlinearSystem(lambda t, x, u: [x[1], u - 4 * jnp.sin(x[0])], 2, 1)
        >>> print(jc.linearize(pendulum, [jnp.pi, 0], 0).A)
        [[0. 1.]
         [4. 0.]]
    """
    if not isinstance(system, Plan):
        return _at_a_point(as_system(system), x, u, t)
    if x is not None or u is not None or is_traced(t) or np.any(t):
        raise ValueError(
            "linearize(plan) takes no point; for one time along a plan, pass its system, and its "
            "state and input then."
        )
    require_one_plan(system, "linearize")
    return _along(system._prepared())


def _at_a_point(system: System, x: Any, u: Any, t: Any) -> LinearSystem:
    if x is None:
        raise ValueError("linearize needs a state x to linearise at, or a plan to follow.")
    n, m = system._size, system._inputs
    state = read_rows(x, "x", n, system.order)
    if u is None or not (m or np.size(u)):
        inputs = Numbers("u", np.zeros(m), None)
    elif not m:
        raise ValueError("The system has no inputs; leave u out.")
    else:
        inputs = read_rows(u, "u", m, 1, "input")
    time = read_times(system, t, "t")
    if time.values.ndim:
        raise ValueError("t must be one number; for several points use jax.vmap.")
    system = system._astype(common_dtype(numbers_of(system), state, inputs))
    dtype = system._dtype
    t = cast(time, real_dtype(dtype))
    A, B = _jacobians(system, t, cast(state, dtype), cast(inputs, dtype))
    known = lax.stop_gradient((A, B))
    if not is_traced(known) and not all(np.isfinite(M).all() for M in known):
        raise ValueError(
            "The system has no finite derivative at this point; check that f is defined there. "
            "JAX also gives NaN for a norm or a square root at zero, so add a tiny number under it."
        )
    dt = getattr(system, "dt", None)
    return LinearSystem(A, B, _output(system, t), discrete=system.discrete, dt=dt)


def _along(plan: Plan) -> TimeVaryingSystem:
    system, jumps = plan.system, None
    A, B = (lambda t, k=k: _jacobians_along(plan, t)[k] for k in range(2))
    C = functools.partial(_output, system) if callable(system.C) else _output(system, 0)
    if not system.discrete:
        own = [] if system._jumps is None else [system._jumps]
        jumps = jnp.concatenate([*own, plan._path.junction_times()])
    return TimeVaryingSystem(A, B, C, discrete=system.discrete, jumps=jumps)


def _output(system: System, t: Any) -> Inexact[Array, "p N"] | None:
    """C at the time t, acting on the first-order state."""
    C, rest = output_matrix(system, t), (system.order - 1) * system._size
    return C if C is None or not rest else jnp.pad(C, ((0, 0), (0, rest)))


@compiled()
def _jacobians(system: System, t: Real[Array, ""], x: Array, u: Array) -> tuple[Array, Array]:
    if system._is_linear:
        return system._coefficients(t)
    z = jnp.pad(x.ravel(), (0, system.order * system._size - x.size))
    return jax.jacfwd(system._rate, (1, 2))(t, z, u.ravel())


@compiled()
def _jacobians_along(plan: Plan, t: Real[Array, ""]) -> tuple[Array, ...]:
    path = plan._path
    t, valid = clip_sample_time(plan.system, t.astype(path.T.dtype), path.T)
    matrices = _jacobians(plan.system, t, path.state(t), path.input(t))
    return tuple(jnp.where(valid & jnp.isfinite(plan.miss), M, jnp.nan) for M in matrices)
