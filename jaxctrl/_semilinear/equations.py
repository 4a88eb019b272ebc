"""The equations for the fixed point of Sharma and George's iteration, on a mesh.

The iteration freezes the force along the last motion, and steers the linear part against it with
least energy. Its inputs are therefore always v = Vc, where v = √weights·U and the orthonormal
columns of V span the linear part's least-energy inputs. A fixed point is the c with which the
nonlinear system lands.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxctrl._collocation import collocation, nodal
from jaxctrl._collocation.collocation import Grid, IntervalMaps
from jaxctrl._collocation.linearisation import linearise
from jaxctrl._collocation.nodal import Whitening
from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, norm
from jaxctrl._plans.goal import Goal
from jaxctrl._plans.landing import force_floor, miss_scale
from jaxctrl._simulation.problem import force_jacobian
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon

Force = Float[Array, "P q n"] | None


class Iterate(NamedTuple):
    """The positions at the nodes, and the coordinates of the input."""

    X: Inexact[Array, "P q n"]
    c: Inexact[Array, " k"]


class Sensitivity(NamedTuple):
    """The derivatives of Cx(T) in each interval's first state, in v and in the force."""

    states: Inexact[Array, "p P N"]
    inputs: Inexact[Array, "p Pqm"]
    forces: Inexact[Array, "p columns"]

    @staticmethod
    def of(
        ends: Inexact[Array, "P N columns"], grid: Grid, C: Inexact[Array, "p N"], m: int
    ) -> "Sensitivity":
        rows = collocation.sensitivities(ends, C)
        (p, N), (P, q) = C.shape, grid.times.shape
        states, inputs, forces = jnp.split(rows, [N, N + q * m], axis=2)
        inputs = inputs.reshape(p, P, q, m) * grid.roots()[1][None]
        return Sensitivity(states, inputs.reshape(p, -1), forces.reshape(p, forces[0].size))

    @property
    def start(self) -> Inexact[Array, "p N"]:
        return self.states[:, 0]

    def gap(self, goal: Goal, F: Array | None) -> Inexact[Array, " p"]:
        """What is left for the input to do."""
        gap = goal.x1 - self.start @ goal.x0
        return gap if F is None else gap - self.forces @ F.ravel()


class Equations(eqx.Module):
    """A steering problem on a mesh. Only `goal` depends on the states."""

    system: System
    T: Float[Array, ""]
    edges: Float[Array, " P+1"]
    goal: Goal
    grid: Grid
    maps: IntervalMaps
    sensitivity: Sensitivity
    whitening: Whitening
    V: Inexact[Array, "Pqm k"]
    # The linear part's `_inverse_gain`.
    inverse: Inexact[Array, "k k"]

    @staticmethod
    def of(
        system: System,
        task: Task,
        T: Float[Array, ""],
        edges: Float[Array, " P+1"],
        maps: IntervalMaps,
    ) -> "Equations":
        goal, grid = Goal.of(task, jnp.ones(task.start.size, T.dtype)), Grid.of(edges, T)
        floor = force_floor(system, goal.x0, T)
        goal = goal._replace(scale=miss_scale(norm(goal.x0), norm(goal.x1), floor))
        sensitivity = Sensitivity.of(maps.ends, grid, goal.C, system._inputs)
        whitening = Whitening.of(G := sensitivity.inputs)
        V = adjoint(whitening.Z @ G)
        inverse = _inverse_gain(whitening, G, V)
        return Equations(system, T, edges, goal, grid, maps, sensitivity, whitening, V, inverse)

    def inputs(self, c: Inexact[Array, " k"]) -> Inexact[Array, "P q m"]:
        return (self.V @ c).reshape(*self.grid.times.shape, -1) * self.grid.roots()[1]

    def forces(self, X: Float[Array, "P q n"]) -> Float[Array, "P q n"]:
        """The force at the nodes, with its derivatives."""
        return jax.vmap(jax.vmap(self.system._force))(self.grid.times, X)

    def states(self, c: Inexact[Array, " k"], F: Force) -> Inexact[Array, "P q+1 N"]:
        """The linear part's motion under an input and a given force."""
        return nodal.node_states(self.maps, self.goal.x0, collocation.drive(self.inputs(c), F))

    def steer_against(self, F: Force) -> Iterate:
        """The linear part's least-energy motion under a given force: a step of the iteration."""
        c = self.inverse @ (self.whitening.Z @ self.sensitivity.gap(self.goal, F))
        maps, driven = self.maps.positions(self.system._size), collocation.drive(self.inputs(c), F)
        return Iterate(collocation.respond(maps, self.goal.x0, driven)[0], c)

    def newton(self, at: Iterate, size: Array | float) -> tuple[Iterate, Float[Array, ""]]:
        """A Newton step for the force size·f, and how far a unit input moves Cx(T) about `at`."""
        system, grid, goal = self.system, self.grid, self.goal
        D = jax.vmap(jax.vmap(functools.partial(force_jacobian, system)))(grid.times, at.X)
        linear = linearise(self.maps, at.X, size * self.forces(at.X), size * D)
        sensitivity = Sensitivity.of(linear.ends, grid, goal.C, system._inputs)
        G, ones = sensitivity.inputs, jnp.ones_like(grid.lengths)
        gap = sensitivity.gap(goal, ones) - G @ (self.V @ at.c)
        c = at.c + _inverse_gain(self.whitening, G, self.V) @ (self.whitening.Z @ gap)
        X = collocation.respond(linear, goal.x0, collocation.drive(self.inputs(c), ones))[0]
        return Iterate(X, c), norm(G)

    def rounding(self, c: Inexact[Array, " k"]) -> Float[Array, ""]:
        """How far Cx(T) is moved by rounding x0 and the input."""
        of_start = norm(abs(self.sensitivity.start) @ abs(self.goal.x0))
        return epsilon(c.dtype) / 2 * (norm(self.sensitivity.inputs) * norm(c) + of_start)

    def noise(self, F: Float[Array, "P q n"]) -> Float[Array, ""]:
        """How far one rounding moves a position that the input holds against this force."""
        return epsilon(F.dtype) * self.T**self.system.order * abs(F).max()


def _inverse_gain(
    whitening: Whitening, G: Inexact[Array, "p Pqm"], V: Inexact[Array, "Pqm k"]
) -> Inexact[Array, "k k"]:
    """From Z·gap to the c with GVc = gap, in the directions that rounding leaves visible."""
    Z, visible = whitening
    return factorisations.inverse(Z @ G @ V + jnp.diag(~visible))
