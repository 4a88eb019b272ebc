"""Linear systems with constant matrices, and the first-order form that they all have."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Real

from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.exponential import expm
from jaxctrl._systems.base import System
from jaxctrl._systems.checks import read_input_matrix, read_output_matrix, read_square, unify
from jaxctrl._tracing.arrays import Numbers, cast, is_traced, read


class TimeInvariantSystem(System):
    """A linear system with constant matrices."""

    B: Inexact[Array, "n m"]
    C: Inexact[Array, "p n"] | None
    discrete: bool = eqx.field(static=True)

    @abc.abstractmethod
    def first_order(self) -> "LinearSystem":
        """The companion form, whose state stacks the position and its derivatives."""

    def _exact_dynamics(self) -> tuple[Compensated, Compensated]:
        """A and B of the companion form, with the digits that forming it rounds away."""
        form = self.first_order()
        return Compensated.of(form.A), Compensated.of(form.B)

    def _companion_condition(self) -> Real[Array, ""] | float:
        """How many roundings forming the companion form can be worth."""
        return 1.0

    def _propagator(self, t: Real[Array, ""]) -> Inexact[Array, "N N"]:
        """The transition matrix of the companion form over a continuous time t."""
        return expm(self.first_order().A * t)

    @property
    def _layout(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.B.shape, self.B.dtype)

    def _coefficients(self, t: Real[Array, ""]) -> tuple[Array, Array]:
        form = self.first_order()
        return form.A, form.B

    def _with_inputs(self, B: Inexact[Array, "n k"]) -> Self:
        return eqx.tree_at(lambda system: system.B, self, B)


class LinearSystem(TimeInvariantSystem):
    """The system x' = Ax + Bu, or x⁺ = Ax + Bu in discrete time, with the output y = Cx.

    An immutable pytree: `jit`, `vmap` and `grad` pass through its matrices.

    Args:
        A: The n×n state matrix. Matrices may be lists or NumPy, JAX or SciPy sparse arrays, real
            or complex. Integers and booleans become floating point.
        B: The n×m input matrix. A vector is one column. Without it the system has no inputs,
            and `B` has no columns.
        C: The p×n output matrix, which `steer(..., output=True)` aims at. A vector is one row.
        discrete: Whether time moves in whole steps.
        dt: The length of a step in discrete time, if it has one. Summaries show it, and horizons
            and times still count steps.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.LinearSystem([[0, 1], [0, 0]], [0, 1]))
        LinearSystem: 2 state(s), 1 input(s), continuous time, float64
    """

    A: Inexact[Array, "n n"]
    # A leaf, so that systems with different steps can be stacked into a batch.
    _dt: Inexact[Array, ""] | None

    def __init__(
        self, A: Any, B: Any = None, C: Any = None, *, discrete: bool = False, dt: Any = None
    ) -> None:
        if not isinstance(discrete, bool | np.bool_):
            raise ValueError(f"discrete must be True or False, but is {discrete!r}.")
        A = read_square(A, "A")
        size = len(A.values)
        self.A, self.B, self.C = unify(A, read_input_matrix(B, size), read_output_matrix(C, size))
        self.discrete = bool(discrete)
        self._dt = None if dt is None else cast(_read_step(dt, self.discrete), self.A.dtype)

    @property
    def dt(self) -> Float[Array, ""] | None:
        """The length of a step, or None if it is not known or time is continuous."""
        return None if self._dt is None else self._dt.real

    @property
    def order(self) -> int:
        """Always 1."""
        return 1

    def first_order(self) -> "LinearSystem":
        """The system itself."""
        return self


def _read_step(dt: Any, discrete: bool) -> Numbers:
    if not discrete:
        raise ValueError("dt is the step of a discrete system; pass discrete=True, or no dt.")
    step = read(dt, "dt")
    value = step.values
    if value.ndim or value.dtype.kind not in "iuf" or not (is_traced(value) or value > 0):
        raise ValueError(f"dt must be one positive number, but is {dt!r}.")
    return step
