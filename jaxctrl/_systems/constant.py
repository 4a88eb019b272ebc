"""Read the system of a function that is defined only for constant coefficients."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxctrl._systems.convert import as_system
from jaxctrl._systems.linear import LinearSystem, TimeInvariantSystem
from jaxctrl._systems.nonlinear import require_matrices
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl._tracing.arrays import is_traced

Result = TypeVar("Result")


def read_time_invariant(system: Any, result: str) -> TimeInvariantSystem:
    """A linear system with constant matrices. `result` is for the error message."""
    require_matrices(system := as_system(system))
    if isinstance(system, TimeInvariantSystem):
        return system
    is_semilinear = isinstance(system, SemilinearSystem)
    cure = "; pass `system.linear` for its linear part's" if is_semilinear else ""
    raise ValueError(
        f"Only a linear system with constant matrices has {result}, and this is a "
        f"{type(system).__name__}{cure}."
    )


def kept_known(function: Callable[[Any], Result], argument: Any) -> Result:
    """`function(argument)`, evaluated even inside `jit` if the argument is a constant there."""
    result = function(argument)
    if is_traced(argument) or not is_traced(result):
        return result
    with jax.ensure_compile_time_eval():
        return function(argument)


def read_first_order(system: Any, result: str) -> LinearSystem:
    """The first-order form of `read_time_invariant`."""
    return kept_known(lambda system: read_time_invariant(system, result).first_order(), system)


def require_finite(matrices: Any) -> None:
    """A system that was built under a trace may hold what its constructor would have refused."""
    if not all(np.isfinite(matrix).all() for matrix in jax.tree.leaves(matrices)):
        raise ValueError("The system has an entry that is not finite; check how it was built.")
