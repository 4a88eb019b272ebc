"""Systems given by any function of the time, the state and the input."""

from collections.abc import Callable
from typing import Any, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from jaxctrl._systems.base import System
from jaxctrl._systems.time_varying import read_switches, time_argument
from jaxctrl._tracing.arrays import is_whole, read
from jaxctrl._tracing.formulas import Formula, trace

_REAL_ONLY = "A nonlinear system must be real; make states of the real and imaginary parts."
_NOT_LINEAR = (
    "This needs a system with matrices A and B, and a NonlinearSystem has none; "
    "jaxctrl.linearize(system, x, u) gives them at a point."
)


class NonlinearSystem(System):
    """The system x' = f(t, x, u), or x⁺ = f(k, x, u) in discrete time.

    It computes in the precision of the states that it is given, unless f holds arrays of double
    precision or returns single precision.

    Args:
        f: A function of one time, a vector x and a vector u, written with `jax.numpy`. It returns
            a real number for each state, as an array or as a list of numbers and vectors. The step
            k is an integer, and so can index a JAX array. f is traced here. The numbers that it
            closes over, or holds as a pytree, can be differentiated and batched.
        states: The length of x.
        inputs: The length of u.
        discrete: Whether time moves in whole steps.
        jumps: The times at which f switches, or a short pulse starts and ends, as for
            `TimeVaryingSystem`.

    Raises:
        ValueError: If f cannot be traced, or does not fit the numbers of states and inputs.

    Example:
        >>> import jax.numpy as jnp, jaxctrl as jc
        >>> def unicycle(t, x, u):
        ...     return [u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]
        >>> print(jc.NonlinearSystem(unicycle, 3, 2))
        NonlinearSystem: 3 state(s), 2 input(s), continuous time, float64
    """

    f: Formula
    jumps: Float[Array, " jumps"] | None
    discrete: bool = eqx.field(static=True)
    # Zeros of shape (states, inputs), which carry the system's type and its batch axes.
    _blank: Float[Array, "n m"]
    _dt: Float[Array, ""] | None
    _follows_states: bool = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[[Any, Any, Any], Any],
        states: int,
        inputs: int,
        *,
        discrete: bool = False,
        jumps: Any = None,
    ) -> None:
        if not callable(f):
            raise ValueError(f"f must be a function f(t, x, u), but is a {type(f).__name__}.")
        n, m = _read_count(states, "states", 1), _read_count(inputs, "inputs", 0)
        self.discrete, self.jumps = read_switches(discrete, jumps)
        widest = np.dtype(jax.dtypes.canonicalize_dtype(float))

        def traced(dtype: np.dtype) -> Formula:
            x, u = (jax.ShapeDtypeStruct((size,), dtype) for size in (n, m))
            return trace(
                f,
                "f",
                lambda result: _read_rate(result, n, dtype),
                *(time_argument(self.discrete, dtype), x, u),
                form="k, x, u" if self.discrete else "t, x, u",
                hint=f"x is a vector of {n} number(s), and u a vector of {m}.",
            )

        self.f = traced(widest)
        self._blank = jax.device_put(np.zeros((n, m), self.f._result.dtype))
        self._dt = None
        self._follows_states = self._dtype == np.float64 and _keeps_single_precision(traced)

    @property
    def C(self) -> None:  # pyright: ignore[reportIncompatibleVariableOverride]
        """None: outputs are given to `steer`."""
        return None

    @property
    def dt(self) -> Float[Array, ""] | None:
        """The length of a step, if `as_system` found one in a model of another library."""
        return self._dt

    @property
    def order(self) -> int:
        """Always 1."""
        return 1

    def first_order(self) -> "NonlinearSystem":
        """The system itself."""
        return self

    def _rate(self, t: Real[Array, ""], z: Float[Array, " n"], u: Float[Array, " m"]) -> Array:
        return self.f(t, z, u).astype(self._dtype)

    def _rounding(self, t: Real[Array, ""], z: Float[Array, " n"], u: Float[Array, " m"]) -> Array:
        return self.f._rounding(t, z, u).astype(self._dtype)

    @property
    def _layout(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self._blank.shape, self._blank.dtype)

    @property
    def _precision(self) -> np.dtype | None:
        return None if self._follows_states and self._dtype == np.float64 else self._dtype

    def _astype(self, dtype: np.dtype) -> Self:
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise ValueError(_REAL_ONLY)
        # The system cannot gain digits that f does not return.
        if dtype == self._dtype or np.dtype(dtype).itemsize > self.f._result.dtype.itemsize:
            return self
        blank = jax.device_put(np.zeros(self._blank.shape, dtype))
        return eqx.tree_at(lambda system: system._blank, self, blank)

    @property
    def _is_linear(self) -> bool:
        return False

    @property
    def _jumps(self) -> Float[Array, " jumps"] | None:
        return self.jumps

    @property
    def _linear_part(self) -> NoReturn:
        raise ValueError(_NOT_LINEAR)

    def _coefficients(self, t: Real[Array, ""]) -> NoReturn:
        raise ValueError(_NOT_LINEAR)


def require_matrices(system: System) -> None:
    """Refuse a nonlinear system, in the same words for every verb."""
    if isinstance(system, NonlinearSystem):
        raise ValueError(_NOT_LINEAR)


def _read_count(value: Any, name: str, least: int) -> int:
    if not is_whole(value) or value < least:
        raise ValueError(
            f"{name} is the number of {name}, a Python integer of at least {least}, "
            f"but is {value!r}."
        )
    return int(value)


def _read_rate(result: Any, size: int, dtype: np.dtype) -> Float[Array, " n"]:
    """What f returned, as a vector. Integers and Python numbers take the type `dtype`."""
    entries = result if isinstance(result, list | tuple) and len(result) else [result]
    parts = [read(entry, "The result of f") for entry in entries]
    if any(np.iscomplexobj(part.values) for part in parts):
        raise ValueError(_REAL_ONLY)
    shapes = [part.values.shape for part in parts]
    count = sum(part.values.size for part in parts)
    if count != size or any(sum(length > 1 for length in shape) > 1 for shape in shapes):
        found = f"shape {shapes[0]}" if len(shapes) == 1 else f"parts of shapes {shapes}"
        raise ValueError(
            f"f must return {size} number(s), one for each state, but returns {found}."
        )
    given = [part.precision or dtype for part in parts]
    widest = jax.dtypes.canonicalize_dtype(jnp.result_type(np.float32, *given))
    return jnp.concatenate([jnp.asarray(part.values, widest).reshape(-1) for part in parts])


def _keeps_single_precision(traced: Callable[[np.dtype], Formula]) -> bool:
    try:
        return traced(np.dtype(np.float32))._result.dtype == np.float32
    except ValueError:  # A loop or a branch in f may insist on the type of its own arrays.
        return False
