"""The problem that an iteration of the interior-point method works on, and its line search.

That is a barrier problem. During restoration, the equalities and the inequalities become a
quadratic penalty, and only the dynamics and the limits of a free horizon remain constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._optimal_control.riccati import Step
from jaxctrl._optimal_control.transcription import Point, Program, Values
from jaxctrl._tracing.arrays import epsilon

_Scalar = Float[Array, ""]
Gaps = Float[Array, "2 s+1 q K"]

_MOST_HALVINGS = 10
# A limit is eased by this many barrier parameters, so that a start or a target may lie on it.
_EASE = 0.1


class Measure(NamedTuple):
    """What the filter compares, and the parts of the objective."""

    violation: _Scalar
    objective: _Scalar
    cost: _Scalar
    penalty: _Scalar
    # The constraints' values times multipliers, which with the objective make the Lagrangian.
    work: _Scalar


class Merit(NamedTuple):
    """A barrier problem, or its penalised form."""

    weights: Gaps
    stage_weights: Float[np.ndarray, "s 1 1"]
    barrier: _Scalar
    restoring: Bool[Array, ""]
    eases: Gaps
    is_loose: Bool[Array, "q 1"]
    is_penalised: Bool[Array, "q 1"]

    @staticmethod
    def of(program: Program, barrier: _Scalar, restoring: Array, released: Array) -> "Merit":
        weights, is_loose = (
            jnp.where(program.applies(), program.row_weights, 0),
            ~program.is_strict()[:, None],
        )
        is_penalised = restoring & (jnp.arange(len(is_loose)) < len(program.sizes.rows))[:, None]
        eases = released + is_loose * _EASE * barrier
        return Merit(
            weights, program.stage_weights(), barrier, restoring, eases, is_loose, is_penalised
        )

    def gaps(self, values: Values) -> Gaps:
        return values.gaps + self.eases

    def best_slacks(self, values: Values, slacks: Gaps) -> Gaps:
        """The slack of a penalised row minimises (gap - s)²/2 - barrier·log s."""
        gaps = self.gaps(values)
        larger = (abs(gaps) + jnp.sqrt(gaps * gaps + 4 * self.barrier)) / 2
        best = jnp.where(gaps > 0, larger, self.barrier / larger)
        return jnp.where(self.is_penalised, best, slacks)

    def off(self, values: Values, slacks: Gaps) -> Gaps:
        """By how much the slacks differ from the gaps. For a far limit, that is mostly rounding."""
        return (self.gaps(values) - slacks) / jnp.maximum(slacks / 64, 1)

    def measure(self, values: Values, slacks: Gaps, point: Point) -> Measure:
        """Of `point`, only the multipliers are read."""
        slacks = self.best_slacks(values, slacks)
        off, ends = self.off(values, slacks), values.ends
        violation = abs(values.defects).sum() / len(values.defects)
        violation += (self.weights * ~self.is_penalised * abs(off)).sum() + ~self.restoring * abs(
            ends
        ).sum()
        squares = (
            self.weights * self.is_penalised * off * off
        ).sum() + self.restoring * ends @ ends
        barrier = self.barrier * (self.weights * jnp.log(slacks)).sum()
        work = (self.stage_weights * point.costates * values.defects).sum()
        work += ~self.restoring * (
            point.multipliers @ ends - (self.weights * point.duals * off).sum()
        )
        return Measure(
            violation, values.cost + squares / 2 - barrier, values.cost, squares / 2, work
        )

    def slope(self, values: Values, slacks: Gaps, step: Step, change: Gaps) -> _Scalar:
        """Of the objective apart from the cost, along a step in which the slacks `change`."""
        penalised = self.off(values, slacks) * both_sides(step.rows)
        terms = jnp.where(self.is_penalised, penalised, -self.barrier * change / slacks)
        return (self.weights * terms).sum() + self.restoring * values.ends @ step.ends


class Line(NamedTuple):
    """The end of a line search."""

    length: _Scalar
    halvings: Int[Array, ""]
    there: Measure
    is_accepted: Bool[Array, ""]
    # Whether Armijo's rule decided, so that the filter needs no new entry.
    is_descent: Bool[Array, ""]
    met_nan: Bool[Array, ""]


def line_search(
    measure: Callable[[_Scalar], Measure],
    here: Measure,
    slope: _Scalar,
    longest: _Scalar,
    corners: Float[Array, "2 entries"],
    active: Bool[Array, ""],
) -> Line:
    """Halve the step until the filter of `corners` accepts it, or Armijo's rule does."""
    eps, violation, objective = epsilon(slope.dtype), here.violation, here.objective
    noise = eps**0.8 * (abs(here.cost) + here.penalty + abs(objective) + eps**0.2)

    def attempt(line: Line) -> Line:
        there = measure(length := line.length / 2)
        is_descent = (
            (violation < 1e-4) & (slope < 0) & (length * abs(slope) ** 2.3 > violation**1.1)
        )
        improves = jnp.where(
            is_descent,
            there.objective <= objective + 1e-4 * length * slope + noise,
            (there.violation <= (1 - 1e-5) * violation)
            | (there.objective <= objective - 1e-5 * violation),
        )
        passes = ((there.violation < corners[0]) | (there.objective < corners[1])).all()
        passes &= there.violation < jnp.maximum(2 * violation, 1)
        is_rounding = (there.violation < eps**0.55) & (
            abs(there.objective - objective) < 1e3 * noise
        )
        # Near a minimum, a good step may raise both the violation and the objective (the Maratos
        # effect), but it lowers the Lagrangian.
        gain, promised = objective + here.work - there.objective - there.work, here.work - slope
        is_near = (there.violation < 1e-4) & (promised > 0) & (gain > length * promised / 4)
        is_finite = jnp.isfinite(there.violation + there.objective)
        is_accepted = is_finite & ((improves & passes) | is_near | is_rounding)
        met_nan = line.met_nan | (~is_finite & jnp.isfinite(slope))
        return Line(length, line.halvings + 1, there, is_accepted, is_descent, met_nan)

    first = Line(2 * longest, jnp.int32(-1), here, ~active, jnp.array(False), jnp.array(False))
    return lax.while_loop(
        lambda line: ~line.is_accepted & (line.halvings < _MOST_HALVINGS), attempt, first
    )


def both_sides(change: Float[Array, "s+1 q K"]) -> Gaps:
    """What a change of the rows does to their gaps."""
    return jnp.stack([change, -change])
