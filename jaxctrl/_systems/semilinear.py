"""Linear systems with a nonlinear force."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.nonlinear import require_matrices
from jaxctrl._systems.times import read_jumps
from jaxctrl._tracing.arrays import is_traced, read
from jaxctrl._tracing.formulas import Formula, trace

_REAL_ONLY = "A semilinear system must be real; make states of the real and imaginary parts."


class SemilinearSystem(System):
    """A continuous-time linear system with f(t, x) added to its right-hand side.

    For example x' = Ax + Bu + f(t, x), or Mx'' + Dx' + Kx = Bu + f(t, x).

    Args:
        linear: A real linear system in continuous time, of any order, or a time-varying one.
        f: A function of one time and one state, which is the position above order one. It
            returns n numbers, and is written with `jax.numpy`. It is traced here, once, in the
            precision of `linear`. The numbers that it closes over, or holds as a pytree, can be
            differentiated and batched.
        jumps: The times at which f switches, or a short pulse starts and ends, as for
            `TimeVaryingSystem`. Those of a time-varying `linear` need not be repeated.

    Example:
        >>> import jax.numpy as jnp, jaxctrl as jc
        >>> pendulum = jc.SemilinearSystem(jc.SecondOrderSystem(0, 1), lambda t, x: -jnp.sin(x))
        >>> print(f"{jc.steer(pendulum, 0, [jnp.pi, 0], 3).energy:.6f}")
        5.400254
    """

    linear: System
    f: Formula
    jumps: Float[Array, " jumps"] | None

    def __init__(self, linear: Any, f: Callable[[Any, Any], Any], *, jumps: Any = None) -> None:
        self.linear, self.jumps = as_system(linear), read_jumps(jumps)
        require_matrices(self.linear)
        if self.linear.discrete or not self.linear._is_linear:
            kind = ("discrete " if self.linear.discrete else "") + type(self.linear).__name__
            raise ValueError(
                f"The first argument must be a linear system in continuous time, but is a {kind}."
            )
        if jnp.issubdtype(self._dtype, jnp.complexfloating):
            raise ValueError(_REAL_ONLY)
        if not callable(f):
            raise ValueError(f"f must be a function f(t, x), but is a {type(f).__name__}.")
        size, dtype = self._size, self._dtype

        def vector(result: Any) -> Array:
            values = jnp.asarray(read(result, "f(t, x)").values)
            if jnp.iscomplexobj(values):
                raise ValueError(_REAL_ONLY)
            if values.size != size or values.squeeze().ndim > 1:
                raise ValueError(
                    f"f(t, x) must return {size} number(s), like x, but returns shape "
                    f"{values.shape}."
                )
            return values.reshape(-1).astype(dtype)

        arguments = (jax.ShapeDtypeStruct(shape, dtype) for shape in [(), (size,)])
        try:
            self.f = trace(f, "f", vector, *arguments)
        except IndexError as error:
            cure = "; for a force that depends on the velocity, use `linear.first_order()`"
            what = f"the position{cure}" if self.order > 1 else "the state"
            raise ValueError(
                f"f(t, x) has a bad index ({error}). x holds {size} number(s), {what}."
            ) from error

    @property
    def C(self) -> Array | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The output matrix of the linear part."""
        return self.linear.C

    @property
    def discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Always False."""
        return False

    @property
    def order(self) -> int:
        """That of the linear part."""
        return self.linear.order

    def first_order(self) -> "SemilinearSystem":
        """The companion form, whose state stacks the position and its derivatives."""
        n = self._size

        def f(t: Array, state: Array) -> Array:
            return jnp.pad(self._force(t, state[:n]), (len(state) - n, 0))

        return SemilinearSystem(self.linear.first_order(), f, jumps=self.jumps)

    @property
    def _layout(self) -> jax.ShapeDtypeStruct:
        return self.linear._layout

    def _coefficients(self, t: Real[Array, ""]) -> tuple[Array, Array]:
        return self.linear._coefficients(t)

    def _astype(self, dtype: np.dtype) -> Self:
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise ValueError(_REAL_ONLY)
        # f was traced in one precision, so the system cannot gain digits.
        if np.dtype(dtype).itemsize >= self._dtype.itemsize:
            return self
        return eqx.tree_at(lambda system: system.linear, self, self.linear._astype(dtype))

    @property
    def _is_linear(self) -> bool:
        return False

    @property
    def _linear_part(self) -> System:
        return self.linear

    @property
    def _jumps(self) -> Float[Array | np.ndarray, " jumps"] | None:
        own, inherited = self.jumps, self.linear._jumps
        if own is None or inherited is None:
            return inherited if own is None else own
        return (jnp if is_traced((own, inherited)) else np).concatenate([inherited, own])

    def _force(self, t: Real[Array, ""], x: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.linear._solve_leading(self.f(t, x).astype(self._dtype))

    def _jacobians(
        self, t: Real[Array, ""], z: Float[Array, " N"], u: Array
    ) -> tuple[Array, Array]:
        (A, B), rest = self._coefficients(t), len(z) - self._size
        D = jax.jacfwd(self._force, 1)(t, z[: self._size])
        # f may be finite where its derivative is not, as ‖x‖x is at rest.
        return A + jnp.pad(jnp.where(jnp.isfinite(D), D, 0), ((rest, 0), (0, rest))), B

    def _rounding(self, t: Real[Array, ""], z: Float[Array, " N"], u: Array) -> Float[Array, " N"]:
        of_force = self.f._rounding(t, z[: self._size]).astype(self._dtype)
        return jnp.pad(abs(self.linear._solve_leading(of_force)), (len(z) - self._size, 0))
