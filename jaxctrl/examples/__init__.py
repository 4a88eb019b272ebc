"""Worked problems from the literature, ready to steer."""

from jaxctrl.examples._problem import Problem
from jaxctrl.examples._sharma_george import sharma_george_linear

__all__ = ["Problem", "sharma_george_linear"]
