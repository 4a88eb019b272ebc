"""The shortest c with C(Ex0 + Lc) = x1, and how far it misses.

The equations are solved by singular value decomposition, in two ways. First each is divided by
the size at which rounding acts on it, so that the units of the states do not matter and the
singular values of noise lie near eps. That can fail on a target whose tiniest entries are
themselves rounding noise, so the equations are also solved as they stand.

With Z·CWC*·Z* = I, the energy is ‖Zx1 - ZCEx0‖². Z is applied once to each column, in compensated
arithmetic, so that a pair of columns costs O(n).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import compensated, factorisations
from jaxctrl._linalg.compensated import Compensated, graded_product
from jaxctrl._linalg.factorisations import at_least_square
from jaxctrl._linalg.norms import adjoint, norm, norm_bound
from jaxctrl._linalg.whitening import whitener
from jaxctrl._linear.square_root.doubling import Top
from jaxctrl._linear.square_root.plant import Aim
from jaxctrl._linear.square_root.step import Interval, Motion
from jaxctrl._plans.landing import ROUNDINGS, Landing, entry_misses, lands, worst_entry
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.derivatives import variation

# In units of eps, what may be rounding: in a scaled singular value, in each entry of a state, and
# in a target as a whole. The scale of the first is one sample, which may be small by chance.
_MODEL_NOISE = 512
_STATE_NOISE = 16
_TARGET_NOISE = 1024


class Whitening(NamedTuple):
    """For both ways, Z·CL = V* on the directions that rounding leaves visible, and else Z = 0."""

    Z: Inexact[Array, "2 p p"]
    V: Inexact[Array, "2 N p"]


class Solution(NamedTuple):
    """c = V·coordinates. Only the way that was chosen uses any direction."""

    used: Bool[Array, "2 p k"]
    coordinates: Inexact[Array, "2 p k"]

    def motion(self, whitening: Whitening, C: Array, x0: Array) -> tuple[Motion, Array]:
        """The motion over the horizon, and the multiplier of the condition at its end."""
        multiplier = (adjoint(whitening.Z) @ self.coordinates).sum(0)
        c = (whitening.V @ self.coordinates).sum(0)
        return Motion(x0, c, adjoint(C) @ multiplier), multiplier


class Equations(NamedTuple):
    """What depends on the model but not on the states. All that costs n³ is here."""

    whitening: Whitening
    # For both ways: Z to more digits, stacked on what gives the part of a gap that no input closes.
    # It acts on the equations divided by their sizes.
    splitter: Compensated
    sizes: Float[Array, "2 p 1"]
    # For each direction, its scaled singular value (zero if rounding hides it), how far a unit step
    # along it moves the final state, and the error in that (NaN if the whitening has failed).
    strengths: Float[Array, "2 p"]
    effects: Float[Array, "2 p"]
    errors: Float[Array, "2 p"]
    # C[E - shift·I, L], the same from ordinary arithmetic minus it, and CSC*.
    shift: Float[Array, ""]
    response: Compensated
    error: Inexact[Array, "p 2N"]
    remainder: Inexact[Array, "p p"]
    # The size of the free response, or 1 if that is more.
    growth: Float[Array, ""]

    @property
    def forced(self) -> Inexact[Array, "p N"]:
        return jnp.split(self.response.high, 2, axis=1)[1]

    @property
    def largest(self) -> Float[Array, ""]:
        return self.effects[1, 0]

    @property
    def condition(self) -> Float[Array, ""]:
        least = self.effects[1, -1]
        return jnp.where(least > 0, (self.largest / least) ** 2, jnp.inf)


class Gaps(NamedTuple):
    """What `choose` needs to know of each column. All of it adds up over a pair of columns."""

    # The splitter applied to x1 - shift·Cx0, and to the rest of the free response.
    still: Compensated
    drift: Compensated
    # What a relative error of 1 in the entries of the states could do to their coordinates.
    noise: Float[Array, "2 p k"]
    error: Float[Array, " k"]
    # For each entry of the target: its size at the ends, the terms of its free response, and the
    # whole state as that entry sees it.
    ends: Float[Array, "p k"]
    terms: Float[Array, "p k"]
    whole: Float[Array, "p k"]


def decompose(top: Top, C: Inexact[Array, "p N"]) -> Equations:
    (N, eps), (E, L, _, S) = (C.shape[1], epsilon(C.dtype)), top.whole
    # Over a short time the gap x1 - Ex0 is (x1 - x0) - (E - I)x0, with all its digits if x1 = x0.
    identity = jnp.eye(N, dtype=C.dtype)
    shift = (norm_bound(E.high - identity) < 1 / 2).astype(C.real.dtype)
    E = compensated.add(E.high - shift * identity, E.low)
    response = graded_product(Compensated.of(C), compensated.hstack([E, L]))
    growth, forced = top.open_loop.response()
    error = C @ jnp.hstack([growth + (1 - shift) * identity, forced]) - response.high
    remainder = C @ S @ adjoint(C)

    def one_way(sizes: Array) -> tuple[Whitening, Compensated, Array, Array, Array, Array]:
        alive = sizes > np.finfo(C.dtype).tiny / eps**2
        sizes = compensated.power_of_two(jnp.where(alive, sizes, sizes.max()))[:, None]
        scaled = response.map(lambda part: jnp.where(alive[:, None], part[:, N:] / sizes, 0))
        U, sigma, _ = factorisations.svd(at_least_square(scaled.high))
        visible = sigma > eps * jnp.maximum(4 * sigma[0], doubt(C))
        Z = jnp.where(visible, 1 / sigma, 0)[:, None] * adjoint(U) * alive
        # The SVD whitens only to eps·√cond(W). A triangular correction gives the other digits, and
        # keeps what is doubtful about the weak directions out of the stronger ones.
        V, rest = (Compensated.of(Z) @ scaled).high, Z @ (remainder / sizes / sizes.T) @ adjoint(Z)
        R = whitener(V @ adjoint(V) + rest + jnp.diag(jnp.where(visible, eps / 8, 1)))
        exact, V = graded_product(Compensated.of(R), Compensated.of(Z)), adjoint(R @ V)
        # Nothing is known better than that an equation without an input keeps its whole gap.
        hidden = jnp.where(alive & alive[:, None], (U * ~visible) @ adjoint(U), jnp.diag(~alive))
        hidden = Compensated.of(sizes * hidden)
        splitter = jax.tree.map(lambda *parts: jnp.vstack(parts), exact, hidden)
        # A failed R is zero, which would make every target seem to cost nothing.
        errors = jnp.where(R[0, 0] != 0, norm(error[:, N:] @ V, axis=0), jnp.nan)
        sigma = sigma / jnp.maximum(jnp.diag(R).real, eps)
        figures = jnp.where(visible, sigma, 0), norm(sizes * U, axis=0) * sigma, errors
        return Whitening(exact.high / sizes.T, V), splitter, sizes, *figures

    size = abs(C) @ norm(L.high, axis=1) + norm(error[:, N:], axis=1) / eps
    return Equations(
        *jax.vmap(one_way)(jnp.stack([size, jnp.full_like(size, size.max())])),
        shift,
        response,
        error,
        remainder,
        jnp.maximum(abs(E.high).max(), 1),
    )


def gaps(equations: Equations, aim: Aim, whole: Float[Array, "p k"]) -> Gaps:
    (C, x0, x1, _), N = aim, len(aim.x0)
    free = equations.response.map(lambda part: part[:, :N])
    vectors = compensated.hstack(_gap(equations, aim))

    def split(splitter: Compensated, sizes: Array) -> Compensated:
        return splitter @ vectors.map(lambda part: part / sizes)

    both = jax.vmap(split)(equations.splitter, equations.sizes)
    still, drift = (both.map(lambda part, i=i: jnp.split(part, 2, axis=2)[i]) for i in (0, 1))
    terms = abs(free.high + equations.shift * C) @ abs(x0)
    error = norm(equations.error[:, :N] @ x0, axis=0)
    noise, ends = abs(equations.whitening.Z) @ (abs(x1) + terms), jnp.maximum(abs(x1), abs(C @ x0))
    return Gaps(still, drift, noise, error, ends, terms, whole)


def choose(
    equations: Equations, gaps: Gaps, scale: Float[Array, " k"], tol: Float[Array, ""]
) -> tuple[Solution, Landing]:
    """Solve both ways, estimate each miss, and keep the better way."""
    eps, (still, drift, noise, free_error, *_) = epsilon(tol.dtype), gaps
    both = (still.high - drift.high) + (still.low - drift.low)
    coordinates, unreached = jnp.split(both, 2, axis=1)
    first = abs(coordinates)
    strengths, effects, errors = (part[:, :, None] for part in equations[3:6])
    slacks = jnp.minimum(tol, np.array([math.sqrt(eps), _TARGET_NOISE * eps], tol.dtype)) / 16
    # A direction that may be noise would cost energy at random: use it only if it is needed.
    needed = first * effects > slacks[:, None, None] * scale
    used = (strengths > 0) & (needed | (strengths > _MODEL_NOISE * eps))
    # So would a distance along a weak one that is only the rounding of the states.
    is_strong = effects > eps ** (1 / 3) * equations.largest
    moved = used & (needed | is_strong | (first > _STATE_NOISE * eps * noise))

    c, ignored = (jnp.where(mask, first, 0) / scale for mask in (moved, ~moved))
    parts = jnp.stack(
        [abs(unreached) / scale, ignored * effects, equations.largest * c, c * errors]
    )
    lengths = jnp.sqrt((parts**2).sum(axis=2))
    residual, rounding = lengths[0] + lengths[1], eps / 2 * lengths[2]
    # A plan must also stand the rounding of an integrator in the working precision, which the
    # errors sample. An eighth counts, since the promise to integrators is ten times the tolerance.
    miss = residual + rounding + (lengths[3] + free_error / scale) / 8
    miss = jnp.where(jnp.isnan(miss), jnp.inf, miss)

    entries = _entry_misses(equations, gaps, coordinates, unreached, moved, tol)
    worst = jnp.maximum(miss, entries.max(axis=1))

    # The second way counts as landing only if what it ignores is rounding. Otherwise it would
    # pass off the energy to a nearby, far cheaper target as the answer.
    faithful = residual[1] <= _TARGET_NOISE * eps + 8 * rounding[1]
    is_nearer = ~lands(miss[0], tol) & (miss[1] < miss[0])
    rescues = ~lands(worst[0], tol) & jnp.where(lands(worst[1], tol), faithful, is_nearer)
    rescues &= faithful | ~lands(miss[1], tol)
    # The first way can also land, but spend most of its energy on that rounding.
    fragile = (used[0] & (strengths[0] < eps ** (1 / 3))).any(axis=0)
    saves = (residual[1] <= _TARGET_NOISE * eps) & (2 * rounding[1] < rounding[0])
    second = rescues | (fragile & saves & lands(worst[1], tol))
    chosen = jnp.stack([~second, second])[:, None]
    solution = Solution(used & chosen, jnp.where(moved & chosen, coordinates, 0))
    figures = miss, residual, rounding, entries
    miss, residual, rounding, entries = (jnp.where(second, b, a) for a, b in figures)
    entry = worst_entry(entries)
    return solution, Landing(miss, residual, rounding, tol, entry, ~lands(entry.miss, tol))


def _entry_misses(
    equations: Equations, gaps: Gaps, coordinates: Array, unreached: Array, moved: Array, tol: Array
) -> Float[Array, "2 p k"]:
    """Rule 2 for what the solve leaves out, which is all that an energy depends on.

    There is no motion to sample here. An entry's size on the way is taken from the terms that
    cancel in it at the end, without the growth that they have been through.
    """
    forced, V = equations.forced, equations.whitening.V
    c, ignored = (V @ jnp.where(mask, coordinates, 0) for mask in (moved, ~moved))
    sizes = jnp.maximum(gaps.ends, (gaps.terms + abs(forced) @ abs(c)) / equations.growth)
    push = norm(forced, axis=1)[:, None] * norm(c, axis=1)[:, None]
    whole = jnp.maximum(gaps.whole, norm(sizes, axis=1)[:, None])
    rounding = ROUNDINGS * epsilon(tol.dtype) * (whole + gaps.terms + push)
    return entry_misses(abs(unreached + forced @ ignored), 0, sizes, rounding, tol)


def refine(equations: Equations, aim: Aim, solution: Solution) -> tuple[Solution, Array]:
    """A solution refined against its response. Also its residual, and two errors in that."""
    (Z, V), N, moved = equations.whitening, len(aim.x0), solution.coordinates != 0
    forced = equations.response.map(lambda part: part[:, N:])
    still, drift = _gap(equations, aim)
    gap = compensated.add(still.high, -drift.high)

    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        coordinates = state[0] + jnp.where(moved, Z @ state[1], 0)
        reached = forced @ (V @ coordinates).sum(0)
        residual = (gap.high - reached.high) + (gap.low + still.low - drift.low - reached.low)
        return (
            coordinates,
            residual - equations.remainder @ (adjoint(Z) @ coordinates).sum(0),
        ), None

    start = solution.coordinates, jnp.zeros_like(aim.x1)
    (coordinates, residual), _ = lax.scan(improve, start, length=4)
    # The compensated response is not exact either.
    z, error = jnp.vstack([aim.x0, (V @ coordinates).sum(0)]), equations.error
    bound = doubt(aim.C) * (abs(error) + epsilon(z.dtype) * abs(equations.response.high)) @ abs(z)
    errors = abs(jnp.stack([residual, bound, error @ z / 8]))
    return solution._replace(coordinates=coordinates), errors


def doubt(C: Inexact[Array, "p N"]) -> float:
    """The error of compensated arithmetic over that of ordinary arithmetic, with a margin."""
    return 2.0 ** min(3 - compensated.extra_bits(C.dtype, 2 * C.shape[1]), 0)


def vary_whitening(
    whitening: Whitening, whole: Interval, aim: Aim
) -> tuple[Whitening, Array, Array]:
    """The whitening with its derivatives, the R that takes Z there, and the change in Z·gap.

    Multiplied by the frozen Z, the Gramian is the identity, so no derivative meets cond(W).
    """

    def one_way(Z: Array, V: Array) -> tuple[Whitening, Array, Array]:
        ZC = Z @ aim.C
        V = V + adjoint(variation(ZC @ whole.L))
        change = variation(adjoint(V) @ V + ZC @ whole.S @ adjoint(ZC))
        R = whitener(jnp.eye(len(Z), dtype=Z.dtype) + change)
        return Whitening(R @ Z, V @ adjoint(R)), R, variation(Z @ aim.x1 - ZC @ (whole.E @ aim.x0))

    return jax.vmap(one_way)(*whitening)


def vary_solution(solution: Solution, R: Array, change: Array) -> Solution:
    coordinates = R @ (solution.coordinates + jnp.where(solution.used, change, 0))
    return solution._replace(coordinates=jnp.where(solution.used, coordinates, 0))


def _gap(equations: Equations, aim: Aim) -> tuple[Compensated, Compensated]:
    """x1 - shift·Cx0, and the rest of the free response."""
    C, x0, x1, _ = aim
    start = Compensated.of(equations.shift * C) @ x0
    still = compensated.add(x1, -start.high)
    free = equations.response.map(lambda part: part[:, : len(x0)])
    return Compensated(still.high, still.low - start.low), free @ x0
