"""The energies between all pairs of states, from one factor of the Gramian.

With ZWZ* = I, the energy from x to y is ‖Zy - ZEx‖². So Z is applied once to each state, and a
pair costs O(n). Both terms stay compensated until they have been subtracted. Whether a
pair lands is decided as in `_steering/least_norm.py`, which explains the two ways of solving.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._linalg import compensated
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.norms import norm, norm_bound, squared_norm
from jaxctrl._linear.doubling import Ladder, climb, vary
from jaxctrl._linear.least_norm import MODEL_NOISE, STATE_NOISE, TARGET_NOISE
from jaxctrl._plans.status import Status, first_failure
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.derivatives import variation
from jaxctrl.networks._directions import Directions, Forcing, split


class Table(NamedTuple):
    """A row for each start and a column for each target."""

    energy: Float[Array, "k k"]
    miss: Float[Array, "k k"]
    status: Int[Array, "k k"]


class _Attempt(NamedTuple):
    """One way of solving, from one start to every target. Distances are relative."""

    coordinates: Inexact[Array, "k n"]
    miss: Float[Array, " k"]
    residual: Float[Array, " k"]
    rounding: Float[Array, " k"]
    fragile: Bool[Array, " k"]


def factored_table(
    system: TimeInvariantSystem,
    states: Inexact[Array, "k n"],
    T: Float[Array, ""],
    tol: Float[Array, ""],
    *,
    differentiable: bool,
) -> Table:
    ladder = climb(system, T, endless=True, keep_levels=differentiable)
    free, free_error, forcing = _response(system, T, ladder, differentiable)
    (k, n), eps = states.shape, epsilon(tol.dtype)
    finite = jnp.isfinite(states).all(axis=1)
    X = jnp.where(finite[:, None], states, 0).T
    fixed, E = lax.stop_gradient((X, free.high))

    # Over a short time the gap y - Ex is (y - x) - (E - I)x, which has all its digits if y = x.
    identity = jnp.eye(n, dtype=E.dtype)
    shift = (norm_bound(E - identity) < 1 / 2).astype(tol.dtype)
    motion = Compensated(free.high - shift * identity, free.low)
    drifts = lax.stop_gradient(motion) @ fixed
    drifts = Compensated(drifts.high + variation(motion.high @ X), drifts.low)
    vectors = compensated.hstack([Compensated.of(X), drifts])
    magnitudes = jnp.hstack([abs(fixed), abs(E) @ abs(fixed)])
    size = norm(forcing.L.high, axis=1) + norm(forcing.error, axis=1) / eps
    sizes = jnp.stack([size, jnp.full_like(size, size.max())])
    ways = jax.vmap(split, (None, None, None, 0))(forcing, vectors, magnitudes, sizes)

    lengths, free_errors = norm(fixed, axis=0), norm(free_error @ fixed, axis=0)
    largest = lax.stop_gradient(ways.effects[1, 0])
    slacks = jnp.minimum(tol, np.array([math.sqrt(eps), TARGET_NOISE * eps], tol.dtype)) / 16

    def row(start: Array) -> Table:
        scale = jnp.maximum(lengths, lengths[start])
        scale = jnp.where(scale > 0, scale, 1)

        def attempt(way: Directions, slack: Array) -> _Attempt:
            gaps, unreached = (_gaps(part, start, shift) for part in way[:2])
            first, unreached, way = lax.stop_gradient((gaps, unreached, way))
            first = abs(first)
            noise = STATE_NOISE * eps * (way.noise[:k] + way.noise[k + start])
            needed = first * way.effects > slack * scale[:, None]
            used = (way.strengths > 0) & (needed | (way.strengths > MODEL_NOISE * eps))
            # Only past the limit of landing is it better to ignore the rounding of the states.
            moved = used & (needed | (first > noise) | (way.strengths > eps ** (2 / 3)))
            c, ignored = (jnp.where(mask, first, 0) / scale[:, None] for mask in (moved, ~moved))
            residual = _length(unreached / scale[:, None]) + _length(ignored * way.effects)
            rounding = eps / 2 * _length(largest * c)
            sampled = _length(c * way.errors) + free_errors[start] / scale
            miss = jnp.nan_to_num(residual + rounding + sampled / 8, nan=np.inf, posinf=np.inf)
            fragile = (used & (way.strengths < eps ** (1 / 3))).any(axis=1)
            return _Attempt(jnp.where(moved, gaps, 0), miss, residual, rounding, fragile)

        c, miss, residual, rounding, _ = _choose(jax.vmap(attempt)(ways, slacks), tol)
        overflows = jnp.isinf(miss) | ~jnp.isfinite(squared_norm(c, axis=1))
        failures = {
            Status.INVALID_INPUT: ~(ladder.schedule.valid & finite & finite[start]),
            Status.HORIZON_TOO_LONG: ~ladder.schedule.covers,
            Status.OVERFLOW: ~ladder.finite | overflows,
            Status.UNREACHABLE: (miss > tol) & (residual > jnp.maximum(miss / 2, 16 * rounding)),
            Status.ILL_CONDITIONED: miss > tol,
        }
        status = first_failure(failures)
        ok = status == Status.OK
        energy = squared_norm(jnp.where(ok[:, None], c, 0), axis=1)
        measured = status <= Status.ILL_CONDITIONED
        return Table(jnp.where(ok, energy, jnp.inf), jnp.where(measured, miss, jnp.inf), status)

    # A gradient computes each row again, or it would keep k²n numbers.
    return lax.map(jax.checkpoint(row, prevent_cse=False), jnp.arange(k))  # pyright: ignore[reportPrivateImportUsage]


def _response(
    system: TimeInvariantSystem, T: Float[Array, ""], ladder: Ladder, differentiable: bool
) -> tuple[Compensated, Inexact[Array, "n n"], Forcing]:
    """How the position follows itself, the error in that, and how it follows the inputs."""
    n, (E, L, S) = system._size, ladder.whole
    scaling = ladder.schedule.scaling[:n]

    def rows(matrix: Array) -> Array:
        return scaling[:, None] * matrix[:n]

    def square(matrix: Array) -> Array:
        return matrix[:n, :n] * (scaling[:, None] / scaling)

    free, change = E.map(square), jnp.zeros_like(L.high)
    if differentiable:
        smooth, _ = vary(system, T, ladder)
        free = Compensated(free.high + square(variation(smooth.E)), free.low)
        change, S = variation(smooth.L), S + variation(smooth.S)
    free_error = square(ladder.rough.E + jnp.eye(len(S), dtype=S.dtype) - E.high)
    error = rows(ladder.rough.L - L.high)
    return free, free_error, Forcing(L.map(rows), rows(rows(S).T).T, error, rows(change))


def _gaps(vectors: Compensated, start: Array, shift: Array) -> Inexact[Array, "k n"]:
    """Every state, minus the free response of one. The states come first, then their drifts."""
    k = len(vectors.high) // 2
    high, low = ((part[:k] - shift * part[start]) - part[k + start] for part in vectors)
    return high + low


def _length(rows: Array) -> Float[Array, " k"]:
    return jnp.sqrt(squared_norm(rows, axis=1))


def _choose(attempts: _Attempt, tol: Float[Array, ""]) -> _Attempt:
    """The scaled way, unless the other ignores only rounding and lands or saves much by it."""
    _, miss, residual, rounding, fragile = attempts
    noise = TARGET_NOISE * epsilon(tol.dtype)
    faithful = residual[1] <= noise + 8 * rounding[1]
    rescues = (miss[0] > tol) & (miss[1] < miss[0]) & (faithful | (miss[1] > tol))
    saves = fragile[0] & (residual[1] <= noise) & (2 * rounding[1] < rounding[0])
    second = rescues | (saves & (miss[1] <= tol))

    def pick(both: Array) -> Any:
        return jnp.where(second.reshape(-1, *[1] * (both.ndim - 2)), both[1], both[0])

    return jax.tree.map(pick, attempts)
