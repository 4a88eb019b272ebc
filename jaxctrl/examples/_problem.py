"""The record that every example returns."""

from typing import Any, NamedTuple

from jaxctrl._systems.base import System


class Problem(NamedTuple):
    """The first four arguments of `steer` and `minimum_energy`, so `steer(*problem)` solves it."""

    system: System
    x0: Any
    x1: Any
    T: float
