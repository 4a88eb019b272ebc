"""Bounds on the inputs, and how users write them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import cast, is_traced, read


class Bounds(NamedTuple):
    """A box. Either side may be infinite."""

    low: Float[Array, "..."]
    high: Float[Array, "..."]

    def valid(self) -> Bool[Array, ""]:
        """What `read_bounds` cannot check under a trace."""
        return ((self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)).all()


def clip(values: Float[Array, "..."], bounds: Bounds | None) -> Float[Array, "..."]:
    """Unlike `jnp.clip`, this gives a value at a bound the whole derivative of one side."""
    if bounds is None:
        return values
    low, high = bounds
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def read_bounds(bounds: Any, system: System) -> Bounds | None:
    """One low and one high for each input, or None if nothing is bounded."""
    if bounds is None:
        return None
    if not (isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0)) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (low, high), such as (-1, 1) or (0, None).")
    low = _read_side(bounds[0], "The lower bound", -np.inf, system)
    high = _read_side(bounds[1], "The upper bound", np.inf, system)
    if not is_traced((low.values, high.values)):
        if not Bounds(low.values, high.values).valid():
            raise ValueError(
                f"The bounds must leave each input a finite value, but are {low.values} to "
                f"{high.values}."
            )
        if np.isinf([low.values, high.values]).all():
            return None
    if jnp.issubdtype(system._dtype, jnp.complexfloating):
        raise ValueError(
            "Complex inputs cannot be bounded; make inputs of the real and imaginary parts."
        )
    return Bounds(cast(low, system._dtype), cast(high, system._dtype))


def _read_side(value: Any, name: str, missing: float, system: System) -> Any:
    if isinstance(value, tuple | list):
        value = [missing if entry is None else entry for entry in value]
    side, m = read(missing if value is None else value, name, finite=False), system._inputs
    if np.iscomplexobj(side.values) or side.values.shape not in [(), (1,), (m,), (m, 1)]:
        raise ValueError(
            f"{name} must be one real number, or one for each of the {m} input(s), but is "
            f"{side.values.dtype} with shape {side.values.shape}."
        )
    xp: Any = side.values.__array_namespace__()
    return side._replace(values=xp.broadcast_to(side.values.reshape(-1), (m,)))
