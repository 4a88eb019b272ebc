"""The input, the state and the energies of a plan with a cost, by descending its ladder."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg.factorisations import triangle
from jaxctrl._linalg.norms import adjoint, squared_norm
from jaxctrl._linear import doubling
from jaxctrl._linear.least_norm import Solution, vary_solution
from jaxctrl._linear.quadratic.gauges import join_forms
from jaxctrl._linear.quadratic.ladder import Level, Rungs, split, splitting, vary
from jaxctrl._linear.quadratic.step import Model, Step
from jaxctrl._linear.schedule import Schedule
from jaxctrl._linear.step import input_at, state_at
from jaxctrl._plans.goal import Goal
from jaxctrl._plans.plan import Path
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._systems.weights import Roots, Weights
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.loops import repeat, select, zeros_unless


class QuadraticPath(Path):
    """The motion of least quadratic cost of a time-invariant linear system."""

    system: TimeInvariantSystem  # pyright: ignore[reportIncompatibleVariableOverride]
    weights: Weights
    # None of the rest has a derivative.
    roots: Roots
    schedule: Schedule
    rungs: Rungs
    solution: Solution
    least: Float[Array, ""]

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        return with_derivatives_of(_input(*lax.stop_gradient((self, t)), False), _input, self, t)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        return with_derivatives_of(_state(*lax.stop_gradient((self, t)), False), _state, self, t)

    def input_energy(self) -> Float[Array, " m"]:
        energies = _input_energy(lax.stop_gradient(self))
        return with_derivatives_of(energies, _smooth_input_energy, self)

    def cost(self) -> Float[Array, ""]:
        return with_derivatives_of(self.least, _smooth_cost, self)

    def model(self) -> Model:
        return Model(self.system, self.weights, self.T, self.roots, self.schedule)


def goal_of(model: Model, task: Task, *, smooth: bool) -> Goal:
    """The task for the state with its constant.

    Without a reference the constant matters only to derivatives, and would drown small states.
    """
    goal = Goal.of(task, model.schedule.scaling)
    constant = zeros_unless(smooth | model.weights.reference.any(), model.constant())
    return goal._replace(C=jnp.pad(goal.C, ((0, 0), (0, 1))), x0=jnp.append(goal.x0, constant))


def smooth_energy(path: QuadraticPath, shares: Array | float = 1.0) -> Float[Array, ""]:
    """∫‖u‖², with each input counted by its share."""
    rungs, motion, _ = _whole_motion(path, smooth=True)
    inputs = _coefficients(path, rungs.step, jnp.eye(len(motion), dtype=motion.dtype))
    first = jnp.einsum("qma,qmb->ab", inputs.conj(), jnp.reshape(shares, (-1, 1)) * inputs)

    def level(form: Array, row: tuple[Array, Level]) -> tuple[Array, None]:
        doubles, level = row
        earlier, earlier_form = doubling.earlier_interval(
            path.system, doubles, (level.later, form), (rungs.first, first)
        )
        return join_forms(earlier_form, form, *splitting(level, earlier)), None

    rows = path.schedule.doubles, rungs.levels
    form, _ = repeat(level, first, rows, path.schedule.count, differentiable=True)
    return jnp.vdot(motion, form @ motion).real


def _smooth_input_energy(path: QuadraticPath) -> Float[Array, " m"]:
    return jax.grad(smooth_energy, 1)(path, jnp.ones(path.system._inputs, path.T.dtype))


def _smooth_cost(path: QuadraticPath) -> Float[Array, ""]:
    return _whole_motion(path, smooth=True)[2]


def _whole_motion(path: QuadraticPath, *, smooth: bool) -> tuple[Rungs, Array, Array]:
    """The rungs, the motion (x, c, λ) over the horizon, and its cost."""
    goal, solution = goal_of(path.model(), path.task, smooth=smooth), path.solution
    if not smooth:
        motion = jnp.concatenate([goal.x0, solution.c, solution.costate(goal)])
        return path.rungs, motion, path.least
    rungs = vary(path.model(), path.rungs)
    E, L, H, S = rungs.whole
    steering, c, costate = vary_solution(solution, doubling.Interval(E, L, S), goal)
    cost = steering + jnp.vdot(goal.x0, H @ goal.x0).real
    return rungs, jnp.concatenate([goal.x0, c, costate]), cost


def _coefficients(path: QuadraticPath, step: Step, motion: Array) -> Inexact[Array, "q m ..."]:
    """The input over a step, from the motion over it."""
    whitened = path.model().by_input(jnp.hstack([step.K, step.P, step.rest]) @ motion)
    return jnp.einsum("uv,qv...->qu...", step.whitener, whitened)


def _descend(path: QuadraticPath, t: Float[Array, ""], smooth: bool) -> tuple[Array, Array, Array]:
    """The part of its step that has passed at t, that step's input, and its first state."""
    rungs, motion, _ = _whole_motion(path, smooth=smooth)
    schedule = path.schedule
    h = schedule.step(path.T)

    def level(place: tuple[Array, Array, Array], row: tuple[Array, Array, Level]) -> Any:
        (offset, motion, arrived), (span, doubles, level) = place, row
        earlier = doubling.earlier_interval(path.system, doubles, level.later, rungs.first)
        early, late = split(level, earlier, motion)
        length = h * jnp.where(doubles, span, 1)
        part = select(offset < length, (offset, early, ~doubles), (offset - length, late, arrived))
        return select(arrived, place, part), None

    top, rows = (t, motion, jnp.array(False)), (schedule.spans, schedule.doubles, rungs.levels)
    (offset, motion, _), _ = repeat(
        level, top, rows, schedule.count, reverse=True, differentiable=smooth
    )
    step = rungs.step if smooth else _without_idle_inputs(path)
    return offset / h, _coefficients(path, step, motion), motion[: len(schedule.scaling)]


