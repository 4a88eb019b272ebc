"""A problem on one mesh as a nonlinear program, in units in which everything has size 1.

The Lagrangian is  J + Σ bλ·(hf - Dx) + ν·c - Σ wy·gap,  with the rule's weights b and slopes D,
the equalities c of the target and the waypoints, and the gaps between each inequality's Bernstein
coefficients and its limits. A free horizon is one more state, which is constant and starts free.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._optimal_control.problem import (
    Motion,
    Problem,
    inputs_on_points,
    times_at,
    with_left_ends,
)
from jaxctrl._optimal_control.riccati import Linearisation
from jaxctrl._optimal_control.stacks import everywhere, mix
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import select

# On one mesh, the part of a free horizon that can stretch does so by at most this factor.
MOST_STRETCH = 64


class Sizes(NamedTuple):
    """The typical sizes that are the units of a program."""

    states: Float[Array, " N"]
    inputs: Float[Array, " m"]
    rows: Float[Array, " q"]
    ends: Float[Array, " p"]
    cost: Float[Array, ""]


class Point(NamedTuple):
    """The unknowns of a program and its multipliers."""

    # Empty unless the horizon is free.
    stretch: Float[Array, " free"]
    states: Float[Array, "s n K"]
    inputs: Float[Array, "s m K"]
    costates: Float[Array, "s n K"]
    multipliers: Float[Array, " p"]
    # Of the lower and of the upper limits.
    duals: Float[Array, "2 s+1 q K"]


class Values(NamedTuple):
    """The functions of a program at one point."""

    cost: Float[Array, ""]
    defects: Float[Array, "s n K"]
    ends: Float[Array, " p"]
    gaps: Float[Array, "2 s+1 q K"]


class Program(NamedTuple):
    """A problem, a mesh and units."""

    problem: Problem
    edges: Float[Array, " K+1"]
    # How far each edge moves when the stretch grows by 1.
    moves: Float[Array, " K+1"]
    sizes: Sizes
    # The interval at whose end each waypoint lies, and then the last one.
    places: Array

    @staticmethod
    def of(problem: Problem, edges: Float[Array, " K+1"], sizes: Sizes) -> "Program":
        """Edges up to the last waypoint, or the last jump before the end, do not stretch."""
        known, events = lax.stop_gradient((edges, problem.events()))
        count = len(problem.waypoints)
        holds = (np.arange(len(events)) < count) | (events < known[-1] * (1 - 1e-3))
        moves = jnp.maximum(known - jnp.max(events, initial=0, where=holds), 0)
        places = jnp.argmin(abs(known[1:] - events[:count, None]), axis=1)
        return Program(problem, edges, moves, sizes, jnp.append(places, len(edges) - 2))

    @property
    def shares(self) -> Float[Array, " K"]:
        """Each interval's part of the horizon."""
        return lax.stop_gradient(jnp.diff(self.edges) / self.edges[-1])

    @property
    def row_weights(self) -> Float[Array, " K"]:
        return self.shares / len(self.problem.rule.points)

    def metric(self) -> Float[Array, "s+1 1 K"]:
        """The weights of the points in a mean square over the horizon."""
        return self.problem.rule.on_points(self.shares * self.stage_weights())

    def limits(self) -> Float[Array, "2 q"]:
        """Those of the problem's rows, and then of the stretch."""
        limits = jnp.stack(self.problem.limits())
        # A number such as 1e300 stands for no limit.
        is_open = (
            limits * np.array([[-1], [1]], limits.dtype)
            > self.sizes.rows / epsilon(limits.dtype) ** 1.25
        )
        limits = jnp.where(
            is_open,
            lax.stop_gradient(limits) * np.inf,
            jnp.where(is_open, 0, limits) / self.sizes.rows,
        )
        if (horizon := self.problem.specification.free_time) is None:
            return limits
        reach = jnp.clip(jnp.stack(horizon), 0, 2 * MOST_STRETCH * self.edges[-1])
        # A last waypoint at the longest horizon leaves nothing to stretch.
        length = self.moves[-1]
        stretch = 1 + (reach - self.edges[-1]) / jnp.where(length > 0, length, 1)
        stretch = jnp.where(length > 0, stretch, np.array([0.5, 1.5], length.dtype))
        return jnp.hstack([limits, jnp.clip(stretch, 1 / MOST_STRETCH, MOST_STRETCH)[:, None]])

    def is_strict(self) -> Bool[Array, " q"]:
        """Which rows every iterate keeps, since f may not be defined beyond them."""
        constraints, (low, high) = self.problem.specification.constraints, self.limits()
        index = np.arange(len(low))
        inputs = 0 if constraints is None else len(constraints.bounded_inputs)
        return ((index < inputs) | (index >= len(self.sizes.rows))) & (low < high)

    def applies(self) -> Bool[Array, "2 s+1 q K"]:
        """Which gaps count: those of finite limits, on intervals that are not empty."""
        problem = self.problem
        applies = jnp.isfinite(self.limits())[:, None, :, None] & (self.shares > 0)
        if not problem.rule.discrete:
            return jnp.repeat(applies, len(problem.rule.points), axis=1)
        # A step's end is the next one's start. At T no input acts, so rows that read it are out.
        unknown = jnp.full_like(self.sizes.inputs, jnp.nan)
        reads = jnp.isnan(problem.rows(problem.T, problem.task.start.ravel(), unknown))
        return jnp.concatenate(
            [applies, applies & ~reads[:, None] & (self.edges[1:] == self.edges[-1])], axis=1
        )

    def point(self, motion: Motion) -> Point:
        """A motion on this mesh."""
        sizes, free = self.sizes, int(self.problem.is_free)
        extend = functools.partial(jnp.pad, pad_width=((0, 0), (0, free), (0, 0)))
        return Point(
            jnp.ones(free, self.edges.dtype),
            extend(motion.states / sizes.states[:, None], constant_values=1),
            motion.inputs / sizes.inputs[:, None],
            extend(motion.costates * (sizes.states / sizes.cost)[:, None]),
            motion.multipliers * sizes.ends / sizes.cost,
            jax.vmap(extend)(motion.duals * self._dual_units()),
        )

    def motion(self, point: Point) -> Motion:
        sizes, N = self.sizes, self.problem.states
        return Motion(
            self.edges + (point.stretch - 1).sum() * self.moves,
            point.states[:, :N] * sizes.states[:, None],
            point.inputs * sizes.inputs[:, None],
            point.costates[:, :N] * (sizes.cost / sizes.states)[:, None],
            point.multipliers * sizes.cost / sizes.ends,
            point.duals[:, :, : len(sizes.rows)] / self._dual_units(),
        )

    def on_points(self, point: Point) -> Float[Array, "s+1 n+m K"]:
        first = jnp.append(self.problem.task.start.ravel() / self.sizes.states, point.stretch)
        inputs = inputs_on_points(self.problem.rule, point.inputs)
        return jnp.concatenate([with_left_ends(first, point.states), inputs], axis=1)

    def evaluate(self, point: Point) -> Values:
        rule, Z, clock = self.problem.rule, self.on_points(point), self._clock()
        nodes = everywhere(self._node)(Z[rule.evaluated], clock[rule.evaluated])
        ends = [function(x) for function, x in self._ends(point)]
        return self._values(Z, nodes, everywhere(self._rows)(Z, clock), ends)

    def gaps(self, point: Point) -> Float[Array, "2 s+1 q K"]:
        return self._gaps(everywhere(self._rows)(self.on_points(point), self._clock()))

    def lagrangian(self, point: Point) -> Float[Array, ""]:
        values, weights = self.evaluate(point), self.stage_weights()
        return (
            values.cost
            + (weights * point.costates * values.defects).sum()
            + point.multipliers @ values.ends
            - (self.row_weights * point.duals * values.gaps).sum()
        )

    def linearise(self, point: Point) -> tuple[Values, Linearisation]:
        """The values and their derivatives, and those of the Lagrangian, point by point."""
        rule, Z, clock = self.problem.rule, self.on_points(point), self._clock()
        n, weights = point.states.shape[1], self.stage_weights()
        factors = weights * jnp.pad(point.costates, ((0, 0), (0, 1), (0, 0)), constant_values=1)
        nodes, F, *second = everywhere(_expanded(self._node))(
            factors, Z[rule.evaluated], clock[rule.evaluated]
        )
        gradient, H = map(rule.on_points, second)
        slope = rule.on_points(weights * F[:, n])

        factors = mix(rule.hull().T, self.row_weights * (point.duals[1] - point.duals[0]))
        rows, J, *second = everywhere(_expanded(self._rows))(factors, Z, clock)
        gradient, H = gradient + second[0], H + second[1]
        gradient = gradient.at[:, :n].add(-mix(rule.slopes.T, point.costates * weights))

        ends, C, at, taken = [], [], [], 0
        for place, (function, x) in zip(self.places, self._ends(point), strict=True):
            count = jax.eval_shape(function, x).size - 1
            factors = jnp.append(point.multipliers[taken : taken + count], 1)
            value, first, *second = _expanded(function)(factors, x)
            here = (np.arange(len(self.shares)) == place).astype(Z.dtype)
            slope = slope.at[-1, :n].add(first[-1, :, None] * here)
            gradient = gradient.at[-1, :n].add(second[0][:, None] * here)
            H = H.at[-1, :n, :n].add(second[1][..., None] * here)
            ends, C, at = [*ends, value], [*C, first[:-1]], [*at, jnp.tile(here, (count, 1))]
            taken += count
        linear = Linearisation(F[:, :n], J, jnp.vstack(C), jnp.vstack(at), H, gradient, slope)
        return self._values(Z, nodes, rows, ends), linear

    def _dual_units(self) -> Float[Array, "q 1"]:
        return (self.sizes.rows * lax.stop_gradient(self.edges[-1]) / self.sizes.cost)[:, None]

    def stage_weights(self) -> np.ndarray:
        return self.problem.rule.weights.astype(self.edges.dtype)[:, None, None]

    def _clock(self) -> Float[Array, "s+1 4 K"]:
        """Each point's time and its interval's length, and how these change with the stretch."""
        rule = self.problem.rule
        times, moves = (times_at(rule, each, rule.points) for each in (self.edges, self.moves))
        parts = times, jnp.diff(self.edges), moves, jnp.diff(self.moves)
        return jnp.stack(jnp.broadcast_arrays(*parts), axis=1)

    def _unpack(self, z: Array, clock: Array) -> tuple[Array, Array, Array, Array]:
        N, free = self.problem.states, self.problem.is_free
        t, h = clock[:2] + (z[N] - 1) * clock[2:] if free else clock[:2]
        return t, h, z[:N] * self.sizes.states, z[N + free :] * self.sizes.inputs

    def _node(self, z: Float[Array, " n+m"], clock: Float[Array, " 4"]) -> Float[Array, " n+1"]:
        """The rates of the states and of the cost, per interval."""
        problem, (t, h, x, u) = self.problem, self._unpack(z, clock)
        kept = x
        if problem.rule.discrete:
            # The user's functions may have no derivative at the input of an empty step.
            x, u = select(h > 0, (x, u), lax.stop_gradient((x, u)))
        rate, cost = h * problem.system._rate(t, x, u), h * problem.running_cost(t, x, u)
        cost = cost / self.sizes.cost
        if problem.rule.discrete:
            rate, cost = (
                jnp.where(h > 0, rate, kept),
                jnp.where(h > 0, cost, (z[len(x) :] ** 2).sum()),
            )
        return jnp.append(jnp.pad(rate / self.sizes.states, (0, int(problem.is_free))), cost)

    def _rows(self, z: Float[Array, " n+m"], clock: Float[Array, " 4"]) -> Float[Array, " q"]:
        t, _, x, u = self._unpack(z, clock)
        stretch = z[len(x) : len(x) + self.problem.is_free]
        return jnp.append(self.problem.rows(t, x, u) / self.sizes.rows, stretch)

    def _ends(self, point: Point) -> list[tuple[Callable[[Array], Array], Array]]:
        """For each waypoint and the target: its equalities and then its cost, and its state."""
        problem, sizes, N = self.problem, self.sizes, self.problem.states
        goals = [*problem.waypoints, problem.task]
        units = jnp.split(
            sizes.ends, np.cumsum([goal.target.size for goal in goals[:-1]], dtype=int)
        )

        def function(goal: Any, unit: Array, z: Array) -> Array:
            x, T = z[:N] * sizes.states, self.edges[-1] + (z[N:] - 1).sum() * self.moves[-1]
            cost = problem.final_cost(T, x) / sizes.cost if goal is problem.task else 0
            return jnp.append((goal.reached(x) - goal.target.ravel()) / unit, cost)

        places = [*self.places[:-1], -1]
        return [
            (functools.partial(function, goal, unit), point.states[-1, :, place])
            for goal, unit, place in zip(goals, units, places, strict=True)
        ]

    def _gaps(self, rows: Float[Array, "s+1 q K"]) -> Float[Array, "2 s+1 q K"]:
        coefficients, limits = mix(self.problem.rule.hull(), rows), self.limits()
        low, high = jnp.where(jnp.isinf(limits), 0, limits)[..., None]
        return jnp.where(self.applies(), jnp.stack([coefficients - low, high - coefficients]), 1)

    def _values(self, Z: Array, nodes: Array, rows: Array, ends: list[Array]) -> Values:
        rule, X = self.problem.rule, Z[:, : nodes.shape[1] - 1]
        # Differences lose less to rounding than the states themselves.
        slopes = X[1:] if rule.discrete else mix(rule.slopes[:, 1:], X[1:] - X[0])
        cost = (self.stage_weights()[:, 0] * nodes[:, -1]).sum() + ends[-1][-1]
        equalities = jnp.concatenate([end[:-1] for end in ends])
        return Values(cost, nodes[:, :-1] - slopes, equalities, self._gaps(rows))


def _expanded(function: Callable[..., Array]) -> Callable[..., tuple[Array, ...]]:
    """A function's value and Jacobian, and the gradient and Hessian of factors·function."""

    def expand(factors: Array, z: Array, *rest: Array) -> tuple[Array, ...]:
        def first(z: Array) -> tuple[Any, Any]:
            value, pull_back = jax.vjp(lambda z: function(z, *rest), z)
            return (both := (value, *pull_back(factors))), both

        (jacobian, hessian), (value, gradient) = jax.jacfwd(first, has_aux=True)(z)
        # A function may be finite where its derivatives are not, as ‖x‖x is at rest.
        derivatives = jacobian, gradient, hessian
        return value, *(jnp.where(jnp.isfinite(each), each, 0) for each in derivatives)

    return expand
