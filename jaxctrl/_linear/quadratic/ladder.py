"""Doubling an interval with a state cost, in square-root form.

When two intervals are joined, the later one's cost ‖Fx‖² falls on the earlier one's c. A QR
factorisation completes the square: c = Kx + Md, and the cost of both is x*Hx + ‖d‖² + ‖c_later‖².
Then d and c_later are packed into one vector, as they are without a state cost.

E and L are the response to the inputs that the rounded K, M and Q stand for, compensated.
They stay bounded where the cost holds the state, so no horizon is too long for them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from jaxctrl._linalg import compensated, factorisations
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.norms import adjoint
from jaxctrl._linear.doubling import Packing, earlier_interval, pack, repack
from jaxctrl._linear.quadratic.gauges import Gauges, first_gauges, join_gauges
from jaxctrl._linear.quadratic.step import (
    Interval,
    Model,
    Step,
    exact_step,
    smooth_step,
    with_feedback,
)
from jaxctrl._linear.quadratic.weights import anchored, rewhiten
from jaxctrl._tracing.derivatives import variation
from jaxctrl._tracing.loops import repeat, zeros_unless
from jaxctrl._tracing.orders import differentiable_up_to

_THRICE = (
    "A plan with a cost can be differentiated three times in the system, the cost and T; use "
    "finite differences beyond that."
)


class Level(NamedTuple):
    """How an interval splits: (d, c_later) = Qc + R*λ, and c_earlier = Kx + Md."""

    later: Interval
    K: Inexact[Array, "N N"]
    M: Inexact[Array, "N N"]
    packing: Packing


class Rungs(NamedTuple):
    """What it takes to go back down: the step, its interval, the stacked levels, and the whole."""

    step: Step
    first: Interval
    levels: Level
    whole: Interval


class Top(NamedTuple):
    """The whole horizon with E and L compensated and F for H, and whether it is finite."""

    whole: Interval
    gauges: Gauges
    finite: Bool[Array, ""]


def climb(model: Model) -> tuple[Model, Rungs, Top]:
    """Double one step up to the horizon. If that overflows, all is zero and there are no levels."""
    step, interval, open_loop = exact_step(model)
    first = interval, first_gauges(model, step, open_loop)

    def level(state: tuple[Interval, Gauges], doubles: Array) -> tuple[Any, Level]:
        later, gauges = state
        earlier, earlier_gauges = earlier_interval(model.system, doubles, state, first)
        joined, level = _join(earlier, later)
        halves = splitting(level, _rounded(earlier))
        return (joined, join_gauges(earlier_gauges, gauges, *halves)), level

    schedule = model.schedule
    top, levels = repeat(level, first, schedule.doubles, schedule.count)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(top)]).all()
    schedule = eqx.tree_at(lambda s: s.count, schedule, zeros_unless(finite, schedule.count))
    (whole, gauges), step, interval = zeros_unless(finite, (top, step, interval))
    rungs = Rungs(step, _rounded(interval), levels, _rounded(whole))
    return model._replace(schedule=schedule), rungs, Top(whole, gauges, finite)


def vary(model: Model, rungs: Rungs) -> Rungs:
    """The same rungs with their derivatives, by products alone: every factorisation is frozen.

    The rest S of an interval is of second order in a change, so (I + SH)⁻¹ = I - SH to third.
    """
    model = differentiable_up_to(3, model, _THRICE)

    def with_values(known: Interval, varied: Interval) -> Interval:
        return anchored(known, varied._replace(S=None))._replace(S=varied.S)

    step, first = smooth_step(model, rungs.step)
    first = with_values(rungs.first, first)

    def level(varied: Interval, row: tuple[Array, Level]) -> tuple[Interval, Level]:
        doubles, (known, K, M, packing) = row
        later = with_values(known, varied)
        E1, L1, H1, S1 = earlier_interval(model.system, doubles, later, first)
        E2, H2 = (matrix - matrix @ S1 @ later.H for matrix in (later.E, later.H))
        pull = adjoint(L1) @ H2
        M = rewhiten(M, pull @ L1)
        K = K - M @ (adjoint(M) @ variation(pull @ (E1 + L1 @ K)))
        middle = E1 + L1 @ K
        L, packing = repack(variation(jnp.hstack([E2 @ L1 @ M, later.L])), packing)
        H = H1 + adjoint(K) @ K + adjoint(middle) @ H2 @ middle
        S = E2 @ S1 @ adjoint(later.E) + later.S + packing.R @ adjoint(packing.R)
        return Interval(E2 @ middle, L, H, S), Level(later, K, M, packing)

    rows = model.schedule.doubles, rungs.levels
    whole, levels = repeat(level, first, rows, model.schedule.count, differentiable=True)
    return Rungs(step, first, levels, with_values(rungs.whole, whole))


def split(level: Level, earlier: Interval, motion: Array) -> tuple[Array, Array]:
    """The motions over both parts of an interval, from that over the whole.

    A motion stacks the first state x, the coordinates c and the last costate λ. It may have
    several columns.
    """
    later, K, M, (Q, R) = level
    x, c, costate = jnp.split(motion, 3)
    d, late_c = jnp.split(Q @ c + adjoint(R) @ costate, 2)
    early_c = K @ x + M @ d
    middle = earlier.E @ x + earlier.L @ early_c
    early_costate = adjoint(later.E) @ costate - later.H @ middle
    if earlier.S is not None:
        early_costate -= later.H @ (earlier.S @ early_costate)
        middle += earlier.S @ early_costate
    return jnp.concatenate([x, early_c, early_costate]), jnp.concatenate([middle, late_c, costate])


def splitting(level: Level, earlier: Interval) -> tuple[Array, Array]:
    """`split` as two matrices."""
    return split(level, earlier, jnp.eye(3 * len(level.K), dtype=level.K.dtype))


def _join(earlier: Interval, later: Interval) -> tuple[Interval, Level]:
    N, F = len(later.H), later.H
    identity, zero = jnp.eye(N, dtype=F.dtype), jnp.zeros_like(F)
    rows = [[F @ earlier.L.high, F @ earlier.E.high], [identity, zero], [zero, earlier.H]]
    basis, triangle = factorisations.qr(jnp.block(rows))
    # The rows of the identity make this block of the orthogonal factor the triangle's inverse.
    M = basis[N : 2 * N, :N]
    K = -M @ triangle[:N, N:]
    forced = compensated.graded_product(
        later.E, compensated.graded_product(earlier.L, Compensated.of(M))
    )
    L, packing = pack(compensated.hstack([forced, later.L]))
    E = later.E @ with_feedback(earlier.E, earlier.L, K)
    carried = later.E.high @ earlier.S @ adjoint(later.E.high)
    S = carried + later.S + packing.R @ adjoint(packing.R)
    return Interval(E, L, triangle[N:, N:], S), Level(_rounded(later), K, M, packing)


def _rounded(exact: Interval) -> Interval:
    return Interval(exact.E.high, exact.L.high, adjoint(exact.H) @ exact.H)
