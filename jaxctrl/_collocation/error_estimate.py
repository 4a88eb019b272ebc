"""Φ and the Gramian of a time-varying system on a given mesh, and the error of each interval.

The results come from the halved mesh. An interval's error is the difference between its own map and
that of its halves, carried to the end of the horizon, so that a fast mode must be resolved only
where it matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._collocation.collocation import Grid, interval_maps, margin, rule, sensitivities
from jaxctrl._collocation.jumps import shifts
from jaxctrl._linalg.factorisations import one_at_a_time
from jaxctrl._linalg.norms import adjoint
from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import epsilon, is_double
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import variation
from jaxctrl._tracing.loops import batch_max

_eigenvalues = one_at_a_time(lambda matrix: jnp.linalg.eigvals(matrix))


class Pair(NamedTuple):
    """Something for Φ, and the same for a wide matrix G whose GG* is the Gramian."""

    transition: Array
    root: Array


class _Span(NamedTuple):
    """An interval's first time and its length, and how far inside its ends A and B are read."""

    start: Float[Array, ""]
    h: Float[Array, ""]
    margin: Float[Array, ""]


class _Check(NamedTuple):
    """An interval takes a state x to Ex, and a Gramian P to EPE* + W."""

    E: Inexact[Array, "N N"]
    W: Inexact[Array, "N N"]
    # What the halves change in them.
    E_error: Inexact[Array, "N N"]
    W_error: Inexact[Array, "N N"]
    # From how badly the nodes of each half predict A and B at its start. This shows a jump that
    # comes before the first node, or on which the two meshes agree by chance.
    E_unseen: Inexact[Array, "N N"]
    W_unseen: Inexact[Array, "N N"]
    tol: Float[Array, ""]
    # A at a few of the nodes.
    samples: Inexact[Array, "k N N"]


@compiled()
def integrate(
    system: System, t0: Float[Array, ""], t: Float[Array, ""], edges: Float[Array, " P+1"]
) -> Pair:
    """Φ(t, t0) and G, which can be differentiated."""

    def halves(span: _Span) -> Array:
        return _maps(system, _grid(span, [0, 0.5], [0.5, 0.5]))

    return _compose(lax.map(halves, _spans(system, t0, t, edges)))[0]


@compiled()
def survey(
    system: System, t0: Float[Array, ""], t: Float[Array, ""], edges: Float[Array, " P+1"]
) -> tuple[Pair, Pair]:
    """Φ(t, t0) and G, and for both each interval's error over what is allowed.

    A result that is not finite gets no errors but those of intervals that are far too long.
    """
    spans = _spans(system, t0, t, edges)
    halves, checks = lax.map(lambda span: _check(system, span), spans)
    results, later = _compose(halves)
    errors = _errors(checks, later)
    blind = _too_long(checks.samples, spans.h, edges[1:] == 1)

    def excess(result: Array, error: Array, blind: Array) -> Array:
        finite = jnp.isfinite(result).all() & jnp.isfinite(error).all()
        return jnp.where(blind, jnp.inf, jnp.where(finite, error / checks.tol, 0))

    # Where even the estimate overflows, nothing is known of the result.
    def known(result: Array, error: Array) -> Array:
        return jnp.where(jnp.isfinite(error).all(), result, jnp.nan)

    return jax.tree.map(known, results, errors), jax.tree.map(excess, results, errors, blind)


def _too_long(
    samples: Inexact[Array, "P k N N"], h: Float[Array, " P"], is_last: Bool[Array, " P"]
) -> Pair:
    """The intervals on which a mode is so fast that the two meshes agree on a wrong result."""
    q, A = len(rule(h.dtype).nodes), jnp.nan_to_num(samples, posinf=0, neginf=0)

    def from_eigenvalues() -> Pair:
        rates = jax.vmap(_eigenvalues)(A.reshape(-1, *A.shape[2:])).reshape(len(h), -1)
        z, speed = h[:, None] * rates, abs(rates).max(1)
        # Beyond |z| = 2q, the halves multiply a mode by about (2q/z)² rather than by exp(z).
        erases = ((abs(z) > 2 * q) & (z.real > -2 * jnp.log(abs(z)))).any(1)
        # What a fast mode adds to the Gramian comes just before the end, or before it slows down.
        # Both meshes miss most of that on a long interval.
        slows = jnp.where(is_last, 0, jnp.roll(speed, -1)) < speed / 8
        return Pair(erases, erases | (speed * abs(h) > q**2) & slows)

    # A GPU hands eigenvalues to the host. So they are asked for once for the whole mesh, and only
    # if a norm leaves room for a fast mode.
    is_fast = batch_max(abs(h) * abs(A).sum(-1).max((1, 2)) > 2 * q)
    none = jnp.zeros_like(is_last)
    return lax.cond(is_fast, from_eigenvalues, lambda: Pair(none, none))


def _spans(system: System, t0: Array, t: Array, edges: Float[Array, " P+1"]) -> _Span:
    """Every interval's span.

    Only the ends move with t0 and t, or a derivative in them would move the jumps of A and B.
    """
    moves = jnp.where(edges == 1, variation(t), shifts(system, t0, t, edges))
    moves = jnp.where(edges == 0, variation(t0), moves)
    t0, T = lax.stop_gradient((t0, t - t0))
    h = T * jnp.diff(edges) + jnp.diff(moves)
    return _Span((t0 + T * edges + moves)[:-1], h, margin(abs(t0) + abs(T) * edges[1:], h))


