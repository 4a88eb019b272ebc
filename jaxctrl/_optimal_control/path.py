"""The motion that refinement finds, and its derivatives in the problem's data.

At a minimum the positions X are a fixed point: the least input of the problem linearised about X
causes X again. The energy of that input has the derivative of the least energy even with X held
still (the envelope theorem). The motion itself needs dX, from the implicit function theorem.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._collocation import jumps
from jaxctrl._collocation.nodal import MeshedPath, NodalPath
from jaxctrl._optimal_control.bounds import Bounds, clip
from jaxctrl._optimal_control.krylov import solve_near_identity
from jaxctrl._optimal_control.model import Model, Problem
from jaxctrl._optimal_control.projection import solve_face
from jaxctrl._plans.plan import Path
from jaxctrl._tracing.compilation import compiled, full_precision
from jaxctrl._tracing.loops import select
from jaxctrl._tracing.orders import differentiable_up_to

_Nodes = tuple[Float[Array, "P q m"], Float[Array, "P q+1 N"]]

_TOO_HIGH = (
    "A refined plan's energy can be differentiated twice in the problem's data, and its input and "
    "state once; use finite differences beyond that."
)


class Minimum(eqx.Module):
    """The end of a search. It has no derivatives of its own."""

    # The mesh that was asked for, and the same with an edge at each kink.
    mesh: Float[Array, " edges"]
    edges: Float[Array, " P+1"]
    # The inputs before they are clipped, and the states, as `NodalPath.of` takes them.
    inputs: Float[Array, "P q m"]
    states: Float[Array, "P q+1 N"]
    # Derivatives are zero unless the plan is ok, and else NaN unless the search converged.
    ok: Bool[Array, ""]
    stationary: Bool[Array, ""]


class RefinedPath(MeshedPath):
    """A polynomial on each panel, clipped to the bounds."""

    bounds: Bounds | None
    minimum: Minimum

    @property
    def problem(self) -> Problem:
        return Problem(self.system, self.task, self.T, self.bounds)

    def input(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        return clip(self._unclipped().input(t), self.bounds)

    def state(self, t: Float[Array, ""]) -> Float[Array, " N"]:
        return self._unclipped().state(t)

    def input_energy(self) -> Float[Array, " m"]:
        free, pinned = _at_bounds(self.minimum, self.bounds)
        inputs, states = _nodes(self.problem, self.minimum)
        return self._through(jnp.where(free, inputs, pinned), states).input_energy()

    def mesh(self) -> Float[Array, " P+1"]:
        return self.minimum.mesh

    def junction_times(self) -> Float[Array, " kinks"]:
        if self.bounds is None:
            return super().junction_times()
        T, edges = self.T, self.minimum.edges[1:-1]
        return lax.stop_gradient(T) * edges + jumps.shifts(self.system, jnp.zeros_like(T), T, edges)

    def _unclipped(self) -> NodalPath:
        return self._through(*_nodes(self.problem, self.minimum))

    def _through(self, inputs: Array, states: Array) -> NodalPath:
        edges = jumps.pinned(self.system, self.minimum.edges, self.T)
        return NodalPath.of((self.system, self.task, self.T), edges, inputs, states)


class KeptPath(MeshedPath):
    """A refined motion, or the given one where a trace hides that it was the better."""

    refined: RefinedPath
    given: Path
    kept: Bool[Array, ""]

    def input(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        return self._choose(lambda path: path.input(t))

    def state(self, t: Float[Array, ""]) -> Float[Array, " N"]:
        return self._choose(lambda path: path.state(t))

    def input_energy(self) -> Float[Array, " m"]:
        return self._choose(lambda path: path.input_energy())

    def mesh(self) -> Float[Array, " P+1"]:
        return self.refined.mesh()

    def _choose(self, part: Callable[[Path], Array]) -> Array:
        # Where the given motion is kept the refined one is zero, with derivatives that are NaN.
        return part(self.refined) + jnp.where(self.kept, part(self.given), 0)


@eqx.filter_custom_jvp
def least_energy(energy: Float[Array, ""], problem: Problem, minimum: Minimum) -> Float[Array, ""]:
    """`energy`, with the first and second derivatives of the least energy."""
    return energy


@least_energy.def_jvp
@full_precision
def _least_energy_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, problem, minimum = primals
    X = _nodes(problem, minimum)[1][:, 1:, : problem.system._size]

    _, change = eqx.filter_jvp(lambda data: _energy(data, minimum, X), (problem,), (tangents[1],))
    return least_energy(*primals), change


@compiled()
def _energy(problem: Problem, minimum: Minimum, X: Float[Array, "P q n"]) -> Float[Array, ""]:
    return _marked(_step(_model(problem, minimum), minimum, X)[0], minimum)


@eqx.filter_custom_jvp
def _nodes(problem: Problem, minimum: Minimum) -> _Nodes:
    return minimum.inputs, minimum.states


@_nodes.def_jvp
@full_precision
def _nodes_rule(primals: Any, tangents: Any) -> tuple[_Nodes, _Nodes]:
    # The mesh does not follow the kinks, which the next derivative would feel.
    problem, minimum = differentiable_up_to(0, primals[0], _TOO_HIGH), primals[1]
    return (minimum.inputs, minimum.states), _change_of_nodes(problem, tangents[0], minimum)


@compiled()
def _change_of_nodes(problem: Problem, tangent: Problem, minimum: Minimum) -> _Nodes:
    X = minimum.states[:, 1:, : problem.system._size]

    def motion(problem: Problem, X: Array) -> tuple[_Nodes, Array]:
        model = _model(problem, minimum)
        _, W, U, image = _step(model, minimum, X)
        return (_marked(W, minimum), _marked(model.states(U, image), minimum)), image

    _, (change, push) = eqx.filter_jvp(lambda data: motion(data, X), (problem,), (tangent,))
    if not problem.system._is_linear:
        _, through_X = jax.linearize(lambda X: motion(problem, X), X)
        dX = solve_near_identity(lambda dX: through_X(dX)[1], push)
        change = jax.tree.map(jnp.add, change, through_X(dX)[0])
    return change


def _model(problem: Problem, minimum: Minimum) -> Model:
    # Whatever a failed member of a batch computes stops here on its way back.
    problem = select(minimum.ok, problem, lax.stop_gradient(problem))
    return Model.of(problem, jumps.pinned(problem.system, minimum.edges, problem.T))


def _marked(value: Array, minimum: Minimum) -> Array:
    mark = jnp.where(minimum.stationary, 1, jnp.nan).astype(value.dtype)
    return jnp.where(minimum.ok, mark * value, 0)


def _at_bounds(
    minimum: Minimum, bounds: Bounds | None
) -> tuple[Bool[Array, "P q m"], Float[Array, "P q m"]]:
    """Which inputs are free at the nodes, and the bounds of the others.

    The last node of a panel may be a kink, where rounding picks the side. Its weight belongs to
    the panel, so it goes with the node before it.
    """
    W = minimum.inputs.at[:, -1].set(minimum.inputs[:, -2])
    clipped = clip(W, bounds)
    return clipped == W, jnp.where(clipped == W, 0, clipped)


def _step(model: Model, minimum: Minimum, X: Float[Array, "P q n"]) -> tuple[Array, ...]:
    """Solve the problem linearised about X, with the same inputs at their bounds.

    Returns the energy, the inputs before and after clipping, and the positions.
    """
    free, pinned = _at_bounds(minimum, model.problem.bounds)
    pinned = model.whiten(pinned)
    linear = model.linearise(X, pinned, differentiable=True)
    w = solve_face(linear.plane, linear.visible, free.ravel(), pinned)
    v = jnp.where(free.ravel(), w, pinned)
    return v @ v, model.inputs(w), model.inputs(v), model.positions(linear, v)
