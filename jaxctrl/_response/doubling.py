"""The factor of the Gramian, by repeated doubling (Stillfjord and Tronarp, arXiv:2310.13462).

Over an interval the state moves from x to Ex + Lc, where c holds the useful part of the input
in an orthonormal basis. So LL* is the Gramian. Two intervals in a row respond to their two
vectors c through [E L_earlier, L]. Its QR factorisation gives a matrix Q with orthonormal
columns that packs both vectors into one, and L' = [E L_earlier, L] Q.

E and L are carried in twofold precision, so L is the response to the very inputs that the stored
matrices Q describe, whatever their rounding. That is what lets a miss be measured.

A QR factorisation has no derivative where it loses rank. But Q is only a choice of basis: with
Q frozen, the Gramian of a nearby system is exactly LL* + S, where S gathers what the frozen
basis leaves out. `vary` computes that with products alone.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import twofold
from jaxctrl._linalg.norms import adjoint
from jaxctrl._linalg.tracing import repeat, select, variation, zeros_unless
from jaxctrl._linalg.twofold import Twofold
from jaxctrl._response.schedule import Schedule, make_schedule
from jaxctrl._response.step import exact_step_matrices, step_matrices
from jaxctrl._systems.base import System


class Interval(NamedTuple):
    """The propagator and the Gramian's factor over an interval, ordinary or twofold."""

    E: Any
    L: Any


class Variation(NamedTuple):
    """Zeros that carry the derivatives of E and L, and the remainder S of the Gramian."""

    E: Inexact[Array, "N N"]
    L: Inexact[Array, "N N"]
    S: Inexact[Array, "N N"]


class Ladder(eqx.Module):
    """The whole horizon of a system, and the levels that built it. It has no derivative."""

    schedule: Schedule
    # The first step's G is L Q₀*.
    Q0: Inexact[Array, "qm N"]
    # The later interval and the Q of each level, or None when they were not kept.
    levels: tuple[Interval, Inexact[Array, "depth 2N N"]] | None
    whole: Interval
    # The same in ordinary precision. Its distance from `whole` shows how rounding has grown.
    rough: Interval
    # Whether nothing overflowed. Otherwise the ladder is empty, and all zeros at the top.
    finite: Bool[Array, ""]


def climb(system: System, T: Float[Array, ""], *, endless: bool, keep_levels: bool) -> Ladder:
    """Double one step up to the horizon T."""
    system, T = lax.stop_gradient((system, T))
    schedule = make_schedule(system, T, endless=endless)
    E, G = exact_step_matrices(system, schedule, T)
    G = G.map(_at_least_square)
    Q0 = _basis(G)
    step = Interval(E, G @ Q0)
    first = step, _rounded(step)

    def level(later: tuple[Interval, Interval], doubles: Array) -> tuple[Any, Any]:
        earlier = earlier_interval(system, doubles, later, first)
        (E, wide), (rough_E, rough_wide) = map(_join, earlier, later)
        Q = _basis(wide)
        joined = Interval(E, wide @ Q), Interval(rough_E, rough_wide @ Q)
        return joined, (_rounded(later[0]), Q) if keep_levels else None

    (whole, rough), levels = repeat(level, first, schedule.doubles, schedule.count)
    finite = jnp.isfinite(jnp.stack([*_rounded(whole), *rough])).all()
    schedule = eqx.tree_at(lambda s: s.count, schedule, zeros_unless(finite, schedule.count))
    Q0, whole, rough = zeros_unless(finite, (Q0, whole, rough))
    return Ladder(schedule, Q0, levels, whole, rough, finite)


def vary(
    system: System, T: Float[Array, ""], ladder: Ladder
) -> tuple[Interval, Inexact[Array, "N N"], Variation, Inexact[Array, "N qm"]]:
    """Make a ladder differentiable in the system and T.

    Returns the whole horizon, its remainder S, the variation of each level's later interval, and
    the part of the first step's G that Q₀ leaves out.
    """
    assert ladder.levels is not None
    E, G = step_matrices(system, ladder.schedule, T)
    L, left_out = _project(variation(_at_least_square(G)), ladder.Q0)
    first = Interval(*(part[0] for part in ladder.levels[0]))
    first = (
        zeros_unless(ladder.schedule.count > 0, first),
        Variation(variation(E), L, left_out @ adjoint(left_out)),
    )

    def level(varied: Variation, row: tuple[Array, tuple[Interval, Array]]) -> tuple[Any, Any]:
        doubles, (later, Q) = row
        earlier, earlier_varied = earlier_interval(system, doubles, (later, varied), first)
        E = later.E + varied.E
        wide = jnp.hstack([E @ earlier_varied.L + varied.E @ earlier.L, varied.L])
        L, left_out = _project(wide, Q)
        S = E @ earlier_varied.S @ adjoint(E) + varied.S + left_out @ adjoint(left_out)
        return Variation(E @ earlier_varied.E + varied.E @ earlier.E, L, S), varied

    rows = ladder.schedule.doubles, ladder.levels
    top, varied = repeat(level, first[1], rows, ladder.schedule.count, differentiable=True)
    whole = Interval(ladder.whole.E.high + top.E, ladder.whole.L.high + top.L)
    return whole, top.S, varied, left_out


def earlier_interval(system: System, doubles: Bool[Array, ""], later: Any, step: Any) -> Any:
    """A copy of the later interval, or one step."""
    return select(doubles, later, step) if system.discrete else later


def _join(earlier: Interval, later: Interval) -> tuple[Any, Any]:
    return later.E @ earlier.E, twofold.hstack([later.E @ earlier.L, later.L])


def _basis(wide: Twofold) -> Array:
    return jnp.linalg.qr(adjoint(wide.high))[0]


def _project(wide: Array, Q: Array) -> tuple[Array, Array]:
    packed = wide @ Q
    return packed, wide - packed @ adjoint(Q)


def _rounded(interval: Interval) -> Interval:
    return Interval(interval.E.high, interval.L.high)


def _at_least_square(G: Array) -> Array:
    return jnp.pad(G, ((0, 0), (0, max(len(G) - G.shape[1], 0))))
