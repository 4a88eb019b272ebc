"""The linear maps of a problem on a few equal panels, each as one matrix that a batch can share.

Vectors multiply from the left, and values at the nodes have the nodes on the last axis. Under
`vmap` a map is then one matrix product, with nothing to transpose.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._collocation import collocation, nodal
from jaxctrl._semilinear.fixed_point import Equations
from jaxctrl._semilinear.picard.defect import Gauge
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task


class Map(NamedTuple):
    """A linear function of several arrays."""

    matrix: Float[Array, "arguments results"]

    @staticmethod
    def of(function: Callable[..., Array], shapes: list[tuple[int, ...]], dtype: Any) -> "Map":
        sizes = [math.prod(shape) for shape in shapes]

        def image(unit: Array) -> Array:
            return function(*map(jnp.reshape, lax.split(unit, sizes), shapes)).ravel()

        return Map(jax.vmap(image)(jnp.eye(sum(sizes), dtype=dtype)))

    def __call__(self, *arguments: Array) -> Float[Array, " results"]:
        return jnp.concatenate([argument.ravel() for argument in arguments]) @ self.matrix


class Maps(NamedTuple):
    """What the iteration and its check need of the linear part."""

    edges: Float[Array, " P+1"]
    equations: Equations
    # From x0, x1 and F to the least-energy motion against F: the c of its input, and at the
    # nodes the derivatives of its position.
    coordinates: Map
    derivatives: Map
    # The part of the position that is due to x0 and x1, and that due to F.
    unforced: Map
    forced: Map
    # From x0, v and F to Cx(T), on a mesh twice as fine.
    replay: Map
    gauge: Gauge
    condition: Float[Array, ""]

    @staticmethod
    def of(system: System, task: Task, T: Float[Array, ""], count: int) -> "Maps":
        edges = jnp.linspace(0, 1, count + 1, dtype=T.dtype)
        panels, halves = (collocation.equal_maps(system, T, k) for k in (count, 2 * count))
        equations = Equations.of(system, task, T, edges, panels)
        goal, grid, n = equations.goal, equations.grid, system._size
        start, inputs, force = goal.x0.shape, equations.V.shape[:1], (n, *grid.times.shape)

        def steered(x0: Array, x1: Array, F: Array) -> Array:
            moved = dataclasses.replace(equations, goal=goal._replace(x0=x0, x1=x1))
            return moved.coordinates_against(_nodes_first(F))

        def motion(x0: Array, x1: Array, F: Array) -> Array:
            U = equations.inputs(equations.V @ coordinates(x0, x1, F))
            driven = collocation.drive(U, _nodes_first(F))
            return jnp.moveaxis(collocation.respond(panels, x0, driven)[0], -1, 0)

        def replay(x0: Array, v: Array, F: Array) -> Array:
            driven = map(collocation.on_halves, (equations.inputs(v), _nodes_first(F)))
            return goal.C @ collocation.follow(halves.ends, x0, collocation.drive(*driven))[1]

        def pushed(impulses: Array) -> Array:
            U, F = jnp.zeros((count, inputs[0] // count), T.dtype), impulses / grid.weights
            driven = collocation.drive(U, _nodes_first(F))
            return collocation.respond(panels.positions(n), jnp.zeros(start, T.dtype), driven)[0]

        coordinates = Map.of(steered, [start, goal.x1.shape, force], T.dtype)
        states = Map.of(motion, [start, goal.x1.shape, force], T.dtype).matrix
        positions, derivatives = jnp.split(states, [math.prod(force)], axis=1)
        parts = jnp.split(positions, [goal.x0.size + goal.x1.size])
        compliance = abs(Map.of(pushed, [force], T.dtype).matrix).max()
        return Maps(
            edges,
            equations,
            coordinates,
            Map(derivatives),
            Map(parts[0]),
            Map(parts[1]),
            Map.of(replay, [start, inputs, force], T.dtype),
            Gauge.of(equations, compliance),
            nodal.condition_of(equations.reach.inputs),
        )


def _nodes_first(values: Float[Array, "d P q"]) -> Float[Array, "P q d"]:
    return jnp.moveaxis(values, 0, -1)
