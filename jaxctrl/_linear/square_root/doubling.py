"""From one step up to the horizon, and back down to the steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._linear.problem import Model
from jaxctrl._linear.schedule import earlier_interval
from jaxctrl._linear.square_root.levels import Level, join, rejoin, rounded, split
from jaxctrl._linear.square_root.open_loop import OpenLoop, first_open_loop, join_open_loops
from jaxctrl._linear.square_root.plant import Plant, prepare
from jaxctrl._linear.square_root.step import Interval, Motion, Step, exact_step, smooth_step
from jaxctrl._tracing.derivatives import anchored
from jaxctrl._tracing.loops import repeat, select, zeros_unless
from jaxctrl._tracing.orders import differentiable_up_to

_THRICE = (
    "A plan with a cost can be differentiated three times in the system, the cost and T; use "
    "finite differences beyond that."
)


class Doubled(NamedTuple):
    """What it takes to go back down: the step, its interval, the stacked levels, and the whole."""

    plant: Plant
    step: Step
    first: Interval
    levels: Level | None
    whole: Interval


class Top(NamedTuple):
    """The whole horizon as `join` gives it. If it is not finite, it is zero with no levels."""

    whole: Interval
    open_loop: OpenLoop
    finite: Bool[Array, ""]
    # The size of the free response, which is infinite then, and the levels that were planned.
    growth: Float[Array, ""]
    levels: Int[Array, ""]


def double(model: Model, *, endless: bool, keep_levels: bool) -> tuple[Doubled, Top]:
    """Neither result has a derivative."""
    model = lax.stop_gradient(model)
    plant, A, B = prepare(model, endless=endless)
    step, interval, Phi, G = exact_step(model, plant, A, B)
    first = interval, first_open_loop(model, plant, step, Phi, G, interval.L.high)

    def level(state: tuple[Interval, OpenLoop], doubles: Array) -> tuple[Any, Level | None]:
        earlier, earlier_loop = earlier_interval(model.system.discrete, doubles, state, first)
        joined, level = join(earlier, state[0])
        open_loop = join_open_loops(earlier_loop, state[1], level, rounded(earlier))
        return (joined, open_loop), level if keep_levels else None

    schedule = plant.schedule
    top, levels = repeat(level, first, schedule.doubles, schedule.levels)
    finite, starts = _is_finite(top), _is_finite(interval.E.high) & _is_finite(interval.L.high)
    (whole, open_loop), count = zeros_unless(finite, (top, schedule.levels))
    step, interval = zeros_unless(starts if step.K is None else finite, (step, rounded(interval)))
    growth = jnp.where(finite, abs(open_loop.growth).max(), jnp.inf)
    top = Top(whole, open_loop, finite, growth, schedule.levels)
    plant = plant._replace(schedule=schedule._replace(levels=count))
    return Doubled(plant, step, interval, levels, rounded(whole)), top


def vary(model: Model, doubled: Doubled) -> Doubled:
    """The same values with their derivatives in the model. Every factorisation is frozen."""
    if model.weights is not None:
        model = differentiable_up_to(3, model, _THRICE)

    def with_values(known: Interval, varied: Interval) -> Interval:
        return anchored(known, varied._replace(S=None))._replace(S=varied.S)

    plant = doubled.plant.varied(model)
    step, first = smooth_step(model, plant, doubled.step)
    first = with_values(doubled.first, first)

    def level(varied: Interval, row: tuple[Array, Level]) -> tuple[Interval, Level]:
        later = with_values(row[1].later, varied)
        return rejoin(earlier_interval(model.system.discrete, row[0], later, first), later, row[1])

    rows = plant.schedule.doubles, doubled.levels
    whole, levels = repeat(level, first, rows, plant.schedule.levels, differentiable=True)
    return Doubled(plant, step, first, levels, with_values(doubled.whole, whole))


def step_at(
    model: Model, doubled: Doubled, motion: Motion, t: Float[Array, ""], *, smooth: bool
) -> tuple[Float[Array, ""], Motion]:
    """The part of its step that has passed at t, and the motion over that step."""
    schedule, h = doubled.plant.schedule, doubled.plant.step(model)

    def level(place: tuple[Array, Motion, Array], row: tuple[Array, Array, Level]) -> Any:
        (offset, motion, arrived), (span, doubles, level) = place, row
        early, late = _halves(model, doubled, doubles, level, motion)
        # The offset is below twice this length, so the subtraction is exact.
        length = h * jnp.where(doubles, span, 1)
        part = select(offset < length, (offset, early, ~doubles), (offset - length, late, arrived))
        return select(arrived, place, part), None

    top, rows = (t, motion, jnp.array(False)), (schedule.spans, schedule.doubles, doubled.levels)
    place, _ = repeat(level, top, rows, schedule.levels, reverse=True, differentiable=smooth)
    return place[0] / h, place[1]


def sample_states(model: Model, doubled: Doubled, motion: Motion) -> Inexact[Array, "N samples"]:
    """States of one motion, some in its middle and some ever nearer to each end.

    Four descents each go to the earlier or the later half by a pattern of their own. Levels that
    are not used give zero.
    """
    schedule = doubled.plant.schedule

    def level(state: tuple[Motion, Array], row: tuple[Array, Level]) -> tuple[Any, Array]:
        (motion, goes_early), (doubles, level) = state, row
        early, late = _halves(model, doubled, doubles, level, motion)
        turns = np.array([False, False, True, True]) & doubles
        return (select(goes_early & doubles, early, late), goes_early ^ turns), late.x

    start = Motion(*(jnp.tile(part, 4) for part in motion)), jnp.array([True, False, True, False])
    rows = schedule.doubles, doubled.levels
    states = repeat(level, start, rows, schedule.levels, reverse=True)[1]
    return states.swapaxes(0, 1).reshape(len(motion.x), -1)


def sum_over_steps(
    model: Model,
    doubled: Doubled,
    top: Array,
    divide: Callable[[Array, Callable[[Array], Any], Level], tuple[Array, Array]],
    add: Callable[[Array, Array], Array] = jnp.add,
    *,
    smooth: bool = False,
) -> Array:
    """A sum of products of the motions (x, c, λ) over all the steps, at the cost of one descent.

    `divide` takes the sum over the intervals of a level to those over their early and late parts.
    It gets a function that does so for stacked motions, and the level.
    """
    schedule, discrete = doubled.plant.schedule, model.system.discrete

    def level(state: tuple[Array, Array], row: tuple[Array, Level]) -> tuple[Any, None]:
        (intervals, steps), (doubles, level) = state, row

        def halves(motions: Array) -> list[Array]:
            parts = _halves(model, doubled, doubles, level, Motion(*jnp.split(motions, 3)))
            return [jnp.vstack(part) for part in parts]

        early, late = divide(intervals, halves, level)
        if discrete:
            early, steps = zeros_unless(doubles, early), add(steps, zeros_unless(~doubles, early))
        return (add(early, late), steps), None

    start, rows = (top, jnp.zeros_like(top)), (schedule.doubles, doubled.levels)
    sums, _ = repeat(level, start, rows, schedule.levels, reverse=True, differentiable=smooth)
    return add(*sums) if discrete else sums[0]


def _halves(
    model: Model, doubled: Doubled, doubles: Array, level: Level, motion: Motion
) -> tuple[Motion, Motion]:
    earlier = earlier_interval(model.system.discrete, doubles, level.later, doubled.first)
    return split(level, earlier, motion)


def _is_finite(tree: Any) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
