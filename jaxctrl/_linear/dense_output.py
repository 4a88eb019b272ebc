"""The input and the state of a linear plan at any time, by descending the ladder.

At each level an interval's vector c is unpacked into those of its two parts, Qc + R*λ, and the
part that holds the time is kept. Q is orthonormal, so the input keeps its digits, where the
textbook formula B*Φ(T - t)*λ would lose half of them to the size of the costate λ. The small
term R*λ undoes the rounding in Q. Without it the input would still land, but with jumps between
steps that mislead a quadrature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.norms import adjoint
from jaxctrl._linear.doubling import (
    Interval,
    Ladder,
    Packing,
    earlier_interval,
    first_interval,
    vary,
)
from jaxctrl._linear.least_norm import Solution, vary_solution
from jaxctrl._linear.polynomials import polynomial_count
from jaxctrl._linear.step import input_at, state_at
from jaxctrl._plans.goal import Goal
from jaxctrl._plans.plan import Path
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.loops import repeat, select


class LinearPath(Path):
    """The least-energy motion of a time-invariant linear system."""

    system: TimeInvariantSystem  # pyright: ignore[reportIncompatibleVariableOverride]
    ladder: Ladder
    solution: Solution

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        return with_derivatives_of(_input(*lax.stop_gradient((self, t)), False), _input, self, t)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        return with_derivatives_of(_state(*lax.stop_gradient((self, t)), False), _state, self, t)

    def input_energy(self) -> Float[Array, " m"]:
        return with_derivatives_of(_input_energy(self), _smooth_input_energy, self)

    def goal(self) -> Goal:
        return Goal.of(self.task, self.ladder.schedule.scaling)


def smooth_energy(path: LinearPath) -> Float[Array, ""]:
    whole, _ = vary(path.system, path.T, path.ladder)
    return vary_solution(path.solution, whole, path.goal())[0]


class _Place(NamedTuple):
    """An interval that holds the time: how far into it that is, and the motion over it."""

    offset: Float[Array, ""]
    c: Inexact[Array, " N"]
    # The costate at its end, and the state at its start if that is wanted.
    costate: Inexact[Array, " N"]
    x: Any
    # Whether it is one step already, which happens early only in discrete time.
    arrived: Bool[Array, ""]


def _descend(
    path: LinearPath, t: Float[Array, ""], *, with_state: bool, smooth: bool
) -> tuple[Float[Array, ""], Inexact[Array, "q m"], Any]:
    """The part of its step that has passed at t, that step's input, and its first state."""
    system, schedule, goal = path.system, path.ladder.schedule, path.goal()
    if smooth:
        whole, levels = vary(system, path.T, path.ladder)
        _, c, costate = vary_solution(path.solution, whole, goal)
    else:
        levels, c, costate = path.ladder.levels, path.solution.c, path.solution.costate(goal)
    assert levels is not None
    h, first = schedule.step(path.T), first_interval(levels, schedule.count)

    def level(place: _Place, row: tuple[Array, Array, Interval, Packing]) -> tuple[_Place, None]:
        span, doubles, later, packing = row
        early_c, late_c = jnp.split(_unpack(packing, place), 2)
        early = _Place(place.offset, early_c, adjoint(later.E) @ place.costate, place.x, ~doubles)
        earlier = earlier_interval(system, doubles, later, first)
        middle = _end_state(earlier, early) if with_state else None
        # The offset is below twice this length, so the subtraction is exact.
        length = h * jnp.where(doubles, span, 1)
        late = place._replace(offset=place.offset - length, c=late_c, x=middle)
        return select(place.arrived, place, select(place.offset < length, early, late)), None

    top = _Place(t, c, costate, goal.x0 if with_state else None, jnp.array(False))
    rows = schedule.spans, schedule.doubles, levels.later, levels.packings
    place, _ = repeat(level, top, rows, schedule.count, reverse=True, differentiable=smooth)
    coefficients = _by_input(path, _unpack(levels.step, place))
    if not smooth:
        coefficients = _without_idle_inputs(path, coefficients)
    return place.offset / h, coefficients, place.x


def _unpack(packing: Packing, place: _Place) -> Array:
    return packing.Q @ place.c + adjoint(packing.R) @ place.costate


def _end_state(interval: Interval, place: _Place) -> Array:
    x = interval.E @ place.x + interval.L @ place.c
    return x if interval.S is None else x + interval.S @ place.costate


def _input(path: LinearPath, t: Float[Array, ""], smooth: bool = True) -> Array:
    part, coefficients, _ = _descend(path, t, with_state=False, smooth=smooth)
    return input_at(path.system, path.ladder.schedule, path.T, part, coefficients)


def _state(path: LinearPath, t: Float[Array, ""], smooth: bool = True) -> Array:
    place = _descend(path, t, with_state=True, smooth=smooth)
    return state_at(path.system, path.ladder.schedule, path.T, *place)


def _input_energy(path: LinearPath) -> Float[Array, " m"]:
    """Descend with the sum of cc* over all the intervals of a level, not with each c."""
    path = lax.stop_gradient(path)
    ladder, c = path.ladder, path.solution.c
    assert ladder.levels is not None

    def level(sums: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
        (intervals, steps), (doubles, Q) = sums, row
        early, late = (half @ intervals @ adjoint(half) for half in jnp.split(Q, 2))
        return select(doubles, (late + early, steps), (late, steps + early)), None

    outer = jnp.outer(c, c.conj())
    rows = ladder.schedule.doubles, ladder.levels.packings.Q
    sums, _ = repeat(
        level, (outer, jnp.zeros_like(outer)), rows, ladder.schedule.count, reverse=True
    )
    Q = ladder.levels.step.Q
    energies = ((Q @ (sums[0] + sums[1])) * Q.conj()).real.sum(axis=1)
    return _without_idle_inputs(path, jnp.maximum(_by_input(path, energies).sum(axis=0), 0))


def _smooth_input_energy(path: LinearPath) -> Float[Array, " m"]:
    """Strengthening one input by a small part δ saves 2δ times the energy that it spends."""

    def energy(gains: Array) -> Array:
        system = path.system._with_inputs(path.system.B * gains)
        return smooth_energy(LinearPath(system, path.task, path.T, path.ladder, path.solution))

    return -jax.grad(energy)(jnp.ones(path.system._inputs, path.T.dtype)) / 2


def _by_input(path: LinearPath, packed: Array) -> Array:
    """One step's numbers, a row for each polynomial and a column for each input."""
    rows = 1 if path.system.discrete else polynomial_count(packed.dtype)
    return packed[: rows * path.system._inputs].reshape(rows, -1)


def _without_idle_inputs(path: LinearPath, values: Array) -> Array:
    """An input that drives nothing is exactly zero, not rounding noise."""
    return jnp.where((path.system.B != 0).any(axis=0), values, 0)
