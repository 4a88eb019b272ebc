"""Read the argument of a formula for x' = Ax."""

from typing import Any

from jaxctrl._systems.base import System
from jaxctrl._systems.constant import kept_known, read_first_order
from jaxctrl._systems.linear import LinearSystem


def is_system(value: Any) -> bool:
    """Whether this is a system, jaxctrl's or another library's, and not a matrix or function."""
    has_matrices = all(hasattr(value, name) for name in "ABCD")
    return isinstance(value, System) or has_matrices or hasattr(value, "updfcn")


def read_dynamics(system: Any, result: str) -> LinearSystem:
    """The first-order form of a system, or of x' = Ax. `result` is for the error message."""
    if callable(system) and not is_system(system):
        raise ValueError(
            f"Only a constant matrix has {result}; for a function A(t), use `peano_baker`."
        )
    if is_system(system):
        return read_first_order(system, result)
    return kept_known(LinearSystem, system)
