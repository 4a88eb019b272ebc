"""Systems from other libraries' models."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxctrl._systems.base import System
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.nonlinear import NonlinearSystem


def as_system(obj: Any) -> System:
    """Convert a python-control or scipy.signal state-space model. A jaxctrl system is kept.

    A model with a sampling time becomes a discrete system that keeps it as `dt`, and whose horizon
    counts steps. Outputs in jaxctrl are y = Cx, so a model with feedthrough (D ≠ 0) is converted
    without its C: its states can be steered, and `output=True` is refused rather than aimed at the
    wrong quantity.

    A python-control `nlsys` becomes a `NonlinearSystem` if its update function is written with
    `jax.numpy`. That function gets the model's `params`, and in discrete time the time k·dt. The
    output function is left out; give one to `steer` as `output=`.

    Example:
        >>> import jaxctrl as jc, scipy.signal
        >>> print(jc.as_system(scipy.signal.StateSpace(0.5, 1, 1, 0, dt=0.1)))
        LinearSystem: 1 state(s), 1 input(s), discrete time, float64
    """
    if isinstance(obj, System):
        if obj._layout.ndim > 2:
            raise ValueError(
                f"This is a batch of systems, of shape {obj._layout.shape[:-2]}; "
                "call the function on it through jax.vmap."
            )
        return obj
    is_linear = all(hasattr(obj, name) for name in "ABCD")
    if not is_linear and not hasattr(obj, "updfcn"):
        raise ValueError(
            f"Expected a system, but got a {type(obj).__name__}; build one with "
            "jaxctrl.LinearSystem(A, B), or convert a transfer function to state space first."
        )
    dt = getattr(obj, "dt", None)
    # True stands for a step of unknown length.
    step = dt if dt and not isinstance(dt, bool | np.bool_) else None
    if not is_linear:
        return _from_nlsys(obj, bool(dt), step)
    has_output = np.size(obj.C) > 0 and not np.any(obj.D)
    return LinearSystem(obj.A, obj.B, obj.C if has_output else None, discrete=bool(dt), dt=step)


class _Update(eqx.Module):
    """python-control's update function, as f(t, x, u)."""

    function: Callable[..., Any]
    params: dict[str, Any]
    step: float | None = eqx.field(static=True)

    def __call__(self, t: Any, x: Any, u: Any) -> Any:
        return self.function(t if self.step is None else t * self.step, x, u, self.params)


def _from_nlsys(model: Any, discrete: bool, step: float | None) -> NonlinearSystem:
    refusal = "This python-control model cannot be converted"
    if hasattr(model, "syslist"):
        raise ValueError(
            f"{refusal}: it joins its parts with NumPy, which JAX cannot trace; write the whole "
            "as one function for jaxctrl.NonlinearSystem."
        )
    if not model.nstates or model.ninputs is None:
        raise ValueError(f"{refusal}: it has no states, or no count of its states and inputs.")
    step = None if step is None else float(step)
    update = _Update(model.updfcn, dict(model.params), step)
    try:
        system = NonlinearSystem(update, model.nstates, model.ninputs, discrete=discrete)
    except ValueError as error:
        raise ValueError(f"{refusal}, because of its update function f. {error}") from error
    if step is None:
        return system
    dt = jax.device_put(np.asarray(step, system._dtype))
    return eqx.tree_at(lambda system: system._dt, system, dt, is_leaf=lambda node: node is None)
