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

from jaxctrl._collocation import collocation
from jaxctrl._collocation.collocation import Grid, Panels
from jaxctrl._collocation.linearisation import force_jacobians, linearise
from jaxctrl._collocation.nodal import Whitening
from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, norm
from jaxctrl._plans.goal import Goal
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import select


class Iterate(NamedTuple):
    """The positions at the nodes, the input, and its coordinates."""

    X: Inexact[Array, "P q n"]
    v: Inexact[Array, " Pqm"]
    c: Inexact[Array, " k"]


class Homotopy(NamedTuple):
    """A family of problems that `origin` solves at progress 0, and that is the real one at 1.

    For the fixed point, the force grows from zero. For the direct solve the force is whole, but
    its value along the origin is taken off, and the target is moved to where the origin ends.
    """

    direct: Bool[Array, ""]
    origin: Iterate


class Reach(NamedTuple):
    """The target quantity Cx(T) as a linear function of x0, v and the force."""

    free: Inexact[Array, "p N"]
    inputs: Inexact[Array, "p Pqm"]
    forces: Inexact[Array, "p columns"]

    @staticmethod
    def of(
        ends: Inexact[Array, "P N columns"], grid: Grid, C: Inexact[Array, "p N"], m: int
    ) -> "Reach":
        rows = collocation.sensitivities(ends, C)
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
        panels: Panels,
    ) -> "Equations":
        goal, grid = Goal.of(task, jnp.ones(task.start.size, T.dtype)), Grid.of(edges, T)
        reach = Reach.of(panels.ends, grid, goal.C, system._inputs)
        whitening = Whitening.of(reach.inputs)
        V = adjoint(whitening.Z @ reach.inputs)
        return Equations(system, goal, grid, panels, reach, whitening, V)

    def inputs(self, v: Inexact[Array, " Pqm"]) -> Inexact[Array, "P q m"]:
        return v.reshape(*self.grid.times.shape, -1) * self.grid.roots()[1]

    def forces(self, X: Inexact[Array, "P q n"]) -> Float[Array, "P q n"] | None:
        return None if self.system._is_linear else collocation.forces(self.system, self.grid, X)

    def coordinates_against(self, F: Float[Array, "P q n"] | None) -> Inexact[Array, " k"]:
        """The c of the linear part's least-energy input under a given force."""
        gap = self.reach.gap(self.goal, jnp.zeros(len(self.V), self.V.dtype), F)
        return _coordinates(self.whitening, self.reach.inputs, self.V, gap)

    def steer_against(self, F: Float[Array, "P q n"] | None) -> Iterate:
        """The motion under that input."""
        c = self.coordinates_against(F)
        return self._moved(self.V @ c, c, F)

    def rounding(self, length: Float[Array, ""]) -> Float[Array, ""]:
        """How far Cx(T) is moved by rounding x0 and an input v of this length."""
        of_start = norm(abs(self.reach.free) @ abs(self.goal.x0))
        return epsilon(length.dtype) / 2 * (norm(self.reach.inputs) * length + of_start)

    def drift(self) -> Iterate:
        """The linear part's motion with no input and no force."""
        v, c = (jnp.zeros(length, self.V.dtype) for length in self.V.shape)
        F = jnp.zeros((*self.grid.times.shape, self.system._size), self.V.dtype)
        return self._moved(v, c, F)

    def newton(
        self, at: Iterate, homotopy: Homotopy, progress: Float[Array, ""]
    ) -> tuple[Iterate, Float[Array, ""]]:
        """Land the system linearised at `at`. Also returns how far a unit input can move Cx(T).

        The input changes within the span of V or, in the direct solve, by as little as it can.
        """
        system, grid, (direct, origin) = self.system, self.grid, homotopy
        size, rest = jnp.where(direct, 1, progress), jnp.where(direct, 1 - progress, 0)
        F, push = (
            collocation.forces(system, grid, X) for X in (at.X, select(direct, origin.X, at.X))
        )
        D = force_jacobians(system, grid, at.X)
        panels = self.panels.positions(system._size)
        linear = linearise(panels, at.X, size * F - rest * push, size * D)
        reach = Reach.of(linear.ends, grid, self.goal.C, system._inputs)
        one = jnp.ones_like(F[:, 0, :1])
        gap = reach.gap(self.goal, at.v, one) - rest * self.reach.gap(self.goal, origin.v, None)

        whitening = select(direct, Whitening.of(reach.inputs), self.whitening)
        basis = jnp.where(direct, adjoint(whitening.Z @ reach.inputs), self.V)
        change = _coordinates(whitening, reach.inputs, basis, gap)
        v = at.v + basis @ change
        X = linear.positions(self.goal.x0, self.inputs(v))
        return Iterate(X, v, at.c + change), norm(reach.inputs)

    def _moved(self, v: Array, c: Array, F: Any) -> Iterate:
        panels = self.panels.positions(self.system._size)
        driven = collocation.drive(self.inputs(v), F)
        return Iterate(collocation.respond(panels, self.goal.x0, driven)[0], v, c)


def _coordinates(
    whitening: Whitening,
    G: Inexact[Array, "p Pqm"],
    basis: Inexact[Array, "Pqm k"],
    gap: Inexact[Array, " p"],
) -> Inexact[Array, " k"]:
    """The c with G·basis·c = gap, in the directions that rounding leaves visible."""
    Z, visible = whitening
    return factorisations.inverse(Z @ G @ basis + jnp.diag(~visible)) @ (Z @ gap)
