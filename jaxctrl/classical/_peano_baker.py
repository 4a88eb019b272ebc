"""The Peano-Baker series for the transition matrix of x' = A(t)x."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact
from numpy.polynomial import chebyshev

from jaxctrl._collocation.varying import read_linear
from jaxctrl._systems.base import System
from jaxctrl._systems.time_varying import TimeVaryingSystem
from jaxctrl._systems.times import read_times
from jaxctrl._tracing.arrays import cast, epsilon, is_double, is_traced, is_whole, real_dtype
from jaxctrl._tracing.compilation import compiled
from jaxctrl.classical._dynamics import is_system

_NODES = 16
_FIRST_PANELS = 64
# A mesh is padded with empty intervals to one of these sizes, so that few shapes are compiled.
_PANELS = (128, 1024, 4096)
_MOST_ROUNDS = 60


def peano_baker(system: Any, t: Any, t0: Any = 0, *, terms: int) -> Inexact[Array, "*times n n"]:
    """The first terms of the series I + ∫A + ∫A∫A + … for the transition matrix Φ(t, t0).

    Each term is the integral, from t0, of A times the term before. The series converges for every
    t, and is Taylor's series of exp(tA) when A is constant. It can be traced, except in `terms`.

    Args:
        system: A function A(t) written with `jax.numpy`, a square matrix, or a linear system in
            continuous time, which may be time-varying.
        t: A time, or a 1-D array of times, which then form the first axis of the result.
        t0: The starting time. It may follow t.
        terms: How many terms to add, counting I as the first.

    Returns:
        The partial sum. It differs from Φ by at most eˢ sᵏ/k!, where k = `terms` and s = ∫‖A‖.

    Raises:
        ValueError: If the terms cancel to under half their digits, or A(t) cannot be resolved.
            Under a JAX transformation the result is then NaN.

    Accuracy:
        The integrals are taken on 64 intervals of 16 Chebyshev nodes, at O(n³) for each node and
        term. Panels are halved until none has an estimated error above 1e-13 of the largest term
        (1e-5 in single precision), which also finds jumps. Under a trace they are not halved. A
        pulse shorter than |t - t0|/600 can be missed.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.classical.peano_baker(lambda t: [[0, t], [1, 0]], 1, terms=3).round(4))
        [[1.3333 0.5   ]
         [1.     1.1667]]
    """
    if not is_whole(terms) or terms < 1:
        raise ValueError(f"terms must be a positive Python integer, but is {terms!r}.")
    system = system if is_system(system) else TimeVaryingSystem(system)
    system = read_linear(system, "Peano-Baker series")
    if system.discrete:
        raise ValueError("The Peano-Baker series is for continuous time; use `transition_matrix`.")
    last, first = read_times(system, t, "t"), read_times(system, t0, "t0")
    if first.values.ndim:
        raise ValueError("t0 must be one number; for several, use jax.vmap.")
    real, size = real_dtype(system._dtype), system.order * system._size
    start, ends = cast(first, real), cast(last._replace(values=last.values.reshape(-1)), real)
    if is_traced((system, start, ends)):
        sums = _on_equal_intervals(system, start, ends, int(terms))
    else:
        start, ends = jax.device_get((start, ends))
        sums = np.array([_adapted(system, start, end, int(terms)) for end in ends], system._dtype)
    return jax.device_put(sums.reshape(*last.values.shape, size, size))


@compiled("terms")
def _on_equal_intervals(system: System, start: Array, ends: Array, terms: int) -> Array:
    def one(end: Array) -> Array:
        edges = _first_edges(system, start, end, jnp)
        total, unresolved, cancelled = _series(system, edges, terms)
        return total * jnp.where(unresolved.any() | cancelled, jnp.nan, 1)

    return lax.map(one, ends)


def _first_edges(system: System, start: Any, end: Any, xp: Any) -> Any:
    """Equal intervals, which are split where the system jumps."""
    edges = xp.linspace(start, end, _FIRST_PANELS + 1, dtype=start.dtype)
    if system._jumps is None:
        return edges
    jumps = xp.clip(xp.asarray(system._jumps, start.dtype), edges.min(), edges.max())
    edges = xp.sort(xp.concatenate([edges, jumps]))
    return xp.where(end < start, edges[::-1], edges)


def _adapted(system: System, start: np.ndarray, end: np.ndarray, terms: int) -> np.ndarray:
    edges = _first_edges(system, start, end, np)
    for _ in range(_MOST_ROUNDS):
        room = [intervals + 1 - len(edges) for intervals in _PANELS if intervals + 1 >= len(edges)]
        if not room:
            break
        padded = jax.device_put(np.pad(edges, (0, room[0]), mode="edge"))
        total, unresolved, cancelled = jax.device_get(_series_by_count(system, padded, terms))
        if not np.isfinite(total).all():
            raise ValueError(
                f"The Peano-Baker series is not finite at t = {end:g}; check that A(t) is finite "
                "from t0 to there, ends included, or take t nearer to t0."
            )
        if unresolved.any():
            split = np.flatnonzero(unresolved)
            edges = np.insert(edges, split + 1, (edges[split] + edges[split + 1]) / 2)
        elif cancelled:
            raise ValueError(
                f"The terms of the Peano-Baker series cancel to under half their digits at "
                f"t = {end:g}; take t nearer to t0, or use `transition_matrix`."
            )
        else:
            return total
    raise ValueError(
        f"A(t) changes too fast to integrate from {start:g} to {end:g} on {_PANELS[-1]} intervals; "
        "take t nearer to t0."
    )


def _series(
    system: System, edges: Float[Array, " intervals+1"], terms: Any
) -> tuple[Inexact[Array, "n n"], Bool[Array, " intervals"], Bool[Array, ""]]:
    """The sum at the last edge, the intervals that are too wide, and whether the terms cancel."""
    nodes, integrals, tail = _rule(edges.dtype)
    widths = jnp.diff(edges)
    times = edges[:-1, None] * (1 - nodes) + edges[1:, None] * nodes
    if system._jumps is not None:
        # Each interval reads A on its own side of a jump.
        middles = times.mean(axis=1, keepdims=True)
        times += lax.stop_gradient(
            4 * epsilon(edges.dtype) * abs(times) * jnp.sign(middles - times)
        )
    A = jax.vmap(jax.vmap(lambda t: system._coefficients(t)[0]))(times)
    A = A * widths[:, None, None, None]

    def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        term, total, errors, largest = state
        integrand = A @ term
        within = jnp.einsum("ij,pjab->piab", integrals, integrand)
        term = within + (jnp.cumsum(within[:, -1], axis=0) - within[:, -1])[:, None]
        errors += abs(jnp.einsum("ij,pjab->piab", tail, integrand)).max(axis=(1, 2, 3))
        return term, total + term[-1, -1], errors, jnp.maximum(largest, abs(term).max())

    identity = jnp.eye(A.shape[-1], dtype=A.dtype)
    first = jnp.broadcast_to(identity, A.shape), identity, 0 * widths, jnp.ones((), edges.dtype)
    _, total, errors, largest = lax.fori_loop(1, terms, advance, first)
    tolerance = 1e-13 if is_double(A.dtype) else 1e-5
    # A sum that is small because of where it is cut off, like 1 - t at 1, has lost nothing.
    cancelled = largest * epsilon(A.dtype) ** 0.5 > jnp.maximum(abs(total).max(), 1 / largest)
    return total, errors > tolerance * largest, cancelled


# The number of terms is traced here, so that a study of convergence compiles once.
_series_by_count = compiled()(_series)


@functools.cache
def _rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and the maps from values there to integrals and to the last coefficients.

    Both ends are nodes, so no jump can hide between two intervals.
    """
    points = chebyshev.chebpts2(_NODES)
    coefficients = np.linalg.inv(chebyshev.chebvander(points, _NODES - 1))
    integrals = chebyshev.chebval(points, chebyshev.chebint(coefficients, lbnd=-1, scl=0.5)).T
    nodes, integrals, tail = (
        part.astype(dtype) for part in ((points + 1) / 2, integrals, coefficients[-2:])
    )
    return nodes, integrals, tail
