"""The record that every example returns."""

from typing import Any, NamedTuple

from jaxctrl._systems.base import System


class Problem(NamedTuple):
    """The first four arguments of `steer`, so `steer(*problem)` solves it.

    T is None for a bilinear system, whose number of steps `steer` chooses.
    """

    system: System
    x0: Any
    x1: Any
    T: float | None
