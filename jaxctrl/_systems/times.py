"""Horizons and sample times as users write them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Real

from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import Numbers, cast, epsilon, is_traced, read, real_dtype

# Every whole number up to this is exact in single precision, which keeps steps countable in
# the system's own type.
_MOST_STEPS = {np.dtype(np.float32): 2**24, np.dtype(np.float64): 2**31 - 1}


def most_steps(dtype: np.dtype) -> int:
    """The longest finite horizon in discrete time."""
    return _MOST_STEPS[real_dtype(dtype)]


def read_times(system: System, value: Any, name: str, *, finite: bool = True) -> Numbers:
    """A real number or a 1-D array of them; whole numbers in discrete time."""
    times = read(value, name, finite=finite)
    values = times.values
    if values.ndim > 1 or np.iscomplexobj(values):
        raise ValueError(
            f"{name} must be a real number or a 1-D array of them, "
            f"but is {values.dtype} with shape {values.shape}."
        )
    if system.discrete and isinstance(values, np.ndarray) and values.size:
        values = values[np.isfinite(values)].astype(float)
        if (fractions := values[values != np.round(values)]).size:
            raise ValueError(f"{name} counts whole steps in discrete time, but has {fractions[0]}.")
        if (abs(values) > most_steps(system._dtype)).any():
            raise ValueError(f"{name} can be at most {most_steps(system._dtype)} steps.")
    return times


def read_jumps(jumps: Any, dtype: np.dtype | None = None) -> Float[Array, " jumps"] | None:
    """The times of jumps, or None if there are none.

    By default they keep every digit, since a system may come to compute in a wider type.
    """
    if jumps is None:
        return None
    times = read(sorted(jumps) if isinstance(jumps, set | frozenset) else jumps, "jumps")
    values = times.values
    if values.ndim > 1 or np.iscomplexobj(values) or values.dtype == bool:
        cure = "; list the start and the end of each pulse in one row" if values.ndim > 1 else ""
        raise ValueError(
            "jumps must be a real time or a 1-D array of times, "
            f"but is {values.dtype} with shape {values.shape}{cure}."
        )
    dtype = jax.dtypes.canonicalize_dtype(float) if dtype is None else dtype
    return cast(times._replace(values=values.reshape(-1)), dtype) if values.size else None


def read_instant(value: Any, name: str, *, is_limit: bool = False) -> Any:
    """One positive time, before it has met a system. A limit may also be zero or infinite."""
    t = read(value, name, finite=not is_limit).values
    if t.ndim or np.iscomplexobj(t):
        raise ValueError(
            f"{name} must be one real number, but is {t.dtype} with shape {t.shape}; "
            "for a batch use jax.vmap."
        )
    if is_traced(t):
        return t
    if not (t >= 0 if is_limit else t > 0):
        raise ValueError(f"{name} must be {'at least' if is_limit else 'above'} 0, but is {t}.")
    return t.astype(float)


def read_horizon(system: System, T: Any, *, infinite: bool = False) -> Real[Array, ""]:
    """T in the system's real type. `infinite` allows T = inf."""
    if T is None:
        raise ValueError("The horizon T is missing; give a positive time or number of steps.")
    if getattr(T, "ndim", 0) > 0 or isinstance(T, list | tuple):
        raise ValueError("T must be one number; for several horizons use jax.vmap.")
    horizon = read_times(system, T, "T", finite=False)
    if isinstance(horizon.values, np.ndarray):
        if not horizon.values > 0:
            raise ValueError(f"The horizon T must be positive, but is {horizon.values}.")
        if np.isinf(horizon.values) and not infinite:
            raise ValueError("The horizon T must be finite here, but is inf.")
    return cast(horizon, real_dtype(system._dtype))


def is_valid_horizon(system: System, T: Real[Array, ""]) -> Bool[Array, ""]:
    """What `read_horizon` cannot check under a trace."""
    if not system.discrete:
        return T > 0
    return (T > 0) & (jnp.round(T) == T) & (jnp.isinf(T) | (most_steps(system._dtype) >= T))


def read_sample_times(system: System, t: Any, T: Real[Array, "..."]) -> Real[Array, "..."]:
    """Times in [0, T], in the system's real type."""
    times, dtype = read_times(system, t, "t"), real_dtype(system._dtype)
    if times.precision is not None and times.precision.itemsize < dtype.itemsize and not T.ndim:
        # T itself may have been rounded up on its way into the coarser type.
        xp: Any = jnp if is_traced((times.values, T)) else np
        end, values = xp.asarray(T), xp.asarray(times.values, dtype)
        rounded_up = (values > end) & (values == end.astype(times.precision).astype(dtype))
        times = times._replace(values=xp.where(rounded_up, end, values))
    if isinstance(times.values, np.ndarray) and not is_traced(T):
        # In a batch, a time is refused only if no member has it. The others get NaN.
        end = np.asarray(T).max(initial=0, where=np.isfinite(T))
        outside = times.values[~_is_inside(system, times.values, end)]
        if outside.size:
            raise ValueError(f"t must lie between 0 and T = {end:g}, but has {outside[0]}.")
    return cast(times, real_dtype(system._dtype))


def clip_sample_time(
    system: System, t: Real[Array, ""], T: Real[Array, ""]
) -> tuple[Real[Array, ""], Bool[Array, ""]]:
    """A traced time moved into [0, T], and whether it was there to within rounding."""
    valid = _is_inside(system, t, T)
    if system.discrete:
        valid &= jnp.round(t) == t
    # Not `jnp.clip`, which halves the derivative at either end.
    return jnp.where(t > T, T, jnp.where(t >= 0, t, 0)), valid


def _is_inside(system: System, t: Any, T: Any) -> Any:
    # A sum of steps, in an integrator or a loop, may end a little past T.
    slack = 0 if system.discrete else T * epsilon(system._dtype) ** (2 / 3)
    return (t >= -slack) & (t <= T + slack)
