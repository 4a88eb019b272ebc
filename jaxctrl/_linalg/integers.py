"""Linear algebra without rounding, on NumPy arrays of Python integers.

A floating-point number is an integer times a power of two. So a determinant of stored numbers can
be found exactly and rounded once, however much of it cancels. All of this runs on the host.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact, Shaped


@dataclasses.dataclass(slots=True)
class _Gaussian:
    """A complex integer. Python's own have `real` and `imag` too, so the two kinds mix."""

    real: int
    imag: int

    def __bool__(self) -> bool:
        return bool(self.real or self.imag)

    def __neg__(self) -> "_Gaussian":
        return _Gaussian(-self.real, -self.imag)

    def __add__(self, other: Any) -> "_Gaussian":
        return _Gaussian(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "_Gaussian":
        return self + -other

    def __rsub__(self, other: Any) -> "_Gaussian":
        return -self + other

    def __mul__(self, other: Any) -> "_Gaussian":
        if isinstance(other, np.ndarray):
            return NotImplemented
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return _Gaussian(a * c - b * d, a * d + b * c)

    def __floordiv__(self, other: Any) -> "_Gaussian":
        top, bottom = _with_real_denominator(self, other)
        return _Gaussian(top.real // bottom, top.imag // bottom)

    def __rfloordiv__(self, other: int) -> "_Gaussian":
        return _Gaussian(other, 0) // self

    __radd__, __rmul__ = __add__, __mul__


def _with_real_denominator(top: Any, bottom: Any) -> tuple[Any, int]:
    if not bottom.imag:
        return top, bottom.real
    return top * _Gaussian(bottom.real, -bottom.imag), bottom.real**2 + bottom.imag**2


def as_integers(values: Inexact[np.ndarray, "..."]) -> tuple[Shaped[np.ndarray, "..."], int]:
    """Integers, and the power of two to divide them by to get `values`."""
    parts = [float(part).as_integer_ratio() for z in values.flat for part in (z.real, z.imag)]
    denominator = max((bottom for _, bottom in parts), default=1)
    tops = [top * (denominator // bottom) for top, bottom in parts]
    entries = [_Gaussian(a, b) if b else a for a, b in zip(tops[::2], tops[1::2], strict=True)]
    return np.array(entries, object).reshape(values.shape), denominator


def rounded(top: Any, bottom: Any, dtype: np.dtype) -> Inexact[np.ndarray, "..."]:
    """Quotients of integers as floating-point numbers, which are infinite where they overflow."""

    def divide(top: int, bottom: int) -> float:
        try:
            return top / bottom + 0.0  # Adding zero removes the sign of a zero.
        except OverflowError:
            return math.inf

    def quotient(top: Any, bottom: Any) -> complex:
        top, bottom = _with_real_denominator(top, bottom)
        return complex(divide(top.real, bottom), divide(top.imag, bottom))

    with np.errstate(over="ignore"):
        values = np.array(np.frompyfunc(quotient, 2, 1)(top, np.array(bottom, object)), complex)
        return (values if np.dtype(dtype).kind == "c" else np.real(values)).astype(dtype)


def cramer(
    matrix: Shaped[np.ndarray, "n n"], right: Shaped[np.ndarray, "n m"]
) -> tuple[Any, Shaped[np.ndarray, "n m"]] | None:
    """The determinant, and the adjugate times `right`. None if the matrix is singular.

    This is Bareiss's elimination, in which every entry is a minor and so every division is exact.
    """
    n, rows = len(matrix), np.hstack([matrix, right])
    pivot = 1
    for k in range(n):
        if not rows[k, k]:
            below = np.flatnonzero(rows[k:, k])
            if not below.size:
                return None
            # Negating one of the two rows keeps the sign of the determinant.
            rows[k], rows[k + below[0]] = -rows[k + below[0]], rows[k].copy()
        rest = rows[k + 1 :, k + 1 :]
        rest[:] = (rest * rows[k, k] - np.outer(rows[k + 1 :, k], rows[k, k + 1 :])) // pivot
        pivot = rows[k, k]
    solved = rows[:, n:] * pivot
    for k in reversed(range(n)):
        solved[k] = (solved[k] - rows[k, k + 1 : n] @ solved[k + 1 :]) // rows[k, k]
    return pivot, solved


def interpolate(
    points: Sequence[int], values: Shaped[np.ndarray, "d ..."]
) -> Shaped[np.ndarray, "d ..."]:
    """The coefficients, lowest power first, of integer polynomials with these values."""
    table, count = values.copy(), len(points)
    # Newton's divided differences, which are integers for such polynomials.
    for span in range(1, count):
        for k in reversed(range(span, count)):
            table[k] = (table[k] - table[k - 1]) // (points[k] - points[k - span])
    for k in reversed(range(count - 1)):
        table[k:-1] -= table[k + 1 :] * points[k]
    return table
