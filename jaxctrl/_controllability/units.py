"""The units of states, inputs and time in which a margin is measured.

The functions take NumPy arrays or traced ones, so that both kinds of caller get the same units.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctrl._tracing.arrays import epsilon, is_double

# Beyond this n²m, `lift` does not follow each input by itself.
_MOST_PRODUCTS = 2**22


def namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def while_loop(xp: Any, unfinished: Callable[[Any], Any], advance: Callable, state: Any) -> Any:
    if xp is jnp:
        return lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


def rounding_level(dtype: np.dtype, condition: Any = 1.0) -> Any:
    """The largest margin that rounding can explain. `condition` is the leading coefficient's.

    Building a model takes many roundings, but single precision has few digits to spare for them.
    """
    return epsilon(dtype) * ((512 if is_double(dtype) else 16) + condition - 1)


def lifted_level(dtype: np.dtype, level: Any) -> Any:
    """What a margin must exceed in the units of `lift`, which magnify some rounding errors too."""
    return level * epsilon(dtype) ** -0.2


def rescale(A: Any, B: Any, exponents: Any) -> tuple[Any, Any, Any]:
    """The pair for states in units of 2^exponents, with ‖A‖_F and each column of B brought to 1.

    Also returns the number that A, and so each eigenvalue, was divided by.
    """
    xp = namespace(A)
    limits = np.finfo(A.dtype)

    def power(exponents: Any) -> Any:
        # A factor that would overflow only ever meets a zero.
        clipped = xp.clip(exponents, limits.minexp, limits.maxexp - 2).astype(np.int32)
        return xp.ldexp(xp.ones(clipped.shape, limits.dtype), clipped)

    A, first = _normalise(A, None)
    A, second = _normalise(A * power(exponents - exponents[:, None]), None)
    B = _normalise(_normalise(B, 0)[0] * power(-exponents[:, None]), 0)[0]
    return A, B, first * second


def lift(A: Any, B: Any, given_B: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Exponents for `rescale` that give each state a path of large entries from an input.

    Balancing cannot even out states that are coupled one way or not at all. Here the unit of a
    state is the largest product of entries along a path to it, which follows any change of units.
    `given_B` is B before balancing.

    Also returns whether every state has such a path that does not rest on a rounded zero.
    """
    xp = namespace(A)
    links = logarithms(A, None)
    direct = xp.where(above_gap(logarithms(given_B, 0), dtype), logarithms(B, 0), -np.inf)
    if A.size * B.shape[1] > _MOST_PRODUCTS:
        direct = direct.max(1, keepdims=True)

    def extend(state: tuple[Any, Any]) -> tuple[Any, Any]:
        reach = xp.maximum(state[0], (links[None] + state[0].T[:, None]).max(2).T)
        return reach, (reach > state[0]).any()

    # A row for each state, and a column for each input.
    reach = while_loop(xp, lambda state: state[1], extend, (direct, xp.asarray(True)))[0]
    reached = above_gap(reach, dtype)
    reach, counts = xp.where(reached, reach, 0), reached.astype(reach.dtype)
    # Inputs get the units in which they act alike on the states that they share.
    shared, totals = counts.T @ counts, reach.T @ counts
    excess = ((totals - totals.T) / xp.maximum(shared, 1)).sum(1)
    excess = excess / xp.maximum((shared > 0).astype(reach.dtype).sum(1), 1)
    best = xp.where(reached, reach - excess[None], -np.inf).max(1)
    return xp.where(reached.any(1), xp.round(best), 0), reached.any(1).all()


def logarithms(matrix: Any, axis: int | None) -> Any:
    """The sizes of the entries in bits, relative to the largest along an axis."""
    xp, size = namespace(matrix), abs(matrix)
    largest = size.max(axis, keepdims=True)
    ratio = size / xp.where(largest > 0, largest, 1)
    return xp.where(ratio > 0, xp.log2(xp.where(ratio > 0, ratio, 1)), -np.inf)


def above_gap(bits: Any, dtype: np.dtype) -> Any:
    """Which sizes along the first axis are neither zero nor what rounding leaves of a zero.

    Units spread sizes out. Rounding leaves a gap of nearly the whole precision below the rest.
    Weak entries above it and magnified errors below it narrow that gap, as in a modal form from an
    eigensolver. So a narrower one counts too, if most of what is below lies near eps.
    """
    xp, present, precision = namespace(bits), bits > -np.inf, -math.log2(epsilon(dtype))
    absent = np.finfo(bits.dtype).min / 2
    ordered = xp.sort(xp.where(present, bits, absent), axis=0)
    gaps, depths = xp.diff(ordered, axis=0), ordered[-1:] - ordered[:-1]
    votes = xp.where(depths < 1.3 * precision, 1, xp.where(ordered[:-1] > absent, -1, 0))
    parts_the_digits = (depths - gaps < 0.5 * precision) & (depths > 0.6 * precision)
    narrow = (gaps > 0.35 * precision) & parts_the_digits & (xp.cumsum(votes, axis=0) > 0)
    wide = narrow | (gaps > 0.75 * precision)
    lowest = xp.where(wide, ordered[1:], -np.inf).max(0, keepdims=True, initial=-np.inf)
    return present & (bits >= lowest)


def has_rounded_zeros(A: Any, dtype: np.dtype) -> Any:
    """Whether the entries fall into two groups, of which the lower is what rounding leaves of zero.

    Balancing would magnify those, along a chain of integrators, until they seemed to be couplings.
    They must be small in themselves too, or the 1 in [[0, 1], [-1e16, 0]] would be one of them.
    """
    size, eps = abs(A), epsilon(dtype)
    lower = (size > 0) & (size < eps**0.45 * size.max())
    tiny = (size <= eps**0.8 * size.max()) & (size <= eps**0.55)
    return lower.any() & (tiny | ~lower).all()


def _normalise(matrix: Any, axis: int | None) -> tuple[Any, Any]:
    """The matrix over its Euclidean norm along an axis, and that norm. Zeros are divided by 1."""
    xp = namespace(matrix)
    largest = abs(matrix if xp is np else lax.stop_gradient(matrix)).max(axis)
    nonzero = largest > 0
    largest = xp.where(nonzero, largest, 1)
    matrix = matrix / largest
    length = xp.sqrt(xp.where(nonzero, (matrix * matrix.conj()).real.sum(axis), 1))
    return matrix / length, largest * length
