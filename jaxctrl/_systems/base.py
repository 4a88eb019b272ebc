"""What every kind of system supplies to the verbs."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Real

from jaxctrl._tracing.arrays import is_traced, real_dtype


class System(eqx.Module):
    """A system whose state has `order` blocks: the position, then its derivatives.

    Every kind has a `_rate`. For most it is A(t)z + B(t)u, with `_force` added to the last block
    if the system is not linear. The other kinds refuse `_coefficients` and `_linear_part`.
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

    def _rate(
        self, t: Real[Array, ""], z: Inexact[Array, " N"], u: Inexact[Array, " m"]
    ) -> Inexact[Array, " N"]:
        """z' for the first-order state z, or in discrete time the state after step t."""
        (A, B), n = self._coefficients(t), self._size
        linear = A @ z + B @ u
        return (
            linear if self._is_linear else linear + jnp.pad(self._force(t, z[:n]), (len(z) - n, 0))
        )

    def _jacobians(
        self, t: Real[Array, ""], z: Inexact[Array, " N"], u: Inexact[Array, " m"]
    ) -> tuple[Inexact[Array, "N N"], Inexact[Array, "N m"]]:
        """The derivatives of `_rate` in z and in u."""
        return self._coefficients(t) if self._is_linear else jax.jacfwd(self._rate, (1, 2))(t, z, u)

    def _rounding(
        self, t: Real[Array, ""], z: Inexact[Array, " N"], u: Inexact[Array, " m"]
    ) -> Float[Array, " N"]:
        """How far terms that cancel inside the user's f can move each entry of `_rate`."""
        return jnp.zeros(z.shape, real_dtype(z.dtype))

    def _next_state(
        self,
        k: Real[Array, ""],
        z: Inexact[Array, " N"],
        u: Inexact[Array, " m"],
        scale: Real[Array, ""],
    ) -> Inexact[Array, " N"]:
        """One step in discrete time, where z and the result are `scale` times the state."""
        if self._is_linear:
            return self._rate(k, z, scale * u)
        return scale * self._rate(k, z / scale, u)

    def _highest_derivative(
        self, t: Real[Array, ""], state: Inexact[Array, " N"], u: Inexact[Array, " m"]
    ) -> Inexact[Array, " n"]:
        return self._rate(t, state, u)[-self._size :]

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

    @property
    def _precision(self) -> np.dtype | None:
        """The least real type to compute in, or None to follow the states."""
        return real_dtype(self._dtype)

    def __str__(self) -> str:
        leaves = jax.tree.leaves(self)
        if is_traced(self) or not all(map(eqx.is_array, leaves)) or self._layout.ndim != 2:
            return repr(self)
        time = "discrete" if self.discrete else "continuous"
        return (
            f"{type(self).__name__}: {self.order * self._size} state(s), "
            f"{self._inputs} input(s), {time} time, {self._dtype}"
        )
