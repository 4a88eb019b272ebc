"""A time-invariant system as NumPy arrays, for the tests that need its numbers."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from jaxctrl._controllability.units import has_rounded_zeros, rescale, rounding_level
from jaxctrl._linalg.balancing import balance
from jaxctrl._systems.checks import is_singular, scaled_condition
from jaxctrl._systems.companion import PolynomialSystem
from jaxctrl._systems.constant import require_finite
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import real_dtype
from jaxctrl._tracing.compilation import compiled

_balance = compiled()(balance)


class Pair(NamedTuple):
    """A first-order form after `rescale`. Its eigenvalues times `rate` are the system's."""

    A: Inexact[np.ndarray, "N N"]
    B: Inexact[np.ndarray, "N m"]
    rate: float


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A_l q⁽ˡ⁾ + … + A₀q = Bu, in double precision. `dtype` is what the numbers were stored in."""

    lower: list[Inexact[np.ndarray, "n n"]]
    leading: Inexact[np.ndarray, "n n"] | None
    B: Inexact[np.ndarray, "n m"]
    dtype: np.dtype

    @staticmethod
    def of(system: TimeInvariantSystem) -> "Model":
        wide = np.result_type(system._dtype, np.float64)
        if isinstance(system, PolynomialSystem):
            with jax.ensure_compile_time_eval():
                lower, leading = system._polynomial()
        else:
            lower, leading = [-np.asarray(system.first_order().A)], None
        lower = [np.asarray(A).astype(wide) for A in lower]
        leading = None if leading is None else np.asarray(leading).astype(wide)
        B = np.asarray(system.B).astype(wide) if system._inputs else np.zeros_like(lower[0][:, :1])
        model = Model(lower, leading, B, system._dtype)
        # A system that was built under a trace, or by arithmetic on pytrees, was never checked.
        require_finite(model.stored)
        if leading is not None and is_singular(leading):
            raise ValueError("The leading coefficient is singular; eliminate the constraints.")
        return model

    @property
    def dimension(self) -> int:
        return len(self.lower) * len(self.B)

    @functools.cached_property
    def level(self) -> float:
        """The largest margin that rounding can explain."""
        condition = 1.0 if self.leading is None else scaled_condition(self.leading)
        return float(rounding_level(self.dtype, condition))

    @functools.cached_property
    def first_order(self) -> tuple[Inexact[np.ndarray, "N N"], Inexact[np.ndarray, "N m"]]:
        rows = self.right_side
        if self.leading is not None:
            # Rows are evened out first, or the units of the equations would choose the pivots.
            sizes = np.ldexp(1.0, np.frexp(abs(self.leading).max(1, keepdims=True))[1] - 1)
            rows = np.linalg.solve(self.leading / sizes, rows / sizes)
        if not np.isfinite(rows).all():
            raise ValueError("The first-order form overflows; rescale the leading coefficient.")
        return self.companion(rows)

    @functools.cached_property
    def exponents(self) -> Float[np.ndarray, " N"]:
        """The base-2 logarithms of the units that balance the first-order form."""
        size = abs(self.first_order[0])
        root = np.sqrt(size)
        # Balancing leaves such a matrix alone, and need not be compiled for it.
        is_even = size.max() / 2 <= (root * root.T).max()
        if is_even or has_rounded_zeros(size, self.dtype):
            return np.zeros(len(size))
        with jax.ensure_compile_time_eval():
            units = _balance((size / size.max()).astype(real_dtype(self.dtype)))
        return np.log2(np.asarray(units, float)).round()

    @functools.cached_property
    def balanced(self) -> Pair:
        return Pair(*rescale(*self.first_order, self.exponents))

    def transposed(self, C: Inexact[np.ndarray, "p n"]) -> "Model":
        """The dual, whose uncontrollable modes are those that y = Cq does not show."""
        leading = None if self.leading is None else self.leading.T
        return Model([A.T for A in self.lower], leading, C.T.astype(self.B.dtype), self.dtype)

    @property
    def coefficients(self) -> list[Inexact[np.ndarray, "n n"]]:
        """A₀ to A_l."""
        return [*self.lower, np.eye(len(self.B)) if self.leading is None else self.leading]

    @property
    def stored(self) -> list[np.ndarray]:
        return [*self.lower, self.B, *([] if self.leading is None else [self.leading])]

    @property
    def right_side(self) -> Inexact[np.ndarray, "n N+m"]:
        return np.hstack([*(-A for A in self.lower), self.B])

    def companion(self, last_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (n, width), N = last_rows.shape, self.dimension
        whole = np.vstack([np.eye(N - n, width, n), last_rows])
        return whole[:, :N].copy(), whole[:, N:].copy()
