"""What every kind of system supplies to the verbs."""

import abc
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Real

from jaxctrl._tracing.arrays import is_traced


class System(eqx.Module):
    """A system whose state has `order` blocks: the position, then its derivatives.

    Its first-order form is z' = A(t)z + B(t)u, with `_force` added to the last block if it is
    not linear. A bilinear system has no such form, and supplies only `_next_state`.
    """

    C: eqx.AbstractVar[Inexact[Array, "p n"] | None]
    discrete: eqx.AbstractVar[bool]

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The highest derivative in the system's equation."""

    @abc.abstractmethod
    def first_order(self) -> "System":
        """The companion form, whose state stacks the position and its derivatives."""

    @property
    @abc.abstractmethod
    def _layout(self) -> jax.ShapeDtypeStruct:
        """The shape and type of B, with the batch axes of a system that came out of `vmap`."""

    @abc.abstractmethod
    def _coefficients(
        self, t: Real[Array, ""]
    ) -> tuple[Inexact[Array, "N N"], Inexact[Array, "N m"]]:
        """A(t) and B(t) of the first-order form."""

    def _astype(self, dtype: np.dtype) -> Self:
        """The same system, computing in another type."""
        return self if dtype == self._dtype else jax.tree.map(lambda M: M.astype(dtype), self)

    @property
    def _is_linear(self) -> bool:
        return True

    @property
    def _linear_part(self) -> "System":
        return self

    @property
    def _jumps(self) -> Float[Array | np.ndarray, " jumps"] | None:
        """The times named for jumps of A, B and f, in any order, or None if there are none."""
        return None

    def _force(self, t: Real[Array, ""], x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        """The nonlinear term of the highest derivative, at the position x."""
        return 0 * x

    def _solve_leading(self, right: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        """What a term on the right-hand side adds to the highest derivative."""
        return right

    def _next_state(
        self, x: Inexact[Array, " N"], u: Inexact[Array, " m"], scale: Real[Array, ""]
    ) -> Inexact[Array, " N"]:
        """One step in discrete time, where x and the result are `scale` times the state."""
        A, B = self._coefficients(0 * scale)
        return A @ x + B @ (scale * u)

    def _highest_derivative(
        self, t: Real[Array, ""], state: Inexact[Array, " N"], u: Inexact[Array, " m"]
    ) -> Inexact[Array, " n"]:
        (A, B), n = self._coefficients(t), self._size
        linear = A[-n:] @ state + B[-n:] @ u
        return linear if self._is_linear else linear + self._force(t, state[:n])

    @property
    def _size(self) -> int:
        """The length of the position."""
        return self._layout.shape[-2]

    @property
    def _inputs(self) -> int:
        return self._layout.shape[-1]

    @property
    def _dtype(self) -> np.dtype:
        return self._layout.dtype

    def __str__(self) -> str:
        leaves = jax.tree.leaves(self)
        if is_traced(self) or not all(map(eqx.is_array, leaves)) or self._layout.ndim != 2:
            return repr(self)
        time = "discrete" if self.discrete else "continuous"
        return (
            f"{type(self).__name__}: {self.order * self._size} state(s), "
            f"{self._inputs} input(s), {time} time, {self._dtype}"
        )
