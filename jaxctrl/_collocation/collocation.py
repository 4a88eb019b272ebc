"""A system's response on a mesh, by collocation at the right Radau points.

On each interval the input is the polynomial through its values U at the q nodes, and so is the
force F. The state at the nodes is then linear in the interval's first state, U and F, and that map
is built once. The method has order 2q - 1 at the ends of the intervals and damps fast modes. The
last node is the interval's end, and the weights integrate ‖u‖² exactly.

A mesh is given by its `edges`, as parts of the horizon from 0 to 1. Intervals may be empty, so that
meshes of different sizes can share compiled code.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import legendre

from jaxctrl._linalg import factorisations
from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import epsilon, is_double, real_dtype
from jaxctrl._tracing.derivatives import variation


class Rule(NamedTuple):
    """The constants of one interval [0, 1]."""

    nodes: Float[np.ndarray, " q"]
    weights: Float[np.ndarray, " q"]
    # From values at the nodes to the integrals up to each node, and to Legendre coefficients.
    integrals: Float[np.ndarray, "q q"]
    expand: Float[np.ndarray, "q q"]


@functools.cache
def rule(dtype: np.dtype) -> Rule:
    """Twelve nodes in double precision and eight in single."""
    q = 12 if is_double(dtype) else 8
    radau = [0] * (q - 1) + [-1, 1]
    x = np.real(legendre.legroots(radau))
    x -= legendre.legval(x, radau) / legendre.legval(x, legendre.legder(radau))
    x[-1] = 1
    expand = np.linalg.inv(legendre.legvander(x, q - 1))
    integrals = legendre.legvander(x, q) @ legendre.legint(expand, lbnd=-1, scl=0.5)
    parts = (x + 1) / 2, integrals[-1], integrals, expand
    return Rule(*(part.astype(real_dtype(dtype)) for part in parts))


class Grid(NamedTuple):
    """The lengths of the intervals, and the times and quadrature weights of their nodes."""

    lengths: Float[Array, " P"]
    times: Float[Array, "P q"]
    weights: Float[Array, "P q"]

    @staticmethod
    def of(edges: Float[Array, " P+1"], T: Float[Array, ""]) -> "Grid":
        """The mesh laid over [0, T], with the last nodes just inside their intervals."""
        nodes, weights, _, _ = rule(edges.dtype)
        lengths = T * jnp.diff(edges)
        times = T * edges[:-1, None] + lengths[:, None] * nodes[None]
        times -= margin(T * edges[1:], lengths)[:, None] * (nodes == 1).astype(nodes.dtype)[None]
        return Grid(lengths, times, lengths[:, None] * weights[None])

    def roots(self) -> tuple[Float[Array, "P q 1"], Float[Array, "P q 1"]]:
        """√weights and its reciprocal, zero on empty intervals. ‖√weights·U‖² is the energy."""
        used = self.weights[..., None] > 0
        root = jnp.sqrt(jnp.where(used, self.weights[..., None], 1))
        return jnp.where(used, root, 0), jnp.where(used, 1 / root, 0)


def margin(size: Float[Array, "*P"], h: Float[Array, "*P"]) -> Float[Array, "*P"]:
    """How far to step into an interval of length h, so as to be on its side of a jump at its edge.

    `size` is that of the numbers from which the time of the edge was computed.
    """
    size, h = lax.stop_gradient((size, h))
    return jnp.sign(h) * jnp.minimum(6 * epsilon(h.dtype) * abs(size), abs(h) / 100)


class IntervalMaps(NamedTuple):
    """The linear map of each interval. Its columns are the first state, then U, then F.

    `nodes` gives the first k entries of the state at each node, and `ends` all of it at the end.
    """

    nodes: Inexact[Array, "P q k columns"]
    ends: Inexact[Array, "P N columns"]

    def positions(self, size: int) -> "IntervalMaps":
        """The same map, with only the position at the nodes."""
        return IntervalMaps(self.nodes[:, :, :size], self.ends)


def interval_maps(system: System, grid: Grid) -> IntervalMaps:
    """The maps of the linear part, with the whole state at the nodes.

    F is what is added to the highest derivative. A linear system has no columns for it.
    """
    n, N, dtype = system._size, system.order * system._size, system._dtype
    a, q = rule(dtype).integrals, len(rule(dtype).nodes)
    push = np.eye(N, 0 if system._is_linear else n, n - N, dtype=dtype)

    def interval(h: Array, times: Array) -> Array:
        A, B = jax.vmap(system._coefficients)(times)

        def integrate(matrices: Array) -> Array:
            """From vectors v at the nodes to the integrals of `matrices` @ v up to each node."""
            blocks = h * a[:, None, :, None] * matrices.swapaxes(0, 1)[None]
            return blocks.reshape(q * N, q * matrices.shape[-1])

        drift = integrate(A)
        sources = drift.reshape(q * N, q, N).sum(1), integrate(B)
        right = jnp.hstack([*sources, integrate(jnp.broadcast_to(push, (q, *push.shape)))])
        # Solving for the change of the state keeps its digits on a short interval.
        solve = factorisations.solver(jnp.eye(q * N, dtype=dtype) - drift)
        change = solve(right)
        # This wins back the digits that pivoting loses when the states have very different units.
        change += solve(lax.stop_gradient(right + drift @ change - change))
        change = change.reshape(q, N, -1)
        return change + jnp.eye(N, change.shape[-1], dtype=dtype)[None]

    nodes = jax.vmap(interval)(grid.lengths, grid.times)
    return IntervalMaps(nodes, nodes[:, -1])


def equal_maps(system: System, T: Float[Array, ""], count: int) -> IntervalMaps:
    """`interval_maps` for a constant linear part, where the map of one interval serves all."""
    first = interval_maps(system, Grid.of(jnp.array([0, 1 / count], T.dtype), T))
    return IntervalMaps(*(jnp.broadcast_to(part, (count, *part.shape[1:])) for part in first))


def drive(U: Inexact[Array, "P q m"], F: Inexact[Array, "P ..."] | None = None) -> Array:
    """What each interval's columns after the first state are applied to."""
    parts = [U] if F is None else [U, F]
    return jnp.hstack([part.reshape(len(U), -1) for part in parts])


