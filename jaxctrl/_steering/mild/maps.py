"""The linear maps of a problem on two panels, each as one matrix that a batch can share.

Vectors multiply from the left, and values at the nodes have the nodes on the last axis. Under
`vmap` a map is then one matrix product, with nothing to transpose.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctrl._response import collocation
from jaxctrl._response.collocation import Grid, Panels
from jaxctrl._steering.fixed_point import Equations
from jaxctrl._steering.nodal import node_states
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task

PANELS = 2


class Map(NamedTuple):
    """A linear function of several arrays, with a matrix for each."""

    matrices: list[Float[Array, "argument *result"]]

    @staticmethod
    def of(function: Callable[..., Array], shapes: list[tuple[int, ...]], dtype: Any) -> "Map":
        sizes = [math.prod(shape) for shape in shapes]

        def image(unit: Array) -> Array:
            return function(*map(jnp.reshape, jax.lax.split(unit, sizes), shapes))

        return Map(list(jax.lax.split(jax.vmap(image)(jnp.eye(sum(sizes), dtype=dtype)), sizes)))

    def __call__(self, *arguments: Array) -> Array:
        matrix = jnp.concatenate(self.matrices)
        vector = jnp.concatenate([argument.ravel() for argument in arguments])
        return (vector @ matrix.reshape(len(vector), -1)).reshape(matrix.shape[1:])


class Maps(NamedTuple):
    """What the iteration and its check need of the linear part."""

    edges: Float[Array, " P+1"]
    equations: Equations
    # From x0, x1 and F to the least-energy motion against F: its `states`, and its input's c.
    states: Map
    coordinates: Map
    # From x0, v and F to Cx(T), on a mesh twice as fine.
    replay: Map
    # The furthest that a unit impulse of force moves a position, with no input to oppose it.
    compliance: Float[Array, ""]

    @staticmethod
    def of(system: System, task: Task, T: Float[Array, ""]) -> "Maps":
        edges, panels = _equal_panels(system, T, PANELS)
        equations = Equations.of(system, task, T, edges, panels=panels)
        goal, grid, n = equations.goal, equations.grid, system._size
        start, inputs, force = goal.x0.shape, equations.V.shape[:1], (n, *grid.times.shape)

        def steered(x0: Array, x1: Array, F: Array) -> Array:
            moved = dataclasses.replace(equations, goal=goal._replace(x0=x0, x1=x1))
            return moved.coordinates_against(_nodes_first(F))

        coordinates = Map.of(steered, [start, goal.x1.shape, force], T.dtype)

        def states(x0: Array, x1: Array, F: Array) -> Array:
            U = equations.inputs(equations.V @ coordinates(x0, x1, F))
            driven = collocation.drive(U, _nodes_first(F))
            return jnp.moveaxis(node_states(panels, x0, driven), -1, 0)

        def replay(x0: Array, v: Array, F: Array) -> Array:
            halves = map(collocation.on_halves, (equations.inputs(v), _nodes_first(F)))
            ends = _equal_panels(system, T, 2 * PANELS)[1].ends
            return goal.C @ collocation.follow(ends, x0, collocation.drive(*halves))[1]

        def pushed(impulses: Array) -> Array:
            U, F = jnp.zeros((PANELS, inputs[0] // PANELS), T.dtype), impulses / grid.weights
            driven = collocation.drive(U, _nodes_first(F))
            return collocation.respond(panels.positions(n), jnp.zeros(start, T.dtype), driven)[0]

        return Maps(
            edges,
            equations,
            Map.of(states, [start, goal.x1.shape, force], T.dtype),
            coordinates,
            Map.of(replay, [start, inputs, force], T.dtype),
            abs(Map.of(pushed, [force], T.dtype).matrices[0]).max(),
        )


def forces(system: System, times: Float[Array, "P k"], X: Float[Array, "n P k"]) -> Array:
    """`collocation.forces`, with the nodes last."""
    F = jax.vmap(system._force, (0, 1), 1)(times.ravel(), X.reshape(len(X), -1))
    return F.reshape(X.shape)


def _nodes_first(values: Float[Array, "d P q"]) -> Float[Array, "P q d"]:
    return jnp.moveaxis(values, 0, -1)


def _equal_panels(system: System, T: Float[Array, ""], count: int) -> tuple[Array, Panels]:
    """The edges and the maps. The linear part is constant, so one panel's map serves all."""
    edges = jnp.linspace(0, 1, count + 1, dtype=T.dtype)
    first = collocation.build_panels(system, Grid.of(edges[:2], T))
    return edges, Panels(*(jnp.broadcast_to(part, (count, *part.shape[1:])) for part in first))