def _grid(span: _Span, starts: list[float], shares: list[float]) -> Grid:
    """Parts of an interval. The last nodes stay inside, whichever side A takes at a jump there."""
    (start, h, inset), (nodes, weights, _, _) = span, rule(span.h.dtype)
    offsets, parts = np.array([starts, shares], h.dtype)[:, :, None]
    times = start + h * (offsets + parts * nodes[None])
    return Grid(h * parts[:, 0], times.at[:, -1].add(-inset), h * (parts * weights[None]))


def _maps(system: System, grid: Grid) -> Inexact[Array, "k N columns"]:
    """The maps to the intervals' ends from the first state, and from inputs of unit energy."""
    ends, N = interval_maps(system, grid).ends, system._size
    scales = jnp.repeat(grid.roots()[1].mT, system._inputs, axis=2)
    return jnp.concatenate([ends[:, :, :N], ends[:, :, N:] * scales], axis=2)


def _compose(halves: Inexact[Array, "P 2 N columns"]) -> tuple[Pair, Inexact[Array, "P+1 N N"]]:
    """Φ and G, and the transition matrices from each edge to the end."""
    P, _, N, columns = halves.shape
    ends, identity = halves.reshape(2 * P, N, columns), jnp.eye(N, dtype=halves.dtype)
    derivatives = sensitivities(ends, identity)
    later = jnp.concatenate([derivatives[:, ::2, :N].swapaxes(0, 1), identity[None]])
    return Pair(later[0], derivatives[:, :, N:].reshape(N, -1)), later


def _check(system: System, span: _Span) -> tuple[Inexact[Array, "2 N columns"], _Check]:
    """The maps of an interval's halves, and how far they can be trusted."""
    (start, h, inset), N = span, system._size
    eps, (nodes, _, _, expand) = epsilon(h.dtype), rule(h.dtype)
    grid = _grid(span, [0, 0.5, 0], [0.5, 0.5, 1])
    maps = _maps(system, grid)
    (first, second, whole), G = maps[:, :, :N], maps[:, :, N:]
    own = G @ adjoint(G)
    E, W = second @ first, second @ own[0] @ adjoint(second) + own[1]

    q, starts = len(nodes), jnp.stack([start, start + h / 2]) + inset
    A, B = jax.vmap(system._coefficients)(jnp.hstack([starts[:, None], grid.times[:2]]).ravel())
    extrapolate = ((-1.0) ** np.arange(q) @ expand).astype(h.dtype)

    def unseen(M: Array) -> Array:
        M = M.reshape(2, q + 1, N, N)
        return h * nodes[0] / 2 * jnp.einsum("j,kjmn->mn", extrapolate, M[:, 1:] - M[:, :1])

    # No mesh removes the rounding of a stiff A, or that of a late time.
    spread = abs(h) * abs(A).max(0) + abs(start) * abs(A - A[:1]).max(0)
    noise = 4 * eps * (abs(E) @ spread @ abs(E)).max() / (abs(E).max() + np.finfo(h.dtype).tiny)
    tol = jnp.clip(jnp.nan_to_num(noise), 1e-11 if is_double(h.dtype) else 1e-5, eps**0.4)

    errors = E - whole, W - own[2], unseen(A), unseen(B @ adjoint(B))
    return maps[:2], _Check(E, W, *errors, tol, A[1::4])


def _errors(checks: _Check, later: Inexact[Array, "P+1 N N"]) -> Pair:
    """The relative error that each interval leaves in Φ and in the Gramian."""
    limits = np.finfo(later.dtype)
    underflow = limits.tiny / limits.eps

    def advance(state: tuple[Array, Array], row: tuple[_Check, Array, Array]) -> tuple:
        (X, P), (check, before, after) = state, row

        def in_gramian(carry: Array, E_error: Array, W_error: Array, PE: Array) -> Array:
            cross = E_error @ PE
            return abs(carry @ (cross + adjoint(cross) + W_error) @ adjoint(carry))

        PE = P @ adjoint(check.E)
        in_X = abs(after @ check.E_error @ X) + abs(before @ check.E_unseen @ X)
        in_P = in_gramian(after, check.E_error, check.W_error, PE)
        in_P += in_gramian(before, check.E_unseen, check.W_unseen, P)
        P = check.E @ PE + check.W
        # The diagonal that the Gramian would have if nothing cancelled from here on.
        bound = (abs(after) @ jnp.sqrt(abs(jnp.diag(P)))) ** 2
        return (check.E @ X, P), (in_X.max(), in_P.max(), jnp.diag(in_P), bound)

    start = later[-1], jnp.zeros_like(later[-1])
    (X, W), (in_X, in_W, diagonals, bounds) = lax.scan(
        advance, start, (checks, later[:-1], later[1:])
    )
    # A state that is weakly driven, or in small units, is held to its own size.
    size = abs(W).max()
    by_state = diagonals / (bounds.max(0) + limits.eps * size + underflow)[None]
    in_W = jnp.maximum(in_W / (size + underflow), by_state.max(1))
    return Pair(in_X / (abs(X).max() + underflow), in_W)
