"""Matrix products with more digits than the working precision, from ordinary products.

Each factor is cut into a head and a tail. The heads are so short that their product has no
rounding error at all, so what is rounded is small (Ozaki's error-free splitting). A product
costs three ordinary ones and gains `extra_bits` bits: about 22 in double precision and 9 in
single. Nothing here has a useful derivative.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._tracing.arrays import is_double


class Compensated(NamedTuple):
    """The unevaluated sum `high + low`, of which `high` is the nearest ordinary array."""

    high: Inexact[Array, "..."]
    low: Inexact[Array, "..."]

    @staticmethod
    def of(array: Inexact[Array, "..."]) -> "Compensated":
        return Compensated(array, jnp.zeros_like(array))

    @staticmethod
    def of_fractions(values: Sequence[Fraction], dtype: np.dtype) -> "Compensated":
        high = np.array([float(value) for value in values], dtype)
        low = [float(v - Fraction(float(h.real))) for v, h in zip(values, high, strict=True)]
        return Compensated(jnp.asarray(high), jnp.asarray(low, dtype))

    def map(self, rearrange: Any) -> "Compensated":
        """Apply an operation that does not round: a slice, a reshape, a power of two."""
        return Compensated(rearrange(self.high), rearrange(self.low))

    def __matmul__(self, other: "Compensated | Array") -> "Compensated":
        other = other if isinstance(other, Compensated) else Compensated.of(other)
        bits = extra_bits(jnp.result_type(self.high, other.high), len(other.high))
        left, right = _head(self.high, 1, bits), _head(other.high, 0, bits)
        left_tail, right_tail = (self.high - left) + self.low, (other.high - right) + other.low
        return add(left @ right, left @ right_tail + left_tail @ other.high)


def graded_product(left: Compensated, right: Compensated) -> Compensated:
    """`left @ right` where the rows of `right` may differ greatly in size.

    A head keeps only the entries near the largest of its column, so the rows are evened first.
    """
    largest = _largest(right.high, 1)
    rows = power_of_two(largest)
    left = left.map(lambda part: part * jnp.where(largest > 0, rows, 0).T)
    return left @ right.map(lambda part: part * (1 / rows))


def hstack(blocks: Sequence[Any]) -> Any:
    """`jnp.hstack` for ordinary or compensated arrays."""
    return jax.tree.map(lambda *parts: jnp.hstack(parts), *blocks)


def solve(matrix: Inexact[Array, "n n"], right: Inexact[Array, "n k"]) -> Compensated:
    """matrix⁻¹ right, by iterative refinement."""
    divide = factorisations.solver(matrix)

    def refine(_: int, solution: Compensated) -> Compensated:
        product = graded_product(Compensated.of(matrix), solution)
        correction = divide((right - product.high) - product.low)
        return add(solution.high, solution.low + correction)

    return lax.fori_loop(0, 5, refine, Compensated.of(jnp.zeros_like(right)))


def extra_bits(dtype: np.dtype, length: int) -> int:
    """The bits in a head, such that a sum of `length` products of heads is exact."""
    terms = length * (2 if jnp.issubdtype(dtype, jnp.complexfloating) else 1)
    return (np.finfo(dtype).nmant + 1 - math.ceil(math.log2(terms))) // 2


def power_of_two(size: Float[Array, "..."]) -> Float[Array, "..."]:
    """The largest power of two not above `size`, and 1 where that is zero."""
    integer, mask = (np.int64, 0x7FF << 52) if is_double(size.dtype) else (np.int32, 0xFF << 23)
    power = lax.bitcast_convert_type(lax.bitcast_convert_type(size, integer) & mask, size.dtype)
    return jnp.where(power > 0, power, 1)


def _head(array: Array, axis: int, bits: int) -> Array:
    """Round to whole multiples of a unit that is common along `axis`, of at most `bits` bits."""
    # Adding this pushes every lower bit off the end.
    shift = power_of_two(_largest(array, axis)) * (3 * 2.0 ** (np.finfo(array.dtype).nmant - bits))

    def rounded(part: Array) -> Array:
        return (part + shift) - shift

    if jnp.iscomplexobj(array):
        return lax.complex(rounded(array.real), rounded(array.imag))
    return rounded(array)


def _largest(array: Array, axis: int) -> Array:
    return jnp.max(abs(array), axis, keepdims=True)


def add(first: Array, second: Array) -> Compensated:
    """Knuth's sum without rounding error."""
    high = first + second
    part = high - first
    return Compensated(high, (first - (high - part)) + (second - part))
