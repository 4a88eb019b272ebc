"""Linear systems whose matrices change with time."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Real

from jaxctrl._systems.base import System
from jaxctrl._systems.checks import read_input_matrix, read_output_matrix, read_square
from jaxctrl._systems.times import read_jumps
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, real_dtype
from jaxctrl._tracing.formulas import Formula, trace


class TimeVaryingSystem(System):
    """The system x' = A(t)x + B(t)u, or x⁺ = A(k)x + B(k)u, with the output y = C(t)x.

    Args:
        A: The n×n state matrix, or a function of one time that returns it, written with
            `jax.numpy`. A function is traced here, once. The numbers that it closes over, or holds
            as a pytree, can be differentiated and batched.
        B: The n×m input matrix, or such a function. A vector is one column, and None means no
            inputs.
        C: The p×n output matrix, or such a function. `steer(..., output=True)` aims at C(T)x(T).
        discrete: Whether time moves in whole steps. The functions then get the step k as an
            integer, which can index a JAX array.
        jumps: The times at which A or B switches, or a short pulse starts and ends, in any order.
            Every mesh and integrator stops at those within its horizon. A time that A or B depends
            on can be differentiated only if it is named here.

    Example:
        >>> import jax.numpy as jnp, jaxctrl as jc
        >>> swing = jc.TimeVaryingSystem(lambda t: [[0, 1], [-1 - jnp.cos(2 * t) / 2, 0]], [0, 1])
        >>> print(f"{jc.minimum_energy(swing, [1, 0], [0, 0], 6):.10f}")
        0.3408564965
        >>> leak = jc.TimeVaryingSystem(lambda t: jnp.where(t <= 1, -0.7, 0), 1, jumps=[1])
        >>> print(f"{jc.minimum_energy(leak, 1, 0, 3):.10f}")
        0.0971563726
    """

    A: Formula | Inexact[Array, "n n"]
    B: Formula | Inexact[Array, "n m"]
    C: Formula | Inexact[Array, "p n"] | None
    discrete: bool = eqx.field(static=True)
    jumps: Float[Array, " jumps"] | None
    # Zeros with the shape of B, which carry the system's type and its batch axes.
    _blank: Inexact[Array, "n m"]

    def __init__(
        self, A: Any, B: Any = None, C: Any = None, *, discrete: bool = False, jumps: Any = None
    ) -> None:
        self.discrete, self.jumps = read_switches(discrete, jumps)
        time = time_argument(self.discrete)
        parts = [_read(A, "A", lambda value: read_square(value, "A"), time)]
        size = len(parts[0][1].values)
        parts.append(_read(B, "B", lambda value: read_input_matrix(value, size), time))
        if C is not None:
            parts.append(_read(C, "C", lambda value: read_output_matrix(value, size), time))
        dtype = common_dtype(*(numbers for _, numbers in parts))
        matrices = [cast(numbers, dtype) if M is None else M for M, numbers in parts]
        self.A, self.B, *outputs = matrices
        self.C = outputs[0] if outputs else None  # pyright: ignore[reportIncompatibleVariableOverride]
        self._blank = jax.device_put(np.zeros(parts[1][1].values.shape, dtype))

    @property
    def order(self) -> int:
        """Always 1."""
        return 1

    def first_order(self) -> "TimeVaryingSystem":
        """The system itself."""
        return self

    @property
    def _layout(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self._blank.shape, self._blank.dtype)

    @property
    def _jumps(self) -> Float[Array, " jumps"] | None:
        return self.jumps

    def _coefficients(self, t: Real[Array, ""]) -> tuple[Array, Array]:
        A, B = (M(t) if isinstance(M, Formula) else M for M in (self.A, self.B))
        return A.astype(self._dtype), B.astype(self._dtype)

    def _astype(self, dtype: np.dtype) -> Self:
        if dtype == self._dtype:
            return self
        return eqx.tree_at(lambda system: system._blank, self, self._blank.astype(dtype))


def read_switches(discrete: Any, jumps: Any) -> tuple[bool, Float[Array, " jumps"] | None]:
    """The kind of time, and the times of jumps, which only continuous time has."""
    if not isinstance(discrete, bool | np.bool_):
        raise ValueError(f"discrete must be True or False, but is {discrete!r}.")
    times = read_jumps(jumps)
    if discrete and times is not None:
        raise ValueError("jumps has no meaning in discrete time; leave it out.")
    return bool(discrete), times


def time_argument(discrete: bool, dtype: Any = float) -> jax.ShapeDtypeStruct:
    """The time as a user's function gets it. A step is an integer, so that it can index a table."""
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int if discrete else dtype))


def output_matrix(system: System, t: Any) -> Inexact[Array, "p n"] | None:
    """The system's C at the time t, whether or not it varies."""
    C: Any = system.C
    return C(t).astype(system._dtype) if isinstance(C, Formula) else C


def _read(
    value: Any, name: str, read: Callable[[Any], Any], time: jax.ShapeDtypeStruct
) -> tuple[Formula | None, Numbers]:
    """A function's formula, and the numbers of a constant or zeros like a function's result."""
    if not callable(value):
        return None, read(value)
    formula = trace(value, name, lambda result: jnp.asarray(read(result).values), time)
    shape, dtype = formula._result.shape, formula._result.dtype
    precision = real_dtype(dtype) if jnp.issubdtype(dtype, jnp.inexact) else None
    return formula, Numbers(name, np.zeros(shape, dtype), precision)
