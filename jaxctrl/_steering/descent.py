"""The input and the state of a linear plan at any time, by descending the ladder.

At each level Q unpacks an interval's vector c into those of its two parts, and the part that
holds the time is kept. Only orthogonal maps touch c, so the input keeps its digits. The textbook
formula B*Φ(T - t)*λ would lose half of them to the size of λ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.norms import adjoint
from jaxctrl._linalg.tracing import repeat, select, with_derivatives_of, zeros_unless
from jaxctrl._response.doubling import Interval, Ladder, Variation, earlier_interval, vary
from jaxctrl._response.polynomials import polynomial_count
from jaxctrl._response.step import balanced_dynamics, input_within_step, state_within_step
from jaxctrl._steering.least_norm import Goal, Solution, vary_solution
from jaxctrl._steering.plan import Path


class LinearPath(Path):
    """The least-energy motion of a time-invariant linear system."""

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
    whole, S, _, _ = vary(path.system, path.T, path.ladder)
    return vary_solution(path.solution, whole, S, path.goal())[0]


class _Place(NamedTuple):
    """An interval that holds the time: how far into it that is, and the motion over it."""

    offset: Float[Array, ""]
    c: Inexact[Array, " N"]
    # The state at its start and the costate at its end. None when they are not needed.
    x: Any
    costate: Any
    # Whether it is one step already, which happens early only in discrete time.
    arrived: Bool[Array, ""]


def _descend(
    path: LinearPath, t: Float[Array, ""], *, with_state: bool, smooth: bool
) -> tuple[Float[Array, ""], Inexact[Array, "q m"], Any]:
    """The part of its step that has passed at t, that step's input, and its first state."""
    system, ladder, schedule, goal = path.system, path.ladder, path.ladder.schedule, path.goal()
    h = schedule.step(path.T)
    c, costate, varied, left_out = path.solution.c, None, None, None
    if smooth:
        whole, S, varied, left_out = vary(system, path.T, ladder)
        _, c, costate = vary_solution(path.solution, whole, S, goal)
    assert ladder.levels is not None
    intervals, Qs = ladder.levels
    first = jax.tree.map(lambda rows: rows[0], (intervals, varied))
    first = zeros_unless(schedule.count > 0, first)

    def level(place: _Place, row: Any) -> tuple[_Place, None]:
        span, doubles, Q, later = row
        earlier = earlier_interval(system, doubles, later, first)
        early, late = _split(place, Q, earlier, later)
        # The offset is below twice this length, so the subtraction is exact.
        length = h * jnp.where(doubles, span, 1)
        early = early._replace(arrived=~doubles)
        late = late._replace(offset=place.offset - length)
        return select(place.arrived, place, select(place.offset < length, early, late)), None

    top = _Place(t, c, goal.x0 if with_state else None, costate, jnp.array(False))
    rows = schedule.spans, schedule.doubles, Qs, (intervals, varied)
    place, _ = repeat(level, top, rows, schedule.count, reverse=True, differentiable=smooth)
    packed = ladder.Q0 @ place.c
    if left_out is None:
        return place.offset / h, _without_idle_inputs(path, _by_input(path, packed)), place.x
    return place.offset / h, _by_input(path, packed + adjoint(left_out) @ place.costate), place.x


def _split(
    place: _Place,
    Q: Inexact[Array, "2N N"],
    earlier_parts: tuple[Interval, Variation | None],
    later_parts: tuple[Interval, Variation | None],
) -> tuple[_Place, _Place]:
    """The motion over the earlier and the later part of an interval."""
    (earlier, earlier_varied), (later, later_varied) = earlier_parts, later_parts
    both, costate = Q @ place.c, None
    if earlier_varied is not None and later_varied is not None:
        # The parts' vectors are [E L_earlier, L]*λ. Add what the frozen Q leaves out of them.
        shift = adjoint(later_varied.E) @ place.costate
        costate = adjoint(later.E) @ place.costate + shift
        change = jnp.concatenate(
            [
                adjoint(earlier_varied.L) @ costate + adjoint(earlier.L) @ shift,
                adjoint(later_varied.L) @ place.costate,
            ]
        )
        both += change - Q @ (adjoint(Q) @ change)
    early, late = jnp.split(both, 2)
    middle = None
    if place.x is not None:
        middle = earlier.E @ place.x + earlier.L @ early
        if earlier_varied is not None:
            E, L, S = earlier_varied
            middle += E @ place.x + L @ early + S @ costate
    return place._replace(c=early, costate=costate), place._replace(c=late, x=middle)


def _input(path: LinearPath, t: Float[Array, ""], smooth: bool = True) -> Array:
    part, coefficients, _ = _descend(path, t, with_state=False, smooth=smooth)
    if path.system.discrete:
        return jnp.where(part < 1, coefficients[0], 0)
    return input_within_step(coefficients, path.ladder.schedule.step(path.T), part)


def _state(path: LinearPath, t: Float[Array, ""], smooth: bool = True) -> Array:
    part, coefficients, x = _descend(path, t, with_state=True, smooth=smooth)
    schedule = path.ladder.schedule
    A, B = balanced_dynamics(path.system, schedule)
    if path.system.discrete:
        return schedule.scaling * jnp.where(part < 1, x, A @ x + B @ coefficients[0])
    return schedule.scaling * state_within_step(A, B, x, coefficients, schedule.step(path.T), part)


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
    rows = ladder.schedule.doubles, ladder.levels[1]
    sums, _ = repeat(
        level, (outer, jnp.zeros_like(outer)), rows, ladder.schedule.count, reverse=True
    )
    energies = ((ladder.Q0 @ (sums[0] + sums[1])) * ladder.Q0.conj()).real.sum(axis=1)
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
