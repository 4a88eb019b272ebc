"""Read the system of a function that is defined only for constant coefficients."""

from typing import Any

import jax
import numpy as np

from jaxctrl._systems.convert import as_system
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl._systems.time_invariant import TimeInvariantSystem


def read_time_invariant(system: Any, result: str) -> TimeInvariantSystem:
    """A linear system with constant matrices. `result` is for the error message."""
    system = as_system(system)
    if isinstance(system, TimeInvariantSystem):
        return system
    is_semilinear = isinstance(system, SemilinearSystem)
    cure = "; pass `system.linear` for its linear part's" if is_semilinear else ""
    raise ValueError(
        f"Only a linear system with constant matrices has {result}, and this is a "
        f"{type(system).__name__}{cure}."
    )


def require_finite(system: TimeInvariantSystem) -> None:
    """A system that was built under a trace may hold what its constructor would have refused."""
    if not all(np.isfinite(matrix).all() for matrix in jax.tree.leaves(system)):
        raise ValueError("The system has an entry that is not finite; check how it was built.")
