"""Sharma and George's iteration on a mesh, and Newton's method for its fixed point.

The iteration freezes the force along the last motion, and steers the linear part against it with
least energy. Its inputs are therefore always v = Vc, where v = √weights·U and the orthonormal
columns of V span the linear part's least-energy inputs. A fixed point is the c with which the
nonlinear system lands.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.norms import adjoint
from jaxctrl._response import collocation
from jaxctrl._response.collocation import Grid, Panels
from jaxctrl._steering.least_norm import Goal
from jaxctrl._steering.nodal import Whitening
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task


class Iterate(NamedTuple):
    """The positions at the nodes, the input, and its coordinates."""

    X: Inexact[Array, "P q n"]
    v: Inexact[Array, " Pqm"]
    c: Inexact[Array, " k"]


class Reach(NamedTuple):
    """The target quantity Cx(T) as a linear function of x0, v and the force."""

    free: Inexact[Array, "p N"]
    inputs: Inexact[Array, "p Pqm"]
    forces: Inexact[Array, "p columns"]

    @staticmethod
    def of(panels: Panels, grid: Grid, C: Inexact[Array, "p N"], m: int) -> "Reach":
        rows = collocation.sensitivities(panels, C)
        (p, N), (P, q) = C.shape, grid.times.shape
        states, inputs, forces = jnp.split(rows, [N, N + q * m], axis=2)
        inputs = inputs.reshape(p, P, q, m) * grid.roots()[1][None]
        return Reach(states[:, 0], inputs.reshape(p, -1), forces.reshape(p, forces[0].size))

    def gap(self, goal: Goal, v: Array, F: Array | None) -> Inexact[Array, " p"]:
        gap = goal.x1 - self.free @ goal.x0 - self.inputs @ v
        return gap if F is None else gap - self.forces @ F.ravel()


class Equations(eqx.Module):
    """A steering problem on a mesh. Only `goal` depends on the states."""

    system: System
    goal: Goal
    grid: Grid
    panels: Panels
    reach: Reach
    whitening: Whitening
    V: Inexact[Array, "Pqm k"]

    @staticmethod
    def of(
        system: System,
        task: Task,
        T: Float[Array, ""],
        edges: Float[Array, " P+1"],
        whitening: Whitening | None = None,
    ) -> "Equations":
        goal, grid = Goal.of(task, jnp.ones(task.start.size, T.dtype)), Grid.of(edges, T)
        panels = collocation.build_panels(system, grid)
        reach = Reach.of(panels, grid, goal.C, system._inputs)
        whitening = whitening or Whitening.of(reach.inputs)
        V = adjoint(whitening.Z @ reach.inputs)
        return Equations(system, goal, grid, panels, reach, whitening, V)

    def inputs(self, v: Inexact[Array, " Pqm"]) -> Inexact[Array, "P q m"]:
        return v.reshape(*self.grid.times.shape, -1) * self.grid.roots()[1]

    def forces(self, X: Inexact[Array, "P q n"]) -> Float[Array, "P q n"] | None:
        return None if self.system._is_linear else collocation.forces(self.system, self.grid, X)

    def steer_against(self, F: Float[Array, "P q n"] | None) -> Iterate:
        """The linear part's least-energy motion under a given force."""
        Z = self.whitening.Z
        gap = self.reach.gap(self.goal, jnp.zeros(len(self.V), self.V.dtype), F)
        c = Z @ gap
        # V is orthonormal only to eps·√cond(W), which one correction makes up for.
        c += Z @ (gap - self.reach.inputs @ (self.V @ c))
        return self._moved(self.panels.positions(self.system._size), self.V @ c, c, F)

    def newton(
        self, at: Iterate, size: Float[Array, ""] | float = 1, direct: Bool[Array, ""] | None = None
    ) -> Iterate:
        """Land the system linearised at `at`, with its force scaled by `size`.

        The input changes within the span of V or, if `direct`, by as little as it can.
        """
        system, (Z, visible) = self.system, self.whitening
        panels, reach, one = self.panels.positions(system._size), self.reach, None
        if not system._is_linear:
            F = collocation.forces(system, self.grid, at.X)
            D = collocation.force_jacobians(system, self.grid, at.X)
            panels = collocation.linearise(panels, at.X, size * F, size * D)
            reach = Reach.of(panels, self.grid, self.goal.C, system._inputs)
            one = jnp.ones((len(F), 1), F.dtype)
        gap = reach.gap(self.goal, at.v, one)
        change = jnp.linalg.solve(Z @ (reach.inputs @ self.V) + jnp.diag(~visible), Z @ gap)
        step = self.V @ change
        if direct is not None:
            own = Whitening.of(reach.inputs).Z
            step = jnp.where(direct, adjoint(own @ reach.inputs) @ (own @ gap), step)
        return self._moved(panels, at.v + step, at.c + change, one)

    def _moved(self, panels: Panels, v: Array, c: Array, F: Any) -> Iterate:
        driven = collocation.drive(self.inputs(v), F)
        return Iterate(collocation.respond(panels, self.goal.x0, driven)[0], v, c)
