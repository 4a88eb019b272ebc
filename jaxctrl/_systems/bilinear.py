"""Discrete-time systems whose one input multiplies the state."""

from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Real

from jaxctrl._systems.base import System
from jaxctrl._systems.checks import read_square, unify

_NOT_LINEAR = (
    "This needs a system of the form Ax + Bu, but the input of a bilinear system multiplies its "
    "state; use steer, refine, simulate, verify or controllability on it."
)


class BilinearSystem(System):
    """The system x⁺ = (A + uI)x, in discrete time, with one real input u.

    It is never controllable, since the origin stays where it is. But if the eigenvalues of A are
    real, and each has one Jordan block, of size one or two, then almost every state can be
    steered to almost every other (Tie's Theorem 1). An immutable pytree.

    Args:
        A: A real n×n matrix, as a list or a NumPy, JAX or SciPy sparse array. Integers and
            booleans become floating point.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.BilinearSystem([[1, 1], [0, 2]]))
        BilinearSystem: 2 state(s), 1 input(s), discrete time, float64
    """

    A: Float[Array, "n n"]

    def __init__(self, A: Any) -> None:
        A = read_square(A, "A")
        if np.iscomplexobj(A.values):
            raise ValueError(
                "A bilinear system must be real; make states of the real and imaginary parts."
            )
        (self.A,) = unify(A)

    @property
    def C(self) -> None:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Always None."""
        return None

    @property
    def discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Always True."""
        return True

    @property
    def order(self) -> int:
        """Always 1."""
        return 1

    def first_order(self) -> "BilinearSystem":
        """The system itself."""
        return self

    @property
    def _layout(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*self.A.shape[:-1], 1), self.A.dtype)

    def _rate(
        self, t: Real[Array, ""], z: Inexact[Array, " n"], u: Inexact[Array, " 1"]
    ) -> Inexact[Array, " n"]:
        return self.A @ z + u * z

    def _next_state(self, k: Array, z: Array, u: Array, scale: Array) -> Inexact[Array, " n"]:
        return self._rate(k, z, u)

    @property
    def _is_linear(self) -> bool:
        return False

    # With B = 0 in their place, whatever asks for these would answer for another system.
    @property
    def _linear_part(self) -> NoReturn:
        raise ValueError(_NOT_LINEAR)

    def _coefficients(self, t: Real[Array, ""]) -> NoReturn:
        raise ValueError(_NOT_LINEAR)
