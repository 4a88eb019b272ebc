"""Linear systems whose matrices change with time."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Real

from jaxctrl._systems.base import System
from jaxctrl._systems.checks import read_input_matrix, read_square
from jaxctrl._systems.times import read_jumps
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, real_dtype
from jaxctrl._tracing.formulas import Formula, trace


class TimeVaryingSystem(System):
    """The system x' = A(t)x + B(t)u.

    Args:
        A: The n×n state matrix, or a function of one time that returns it, written with
            `jax.numpy`. A function is traced here, once. The numbers that it closes over, or holds
            as a pytree, can be differentiated and batched.
        B: The n×m input matrix, or such a function. A vector is one column, and None means no
            inputs.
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
    jumps: Float[Array, " jumps"] | None
    # Zeros with the shape of B, which carry the system's type and its batch axes.
    _blank: Inexact[Array, "n m"]

    def __init__(self, A: Any, B: Any = None, *, jumps: Any = None) -> None:
        A, A_numbers = _read(A, "A", lambda value: read_square(value, "A"))
        size = len(A_numbers.values)
        B, B_numbers = _read(B, "B", lambda value: read_input_matrix(value, size))
        dtype = common_dtype(A_numbers, B_numbers)
        self.A = cast(A_numbers, dtype) if A is None else A
        self.B = cast(B_numbers, dtype) if B is None else B
        self.jumps = read_jumps(jumps)
        self._blank = jax.device_put(np.zeros(B_numbers.values.shape, dtype))

    @property
    def C(self) -> None:  # pyright: ignore[reportIncompatibleVariableOverride]
        """None: outputs are given to `steer`."""
        return None

    @property
    def discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Always False."""
        return False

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


def _read(value: Any, name: str, read: Callable[[Any], Numbers]) -> tuple[Formula | None, Numbers]:
    """A function's formula, and the numbers of a constant or zeros like a function's result."""
    if not callable(value):
        return None, read(value)
    time = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
    formula = trace(value, name, lambda result: jnp.asarray(read(result).values), time)
    shape, dtype = formula._result.shape, formula._result.dtype
    precision = real_dtype(dtype) if jnp.issubdtype(dtype, jnp.inexact) else None
    return formula, Numbers(name, np.zeros(shape, dtype), precision)
