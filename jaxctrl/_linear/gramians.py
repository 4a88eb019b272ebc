"""The controllability Gramian and its factor."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxctrl._linear.direct import solve as direct
from jaxctrl._linear.problem import Model
from jaxctrl._linear.schedule import explain_uncovered
from jaxctrl._linear.square_root import solve as square_root
from jaxctrl._plans.status import Status
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.fallback import quick_or_careful
from jaxctrl._tracing.low_optimisation import lightly_compiled

_direct = lightly_compiled("factor", "differentiable")(direct.gramian)
_square_root = lightly_compiled("factor", "differentiable")(square_root.gramian)


def constant_gramian(system: TimeInvariantSystem, T: Any, *, factor: bool) -> Array:
    """W or its factor. A plain call raises where a traced one gives NaN."""
    T = read_horizon(system, T, infinite=True)
    result, status = gramian_and_status(system, T, factor)
    if is_traced(status := lax.stop_gradient(status)) or int(status) == Status.OK:
        return result
    if status == Status.INVALID_INPUT:
        raise ValueError("The system has entries that are not finite, or a singular mass matrix.")
    if status == Status.HORIZON_TOO_LONG:
        raise ValueError(explain_uncovered(system, float(lax.stop_gradient(T))))
    raise ValueError(
        f"The Gramian overflows {np.dtype(system._dtype)} at T = {lax.stop_gradient(T):g}; "
        "shorten the horizon."
    )


def gramian_and_status(
    system: TimeInvariantSystem, T: Float[Array, ""], factor: bool
) -> tuple[Array, Int[Array, ""]]:
    if system._inputs == 0:
        system = system._with_inputs(jnp.zeros((system._size, 1), system._dtype))
    model = Model(system, T)
    quick = functools.partial(_direct, factor=factor)
    careful = functools.partial(_square_root, factor=factor)
    return quick_or_careful(quick, careful, model.group, model)