def respond(
    maps: IntervalMaps, x0: Inexact[Array, " N"], driven: Inexact[Array, "P columns-N"]
) -> tuple[Inexact[Array, "P q k"], Inexact[Array, "P N"], Inexact[Array, " N"]]:
    """The states at the nodes, at the start of each interval, and at T."""
    starts, final = follow(maps.ends, x0, driven)
    return jnp.einsum("pqij,pj->pqi", maps.nodes, jnp.hstack([starts, driven])), starts, final


def follow(
    ends: Inexact[Array, "P N columns"],
    x0: Inexact[Array, " N"],
    driven: Inexact[Array, "P columns-N"],
) -> tuple[Inexact[Array, "P N"], Inexact[Array, " N"]]:
    """The states at the start of each interval, and at T."""
    N = len(x0)
    rows = ends[:, :, :N], jnp.einsum("pij,pj->pi", ends[:, :, N:], driven)
    final, starts = lax.scan(lambda x, row: (row[0] @ x + row[1], x), x0, rows)
    return starts, final


def sensitivities(
    ends: Inexact[Array, "P N columns"], C: Inexact[Array, "p N"]
) -> Inexact[Array, "p P columns"]:
    """The derivative of Cx(T) in each interval's columns: its first state, U and F."""

    def back(rows: Array, end: Array) -> tuple[Array, Array]:
        derivative = rows @ end
        return derivative[:, : C.shape[1]], derivative

    return lax.scan(back, C, ends, reverse=True)[1].swapaxes(0, 1)


def interpolate(
    points: Float[np.ndarray, " k"], values: Inexact[Array, "k d"], at: Float[Array, ""]
) -> Inexact[Array, " d"]:
    """The polynomial through the values at the points. Lagrange's products are smooth in `at`."""
    others = ~np.eye(len(points), dtype=bool)
    scales = 1 / np.where(others, points[:, None] - points.astype(float), 1).prod(axis=1)
    factors = [jnp.where(other, at - point, 1) for point, other in zip(points, others, strict=True)]
    return (functools.reduce(jnp.multiply, factors) * scales.astype(points.dtype)) @ values


def locate(edges: Float[Array, " P+1"], part: Float[Array, ""]) -> tuple[Array, Float[Array, ""]]:
    """The interval that holds a part of the horizon, never an empty one, and the place in it."""
    inside = jnp.maximum(lax.stop_gradient(part), np.finfo(edges.dtype).tiny)
    index = jnp.clip(jnp.searchsorted(edges, inside) - 1, 0, len(edges) - 2)
    return index, (part - edges[index]) / (edges[index + 1] - edges[index])


def pinned(edges: Float[Array, " P+1"], T: Float[Array, ""]) -> Float[Array, " P+1"]:
    """The same edges, staying at their times when T varies, as the jumps of A, B and f do."""
    usable = jnp.isfinite(T) & (T > 0)
    T = jnp.where(usable, T, 1)
    return jnp.where(edges < 1, edges - edges * variation(T) / T, edges)


def halve(edges: Float[Array, " P+1"]) -> Float[Array, " 2P+1"]:
    middles = (edges[:-1] + edges[1:]) / 2
    return jnp.append(jnp.stack([edges[:-1], middles], axis=1), edges[-1])


def interpolation(
    points: Float[np.ndarray, " k"], places: Float[np.ndarray, " l"]
) -> Float[np.ndarray, "l k"]:
    """From a polynomial's values at the points of an interval to those at other places."""
    given, wanted = points.astype(np.longdouble), places.astype(np.longdouble)
    others = ~np.eye(len(points), dtype=bool)
    factors = (wanted[:, None, None] - given) / np.where(others, given[:, None] - given, 1)
    return np.where(others, factors, 1).prod(axis=2).astype(points.dtype)


def on_halves(values: Inexact[Array, "P q d"]) -> Inexact[Array, "2P q d"]:
    """The same polynomials at the nodes of the halved mesh."""
    nodes = rule(values.dtype).nodes
    matrix = interpolation(nodes, np.append(nodes, nodes.astype(float) + 1) / 2)
    return jnp.einsum("ij,pjd->pid", matrix, values).reshape(2 * len(values), *values.shape[1:])


def tails(values: Inexact[Array, "P q d"]) -> Float[Array, "P d"]:
    """The larger of the last two Legendre coefficients, since symmetry can cancel one."""
    return abs(jnp.einsum("ij,pjd->pid", rule(values.dtype).expand[-2:], values)).max(axis=1)
