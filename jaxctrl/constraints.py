"""Constraints for `steer` and `refine`: bounds, path constraints and waypoints."""

from jaxctrl._systems.constraints import inputs, path, states, waypoint

__all__ = ["inputs", "path", "states", "waypoint"]