def _input(path: QuadraticPath, t: Float[Array, ""], smooth: bool = True) -> Array:
    part, coefficients, _ = _descend(path, t, smooth)
    return input_at(path.system, path.schedule, path.T, part, coefficients)


def _state(path: QuadraticPath, t: Float[Array, ""], smooth: bool = True) -> Array:
    return state_at(path.system, path.schedule, path.T, *_descend(path, t, smooth))


def _input_energy(path: QuadraticPath) -> Float[Array, " m"]:
    """Descend with a factor of the sum of zz* over the motions z of a level's intervals."""
    rungs, motion, _ = _whole_motion(path, smooth=False)
    step, size = _without_idle_inputs(path), len(motion)

    def spent(motions: Array) -> Array:
        return squared_norm(_coefficients(path, step, motions), axis=0).sum(axis=1)

    def level(state: tuple[Array, Array], row: tuple[Array, Level]) -> tuple[Any, None]:
        (motions, energies), (doubles, level) = state, row
        earlier = doubling.earlier_interval(path.system, doubles, level.later, rungs.first)
        early, late = split(level, earlier, motions)
        if path.system.discrete:
            energies += zeros_unless(~doubles, spent(early))
        both = jnp.hstack([zeros_unless(doubles, early), late])
        return (adjoint(triangle(adjoint(both))), energies), None

    top = jnp.pad(motion[:, None], ((0, 0), (0, size - 1)))
    start = top, jnp.zeros(path.system._inputs, path.T.dtype)
    rows = path.schedule.doubles, rungs.levels
    (motions, energies), _ = repeat(level, start, rows, path.schedule.count, reverse=True)
    return energies + spent(motions)


def _without_idle_inputs(path: QuadraticPath) -> Step:
    """A whitened input that drives nothing is exactly zero, not rounding noise."""
    step = path.rungs.step
    return step._replace(whitener=step.whitener * (path.system.B @ step.whitener != 0).any(axis=0))
