"""An optimal control problem, and a motion on a mesh, both in the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctrl._optimal_control.rules import Rule, rule_for
from jaxctrl._optimal_control.stacks import mix
from jaxctrl._systems.base import System
from jaxctrl._systems.bounds import Bounds
from jaxctrl._systems.specification import Specification, Waypoint
from jaxctrl._systems.states import Task
from jaxctrl._systems.times import is_valid_horizon
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import zeros_unless

_Scalar = Float[Array, ""]


class Problem(NamedTuple):
    """All that a minimum depends on. With a free horizon, T is its guess."""

    system: System
    task: Task
    T: _Scalar
    specification: Specification
    scale: Float[Array, " N"] | None = None

    @property
    def rule(self) -> Rule:
        return rule_for(self.system.discrete, self.T.dtype)

    @property
    def states(self) -> int:
        return self.task.start.size

    @property
    def is_free(self) -> bool:
        return self.specification.free_time is not None

    @property
    def is_linear(self) -> bool:
        """Whether the dynamics and the target are linear in the unknowns."""
        return self.system._is_linear and self.task.is_linear and not self.is_free

    @property
    def waypoints(self) -> tuple[Waypoint, ...]:
        constraints = self.specification.constraints
        return () if constraints is None else constraints.waypoints

    @property
    def input_bounds(self) -> Bounds | None:
        constraints = self.specification.constraints
        return None if constraints is None else constraints.inputs

    def running_cost(self, t: _Scalar, z: Float[Array, " N"], u: Float[Array, " m"]) -> _Scalar:
        objective = self.specification.objective
        return (u * u).sum() if objective is None else objective.running(t, z, u)

    def final_cost(self, T: _Scalar, z: Float[Array, " N"]) -> _Scalar:
        objective = self.specification.objective
        return jnp.zeros_like(T) if objective is None else objective.final(T, z)

    def rows(self, t: _Scalar, z: Float[Array, " N"], u: Float[Array, " m"]) -> Float[Array, " q"]:
        """What the inequalities limit: bounded inputs, bounded states, and then path rows."""
        constraints = self.specification.constraints
        return z[:0] if constraints is None else constraints.values(t, z, u)

    def limits(self) -> Bounds:
        constraints, none = self.specification.constraints, jnp.zeros(0, self.T.dtype)
        return Bounds(none, none) if constraints is None else constraints.limits()

    def last_waypoint(self) -> _Scalar:
        """Its time, or 0."""
        return self.events()[: len(self.waypoints)].max(initial=0)

    def events(self) -> Float[Array, " events"]:
        """The times that must be edges of the mesh: those of the waypoints, and then of jumps."""
        jumps = self.system._jumps
        times = [point.t[None] for point in self.waypoints] + ([] if jumps is None else [jumps])
        return jnp.concatenate([np.zeros(0, self.T.dtype), *times], dtype=self.T.dtype)

    def is_valid(self) -> Bool[Array, ""]:
        """What could not be checked while the arguments were read, under a trace."""
        given = (
            self.task.start,
            self.task.target,
            self.T,
            self.T if self.scale is None else self.scale,
        )
        valid = jnp.isfinite(jnp.concatenate([part.ravel() for part in given])).all()
        valid &= is_valid_horizon(self.system, self.T) & self.specification.valid()
        return valid & ~jnp.isnan(self.events()).any()


class Motion(NamedTuple):
    """States, inputs and multipliers at the nodes of a mesh of K intervals.

    In discrete time the edges count steps, and those past T leave empty intervals.
    """

    edges: Float[Array, " K+1"]
    states: Float[Array, "s N K"]
    inputs: Float[Array, "s m K"]
    costates: Float[Array, "s N K"]
    # Those of the waypoints, and then of the target.
    multipliers: Float[Array, " p"]
    # Those of the lower and the upper limits, for each unit of time.
    duals: Float[Array, "2 s+1 q K"]

    def without_multipliers(self, unless: Bool[Array, ""]) -> "Motion":
        return Motion(*self[:3], *zeros_unless(unless, self[3:]))


def with_left_ends(first: Float[Array, " n"], states: Float[Array, "s n K"]) -> Array:
    """The states at all the points of each interval."""
    left = jnp.concatenate([first[:, None], states[-1, :, :-1]], axis=1)
    return jnp.concatenate([left[None], states])


def inputs_on_points(rule: Rule, inputs: Float[Array, "s m K"]) -> Float[Array, "s+1 m K"]:
    return jnp.concatenate([mix(rule.inputs_at(np.zeros(1)), inputs), inputs])


def times_at(rule: Rule, edges: Float[Array, " K+1"], parts: np.ndarray) -> Float[Array, "parts K"]:
    """The times at some parts of each interval. Its ends lie just inside, on its side of a jump."""
    left, right, parts = edges[:-1], edges[1:], parts.astype(edges.dtype)[:, None]
    if rule.discrete:
        return jnp.where(parts > 0, right, jnp.minimum(left, edges[-1] - 1))
    inward = 4 * epsilon(edges.dtype) * ((parts == 0).astype(parts.dtype) - (parts == 1))
    return left + parts * (right - left) + inward * right
