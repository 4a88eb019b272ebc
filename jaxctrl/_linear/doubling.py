"""The factor of the Gramian, by repeated doubling (Stillfjord and Tronarp, arXiv:2310.13462).

Over an interval the state moves from x to Ex + Lc, where c holds the useful part of the input
in an orthonormal basis. Two intervals in a row respond to their two vectors c through the wide
matrix [E L_earlier, L]. Its QR factorisation gives a Q with orthonormal columns that packs both
vectors into one:

    [E L_earlier, L] = L'Q* + R,    RQ = 0.

Q is only a choice of basis. Whatever it is, the Gramian is exactly LL* + S, where S gathers the
rests R. This is used twice.

- E and L are carried in compensated arithmetic, so they describe the very inputs that the rounded Q
  stand for, and a miss can be measured. R is then the rounding of the QR factorisation.
- A QR factorisation has no derivative where it loses rank. `vary` freezes Q instead, and lets
  L and R follow the system through products alone.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import compensated, factorisations
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.factorisations import at_least_square
from jaxctrl._linalg.norms import adjoint
from jaxctrl._linear.schedule import Schedule, make_schedule
from jaxctrl._linear.step import exact_step_matrices, step_propagator, step_response
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.derivatives import variation
from jaxctrl._tracing.loops import repeat, select, zeros_unless


class Interval(NamedTuple):
    """The response over an interval. E and L may be compensated. S is None where it is not kept."""

    E: Any
    L: Any
    S: Any = None


class Packing(NamedTuple):
    """The Q and R of a wide matrix."""

    Q: Inexact[Array, "wide N"]
    R: Inexact[Array, "N wide"]


class Levels(NamedTuple):
    """What it takes to go back down: the step's packing, and each level's stacked."""

    step: Packing
    later: Interval
    packings: Packing


class Ladder(eqx.Module):
    """The whole horizon of a system, and the levels that built it. It has no derivative."""

    schedule: Schedule
    whole: Interval
    # E - I and L in ordinary precision. Their distance from `whole` shows how much one rounding
    # of the model matters. Leaving out I keeps the digits of slow modes beside fast ones.
    rough: Interval
    levels: Levels | None
    # Whether nothing overflowed. Otherwise the ladder has no levels and is zero at the top.
    finite: Bool[Array, ""]


def climb(
    system: TimeInvariantSystem, T: Float[Array, ""], *, endless: bool, keep_levels: bool
) -> Ladder:
    """Double one step up to the horizon T."""
    system, T = lax.stop_gradient((system, T))
    schedule = make_schedule(system, T, endless=endless)
    E, G = exact_step_matrices(system, schedule, T)
    L, packing = pack(G.map(at_least_square))
    rough = Interval((E.high - jnp.eye(len(E.high), dtype=E.high.dtype)) + E.low, L.high)
    first = Interval(E, L, packing.R @ adjoint(packing.R)), rough

    def level(state: tuple[Interval, Interval], doubles: Array) -> tuple[Any, Any]:
        later, rough = state
        earlier, rough_earlier = earlier_interval(system, doubles, state, first)
        L, packing = pack(
            compensated.hstack([compensated.graded_product(later.E, earlier.L), later.L])
        )
        joined = Interval(later.E @ earlier.E, L, _gather(later.E.high, earlier, later, packing.R))
        wide = jnp.hstack([rough.E @ rough_earlier.L + rough_earlier.L, rough.L])
        rough = Interval(rough.E @ rough_earlier.E + rough_earlier.E + rough.E, wide @ packing.Q)
        kept = Interval(later.E.high, later.L.high), packing
        return (joined, rough), kept if keep_levels else None

    top, kept = repeat(level, first, schedule.doubles, schedule.count)
    finite = jnp.isfinite(jnp.stack(jax.tree.leaves(top))).all()
    schedule = eqx.tree_at(lambda s: s.count, schedule, zeros_unless(finite, schedule.count))
    (whole, rough), packing = zeros_unless(finite, (top, packing))
    return Ladder(schedule, whole, rough, Levels(packing, *kept) if kept else None, finite)


def vary(
    system: TimeInvariantSystem, T: Float[Array, ""], ladder: Ladder
) -> tuple[Interval, Levels]:
    """The whole horizon and the levels of a ladder, with their derivatives in the system and T.

    The values are the ladder's own: of E and L, only zeros that carry derivatives are computed.
    """
    assert ladder.levels is not None
    levels, count = ladder.levels, ladder.schedule.count
    E, G = (part(system, ladder.schedule, T) for part in (step_propagator, step_response))
    L, step = repack(variation(at_least_square(G)), levels.step)
    first = first_interval(levels, count), Interval(variation(E), L, step.R @ adjoint(step.R))

    def level(change: Interval, row: tuple[Array, Interval, Packing]) -> tuple[Any, Any]:
        doubles, later, packing = row
        earlier, earlier_change = earlier_interval(system, doubles, (later, change), first)
        E = later.E + change.E
        wide = jnp.hstack([E @ earlier_change.L + change.E @ earlier.L, change.L])
        L, packing = repack(wide, packing)
        S = _gather(E, earlier_change, change, packing.R)
        kept = Interval(E, later.L + change.L, change.S), packing
        return Interval(E @ earlier_change.E + change.E @ earlier.E, L, S), kept

    rows = ladder.schedule.doubles, levels.later, levels.packings
    top, kept = repeat(level, first[1], rows, count, differentiable=True)
    whole = Interval(ladder.whole.E.high + top.E, ladder.whole.L.high + top.L, top.S)
    return whole, Levels(step, *kept)


def first_interval(levels: Levels, count: Array) -> Interval:
    """One step, which is the later interval of the lowest level. Zero if there are no levels."""
    return zeros_unless(count > 0, jax.tree.map(lambda rows: rows[0], levels.later))


def earlier_interval(
    system: TimeInvariantSystem, doubles: Bool[Array, ""], later: Any, step: Any
) -> Any:
    """A copy of the later interval, or one step."""
    return select(doubles, later, step) if system.discrete else later


def _gather(E: Array, earlier: Interval, later: Interval, R: Array) -> Array:
    return E @ earlier.S @ adjoint(E) + later.S + R @ adjoint(R)


def pack(wide: Compensated) -> tuple[Compensated, Packing]:
    """The square L of a wide matrix, and the packing that gives it."""
    Q = factorisations.qr(adjoint(wide.high))[0]
    L = wide @ Q
    kept = L @ adjoint(Q)
    # Q is orthonormal only to rounding, which is the size of R, so project once more.
    _, R = _project((wide.high - kept.high) + (wide.low - kept.low), Q)
    return L, Packing(Q, R)


def repack(change: Array, packing: Packing) -> tuple[Array, Packing]:
    """The change in L, and the packing with the changed R, when the wide matrix changes."""
    L, R = _project(change, packing.Q)
    return L, Packing(packing.Q, packing.R + R)


def _project(wide: Array, Q: Array) -> tuple[Array, Array]:
    packed = wide @ Q
    return packed, wide - packed @ adjoint(Q)
