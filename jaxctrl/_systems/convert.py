"""Systems from other libraries' state-space objects."""

from typing import Any

import numpy as np

from jaxctrl._systems.base import System
from jaxctrl._systems.linear import LinearSystem


def as_system(obj: Any) -> System:
    """Convert a python-control or scipy.signal state-space object. A jaxctrl system is kept.

    A model with a sampling time becomes a discrete system that keeps it as `dt`, and whose horizon
    counts steps. Outputs in jaxctrl are y = Cx, so a model with feedthrough (D ≠ 0) is converted
    without its C: its states can be steered, and `output=True` is refused rather than aimed at the
    wrong quantity.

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
    if not all(hasattr(obj, name) for name in "ABCD"):
        raise ValueError(
            f"Expected a system, but got a {type(obj).__name__}; build one with "
            "jaxctrl.LinearSystem(A, B), or convert a transfer function to state space first."
        )
    has_output = np.size(obj.C) > 0 and not np.any(obj.D)
    dt = getattr(obj, "dt", None)
    # True stands for a step of unknown length.
    step = dt if dt and not isinstance(dt, bool | np.bool_) else None
    return LinearSystem(obj.A, obj.B, obj.C if has_output else None, discrete=bool(dt), dt=step)
