"""Worked problems from the literature, ready to steer."""

from jaxctrl.examples._mechanics import pendulum, satellite
from jaxctrl.examples._problem import Problem
from jaxctrl.examples._sharma_george import sharma_george_linear, sharma_george_semilinear
from jaxctrl.examples._tie import tie_bilinear

__all__ = [
    "Problem",
    "pendulum",
    "satellite",
    "sharma_george_linear",
    "sharma_george_semilinear",
    "tie_bilinear",
]
