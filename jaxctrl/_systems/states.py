"""States and targets as users write them."""

from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxctrl._systems.base import System
from jaxctrl._systems.checks import read_output_matrix
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, is_traced, read, real_dtype

Kind = TypeVar("Kind", bound=System)


class Task(eqx.Module):
    """Where a system starts and what it must reach."""

    start: Inexact[Array, "order n"]
    # One row for each derivative that is prescribed, the position's first.
    target: Inexact[Array, "rows p"]
    output: Inexact[Array, "p n"] | None

    def selector(self) -> Inexact[Array, "rows*p order*n"]:
        """The matrix that takes the final first-order state to the flattened target."""
        (order, size), dtype = self.start.shape[-2:], self.start.dtype
        output = jnp.eye(size, dtype=dtype) if self.output is None else self.output
        return jnp.kron(jnp.eye(self.target.shape[-2], order, dtype=dtype), output)


def read_rows(value: Any, name: str, width: int, order: int, entry: str = "state") -> Numbers:
    """Up to `order` rows of `width` numbers, given as rows or laid end to end in one vector."""
    numbers = read(value, name)
    shape, size = numbers.values.shape, numbers.values.size
    is_vector = len(shape) < 2 or (len(shape) == 2 and 1 in shape)
    fits = size % width == 0 if is_vector else shape[1:] in [(width,), (width, 1)]
    if not fits or not 0 < size <= order * width:
        rows = f" (or up to {order} such rows: position, velocity, ...)" if order > 1 else ""
        raise ValueError(
            f"{name} must have {width} number(s), one for each {entry}{rows}, "
            f"but has shape {shape}."
        )
    return numbers._replace(values=numbers.values.reshape(-1, width))


def read_start(system: System, x0: Any) -> Numbers:
    """The rows of a first state. Those left out are zero."""
    start = read_rows(x0, "x0", system._size, system.order)
    xp = start.values.__array_namespace__()
    padding = ((0, system.order - len(start.values)), (0, 0))
    return start._replace(values=xp.pad(start.values, padding))


def numbers_of(system: System) -> Numbers:
    """A system's part in the choice of a common type."""
    return Numbers("system", np.zeros(0, system._dtype), real_dtype(system._dtype))


def read_output(system: System, output: Any) -> Numbers | None:
    """The matrix C that is aimed at, or None for the whole state. True is the system's own."""
    if isinstance(output, bool | np.bool_):
        if output and system.C is None:
            raise ValueError(
                "output=True needs a system with an output y = Cx, but this one has no C, or lost "
                "it to feedthrough; pass the matrix itself as output=C."
            )
        output = system.C if output else None
    if is_traced(output) and getattr(output, "dtype", None) == np.bool_ and output.ndim == 0:
        raise ValueError('output=True cannot be traced; use static_argnames="output" in jax.jit.')
    return read_output_matrix(output, system._size, "output")


def read_task(system: Kind, x0: Any, x1: Any, output: Any) -> tuple[Kind, Task]:
    """Check a steering problem, and bring the system and the states to one type."""
    if system._inputs == 0:
        raise ValueError("The system has no inputs to steer it with; give it an input matrix B.")
    C, start = read_output(system, output), read_start(system, x0)
    width, entry = (system._size, "state") if C is None else (len(C.values), "output")
    target = read_rows(x1, "x1", width, system.order, entry)
    given = numbers_of(system), start, target, *([] if C is None else [C])
    system = system._astype(common_dtype(*given))
    dtype = system._dtype
    task = Task(cast(start, dtype), cast(target, dtype), None if C is None else cast(C, dtype))
    return system, task
