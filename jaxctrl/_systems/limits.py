"""The constraints of one problem, as rows that a solver and a check can evaluate."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctrl._systems.base import System
from jaxctrl._systems.bounds import Bounds, Box, intersect
from jaxctrl._systems.constraints import PathConstraint, WaypointConstraint
from jaxctrl._systems.functions import length, position_only, read_vector_function, require_real
from jaxctrl._systems.states import Task, read_target
from jaxctrl._systems.times import clip_sample_time, read_times
from jaxctrl._tracing.arrays import cast, is_traced
from jaxctrl._tracing.formulas import Formula


class Waypoint(eqx.Module):
    """A target on the way. A time that a trace kept from being refused is NaN."""

    t: Float[Array, ""]
    # Its start only gives the shape of the state.
    task: Task

    @property
    def target(self) -> Float[Array, " p"]:
        return self.task.target.reshape(*self.t.shape, -1)

    def reached(self, z: Float[Array, " N"]) -> Float[Array, " p"]:
        return self.task.reached(z)


class Constraints(eqx.Module):
    """low ≤ values(t, z, u) ≤ high at all times, and waypoints.

    The rows are the bounded inputs, then the bounded states, then those of the path constraints.
    """

    inputs: Bounds | None
    states: Bounds | None
    paths: tuple[Formula, ...]
    waypoints: tuple[Waypoint, ...]
    bounded_inputs: tuple[int, ...] = eqx.field(static=True)
    bounded_states: tuple[int, ...] = eqx.field(static=True)
    # The length of the position.
    size: int = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @property
    def bounded_rows(self) -> int:
        return len(self.bounded_inputs) + len(self.bounded_states)

    @property
    def rows(self) -> int:
        return self.bounded_rows + sum(map(length, self.paths))

    def values(self, t: Array, z: Float[Array, " N"], u: Float[Array, " m"]) -> Float[Array, " q"]:
        paths = [self.of_paths(t, z, u)] if self.paths else []
        return jnp.concatenate([self.bounded(z, u), *paths])

    def bounded(self, z: Float[Array, " N"], u: Float[Array, " m"]) -> Float[Array, " bounded"]:
        return jnp.concatenate([_take(u, self.bounded_inputs), _take(z, self.bounded_states)])

    def of_paths(self, t: Array, z: Float[Array, " N"], u: Float[Array, " m"]) -> Array:
        return jnp.concatenate([g(t, z[: self.size], u) for g in self.paths])

    def limits(self) -> Bounds:
        boxes = (self.inputs, self.bounded_inputs), (self.states, self.bounded_states)

        def side(index: int, of_paths: float) -> Array:
            parts = [_take(box[index], entries) for box, entries in boxes if box is not None]
            rest = np.full(self.rows - self.bounded_rows, of_paths, self.dtype)
            return jnp.concatenate([*parts, rest])

        return Bounds(side(0, -np.inf), side(1, 0))

    def valid(self) -> Bool[Array, ""]:
        """What cannot be checked under a trace."""
        valid = self.limits().valid()
        for waypoint in self.waypoints:
            valid &= jnp.isfinite(waypoint.t) & waypoint.task.valid()
        return valid

    def names(self) -> list[str]:
        """Words for each row, and then for each waypoint."""
        names = [f"the bound on u[{i}]" for i in self.bounded_inputs]
        names += [f"the bound on x[{i}]" for i in self.bounded_states]
        for name, g in zip(_numbered("path constraint", len(self.paths)), self.paths, strict=True):
            names += [f"g[{i}] of {name}" for i in range(length(g))] if length(g) > 1 else [name]
        return names + _numbered("waypoint", len(self.waypoints))

    def with_inputs_of(self, other: "Constraints | None") -> "Constraints | None":
        """These constraints, with the input bounds of others in place of their own."""
        inputs, bounded = (None, ()) if other is None else (other.inputs, other.bounded_inputs)
        return _unless_empty(dataclasses.replace(self, inputs=inputs, bounded_inputs=bounded))


def read_constraints(system: System, constraints: Any, T: Any) -> Constraints | None:
    """A list of constraints, or one, over the horizon T. None if nothing is constrained."""
    given = _listed(constraints)
    boxes = {
        entry: [each for each in given if isinstance(each, Box) and each.entry == entry]
        for entry in ("input", "state")
    }
    n, dtype = system._size, system._dtype
    inputs, bounded_inputs = intersect(boxes["input"], system._inputs, dtype)
    states, bounded_states = intersect(boxes["state"], n, dtype, position_only(system))
    paths = tuple(
        read_vector_function(system, each.g, "g(t, x, u)")
        for each in given
        if isinstance(each, PathConstraint)
    )
    waypoints = tuple(
        _read_waypoint(system, each, T) for each in given if isinstance(each, WaypointConstraint)
    )
    return _unless_empty(
        Constraints(inputs, states, paths, waypoints, bounded_inputs, bounded_states, n, dtype)
    )


def _numbered(noun: str, count: int) -> list[str]:
    return [f"{noun} {k + 1} of {count}" if count > 1 else f"the {noun}" for k in range(count)]


def _unless_empty(constraints: Constraints) -> Constraints | None:
    return constraints if constraints.rows or constraints.waypoints else None


def _listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    given = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for each in given:
        if not isinstance(each, Box | PathConstraint | WaypointConstraint):
            cure = "; wrap a function g in constraints.path(g)" if callable(each) else ""
            raise ValueError(
                "constraints must be a list of what constraints.inputs, states, path and waypoint "
                f"return, but has a {type(each).__name__}{cure}."
            )
    return given


def _read_waypoint(system: System, given: WaypointConstraint, T: Any) -> Waypoint:
    require_real(system, "A waypoint")
    dtype, name = system._dtype, "A waypoint's"
    target, output = read_target(
        system, given.target, given._takes_C or given.output, given.t, f"{name} target"
    )
    if any(map(np.iscomplexobj, jax.tree.leaves((given.target, given.output)))):
        raise ValueError(f"{name} target and output must be real.")
    if np.ndim(given.t):
        raise ValueError(f"{name} time must be one number; for a batch use jax.vmap.")
    t = cast(read_times(system, given.t, f"{name} time"), dtype)
    if is_traced((given.t, T)):
        inside, is_valid = clip_sample_time(system, t, T)
        t = jnp.where(is_valid & (t > 0), inside, jnp.nan)
    else:
        # Inside `jit`, what is on the device is no longer known.
        time, end = np.asarray(given.t, dtype), np.asarray(T, dtype)
        if time > end * (1 + 4 * np.finfo(dtype).eps):
            raise ValueError(f"{name} time must be at most T = {end:g}, but is {time:g}.")
        t = jax.device_put(np.minimum(time, end))
    start = jax.device_put(np.zeros((system.order, system._size), dtype))
    return Waypoint(t, Task.of(start, target, output))


def _take(vector: Array, entries: tuple[int, ...]) -> Array:
    """Slices compile to less than a gather does."""
    if len(entries) == len(vector):
        return vector
    first = entries[0] if entries else 0
    is_run = entries == tuple(range(first, first + len(entries)))
    return vector[first : first + len(entries)] if is_run else vector[np.array(entries)]
