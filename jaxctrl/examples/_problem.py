"""The record that every example returns."""

from typing import Any, NamedTuple

from jaxctrl._systems.base import System


class Problem(NamedTuple):
    """The first four arguments of `steer`, so `steer(*problem)` solves it.

    Attributes:
        system: The system.
        x0: The first state.
        x1: The target.
        T: The horizon. It is None for a bilinear system, whose number of steps `steer` chooses.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.examples.pendulum()._replace(T=5.0)[1:])
        ([0, 0], [3.14159..., 0], 5.0)
    """

    system: System
    x0: Any
    x1: Any
    T: float | None
