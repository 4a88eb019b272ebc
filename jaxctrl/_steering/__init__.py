"""`steer`, `minimum_energy` and `refine`: read the request, and pick the method."""

from jaxctrl._steering.energy import minimum_energy
from jaxctrl._steering.refinement import refine
from jaxctrl._steering.request import steer

__all__ = ["minimum_energy", "refine", "steer"]
