"""A steering problem on a mesh, and its linearisation about a motion.

The unknowns are v = √weights·U, so that the energy is ‖v‖² and bounds on U are a box.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctrl._collocation import collocation
from jaxctrl._collocation.collocation import Grid, Panels
from jaxctrl._collocation.linearisation import Linearised, force_jacobians, linearise
from jaxctrl._collocation.nodal import Whitening, node_states
from jaxctrl._optimal_control.bounds import Bounds
from jaxctrl._optimal_control.projection import Plane
from jaxctrl._plans.goal import Goal
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon


class Problem(NamedTuple):
    """All that the least energy depends on."""

    system: System
    task: Task
    T: Float[Array, ""]
    bounds: Bounds | None

    def goal(self) -> Goal:
        return Goal.of(self.task, jnp.ones(self.task.start.size, self.T.dtype))


class Linearisation(NamedTuple):
    """The maps of the positions, and the condition for landing that they give."""

    panels: Panels | Linearised
    plane: Plane
    # The derivative of what is aimed at, and the directions of it that the inputs can move.
    G: Float[Array, "p unknowns"]
    visible: Bool[Array, " k"]
    # How far rounding moves the plane, measured like v, and like the target.
    noise: Float[Array, ""]
    rounding: Float[Array, ""]


class Model(NamedTuple):
    """A problem on one mesh."""

    problem: Problem
    grid: Grid
    panels: Panels

    @staticmethod
    def of(problem: Problem, edges: Float[Array, " P+1"]) -> "Model":
        grid = Grid.of(edges, problem.T)
        return Model(problem, grid, collocation.build_panels(problem.system, grid))

    def whiten(self, U: Float[Array, "P q m"]) -> Float[Array, " unknowns"]:
        root, _ = self.grid.roots()
        return jnp.where(root > 0, root * U, 0).ravel()

    def inputs(self, v: Float[Array, " unknowns"]) -> Float[Array, "P q m"]:
        return self.grid.roots()[1] * v.reshape(*self.grid.times.shape, -1)

    def box(self, bounds: Bounds | None) -> Bounds | None:
        return None if bounds is None else Bounds(*(self.whiten(b[None, None]) for b in bounds))

    def linearise(
        self,
        X: Float[Array, "P q n"],
        v: Float[Array, " unknowns"],
        *,
        differentiable: bool = False,
    ) -> Linearisation:
        """About the positions X. The input v only sets the size of the rounding."""
        system, task, _, _ = self.problem
        panels, x0, x1 = (
            self.panels.positions(system._size),
            task.start.ravel(),
            task.target.ravel(),
        )
        if not system._is_linear:
            F = collocation.forces(system, self.grid, X)
            D = force_jacobians(system, self.grid, X)
            panels = linearise(panels, X, F, D, differentiable=differentiable)
        cuts = [len(x0), len(x0) + len(v) // len(X)]
        free, driven, forced = jnp.split(
            collocation.sensitivities(panels.ends, task.selector()), cuts, 2
        )
        G = driven.reshape(len(x1), -1) * self.inputs(jnp.ones_like(v)).reshape(1, -1)
        gap = x1 - free[:, 0] @ x0 - forced.sum((1, 2))
        terms = abs(x1) + abs(free[:, 0]) @ abs(x0) + abs(forced).sum((1, 2)) + abs(G) @ abs(v)
        errors = epsilon(v.dtype) * terms
        Z, visible = Whitening.of(G)
        noise, rounding = jnp.linalg.norm(abs(Z) @ errors), jnp.linalg.norm(errors)
        return Linearisation(panels, Plane(Z @ G, Z @ gap), G, visible, noise, rounding)

    def positions(self, linear: Linearisation, v: Float[Array, " unknowns"]) -> Array:
        """The response of the linearised system."""
        x0, U = self.problem.task.start.ravel(), self.inputs(v)
        if isinstance(linear.panels, Linearised):
            return linear.panels.positions(x0, U)
        return collocation.respond(linear.panels, x0, collocation.drive(U))[0]

    def states(self, U: Float[Array, "P q m"], X: Float[Array, "P q n"]) -> Array:
        """The `node_states` of the motion whose positions are X."""
        system, task, _, _ = self.problem
        F = None if system._is_linear else collocation.forces(system, self.grid, X)
        return node_states(self.panels, task.start.ravel(), collocation.drive(U, F))
