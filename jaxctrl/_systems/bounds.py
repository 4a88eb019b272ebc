"""Lower and upper bounds, and how users write them."""

from typing import Any, NamedTuple

import equinox as eqx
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
        """What cannot be checked under a trace."""
        return ((self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)).all()


def clip(values: Float[Array, "..."], bounds: Bounds | None) -> Float[Array, "..."]:
    """Unlike `jnp.clip`, this gives a value at a bound the whole derivative of one side."""
    if bounds is None:
        return values
    low, high = bounds
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


class Box(eqx.Module):
    """Bounds on the inputs or the states, before they have met a system."""

    low: Float[Array | np.ndarray, "..."]
    high: Float[Array | np.ndarray, "..."]
    # "input" or "state".
    entry: str = eqx.field(static=True)
    # For each side, the entries that are known to be open. This outlasts a pass through `jit`.
    _open: tuple[tuple[bool, ...], ...] = eqx.field(static=True, repr=False)

    def __init__(self, low: Any, high: Any, entry: str) -> None:
        self.low, open_below = _read_side(low, "The lower bound", -np.inf, entry)
        self.high, open_above = _read_side(high, "The upper bound", np.inf, entry)
        self.entry, self._open = entry, (open_below, open_above)
        if len({self.low.size, self.high.size} - {1}) > 1:
            raise ValueError(
                f"The lower and upper bounds must each be one number, or one for each {entry}, "
                f"but have shapes {self.low.shape} and {self.high.shape}."
            )
        _require_room(self.low, self.high, entry)


def intersect(
    boxes: list[Box], size: int, dtype: np.dtype, cure: str = ""
) -> tuple[Bounds | None, tuple[int, ...]]:
    """What boxes of one kind leave of `size` entries, and which entries they may bound."""
    xp: Any = jnp if is_traced(boxes) else np
    low, high, is_open = np.full(size, -np.inf), np.full(size, np.inf), np.ones(size, bool)
    for box in boxes:
        for name, side in ("lower", box.low), ("upper", box.high):
            if side.shape not in [(), (1,), (size,)]:
                raise ValueError(
                    f"The {name} bound must be one real number, or one for each of the {size} "
                    f"{box.entry}(s), but has shape {side.shape}{cure}."
                )
        # NaN stays, and of two equal bounds the first has the whole derivative.
        low = xp.where((low >= xp.asarray(box.low)) | xp.isnan(low), low, box.low)
        high = xp.where((high <= xp.asarray(box.high)) | xp.isnan(high), high, box.high)
        is_open &= np.logical_and(box._open[0], box._open[1])
    if is_open.all():
        return None, ()
    entry = boxes[0].entry
    _require_room(low, high, entry)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(
            f"Complex {entry}s cannot be bounded; make {entry}s of the real and imaginary parts."
        )
    sides = (cast(read(side, "A bound", finite=False), dtype) for side in (low, high))
    return Bounds(*sides), tuple(np.flatnonzero(~is_open).tolist())


def read_bounds(bounds: Any, system: System) -> Bounds | None:
    """One low and one high for each input, or None if nothing is bounded."""
    if bounds is None:
        return None
    return intersect([read_pair(bounds)], system._inputs, system._dtype)[0]


def read_pair(bounds: Any) -> Box:
    """`bounds=` as a constraint on the inputs."""
    if not (isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0)) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (low, high), such as (-1, 1) or (0, None).")
    return Box(bounds[0], bounds[1], "input")


def _read_side(value: Any, name: str, missing: float, entry: str) -> tuple[Any, tuple[bool, ...]]:
    is_listed = isinstance(value, tuple | list)
    parts = [missing if part is None else part for part in (value if is_listed else [value])]
    side = read(parts if is_listed else parts[0], name, finite=False).values
    if np.iscomplexobj(side) or side.shape[1:] not in [(), (1,)] or side.size == 0:
        raise ValueError(
            f"{name} must be one real number, or one for each {entry}, but is {side.dtype} with "
            f"shape {side.shape}."
        )
    is_open = [
        np.zeros(np.shape(part), bool) if is_traced(part) else np.asarray(part) == missing
        for part in parts
    ]
    side = side.reshape(-1) if side.ndim > 1 else side
    side = side.astype(float) if isinstance(side, np.ndarray) else side
    return side, tuple(np.concatenate(is_open, axis=None).tolist())


def _require_room(low: Any, high: Any, entry: str) -> None:
    if not (is_traced((low, high)) or Bounds(low, high).valid()):
        raise ValueError(
            f"The bounds must leave each {entry} a finite value, but are {low} to {high}."
        )
