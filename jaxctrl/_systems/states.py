"""States and targets as users write them."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from jaxctrl._systems.base import System
from jaxctrl._systems.checks import read_output_matrix
from jaxctrl._systems.functions import length, read_vector_function, require_real
from jaxctrl._systems.time_varying import output_matrix
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, is_traced, read
from jaxctrl._tracing.formulas import Formula

Kind = TypeVar("Kind", bound=System)

_MATRIX_ONLY = "output must be a matrix here; only steer takes a function of x as its output."


class Task(eqx.Module):
    """Where a system starts and what it must reach."""

    start: Inexact[Array, "order n"]
    # One row for each derivative that is prescribed, the position's first. A free end has p = 0.
    target: Inexact[Array, "rows p"]
    # A matrix, or a function of the position.
    output: Inexact[Array, "p n"] | Formula | None

    @staticmethod
    def of(start: Array, target: Numbers, output: Numbers | Formula | None) -> "Task":
        """In the type of `start`."""
        C = cast(output, start.dtype) if isinstance(output, Numbers) else output
        return Task(start, cast(target, start.dtype), C)

    @property
    def is_free(self) -> bool:
        return self.target.shape[-1] == 0

    @property
    def is_linear(self) -> bool:
        """Whether there is a target, and it is a state or a matrix times one."""
        return not (self.is_free or isinstance(self.output, Formula))

    def matrix(self) -> Inexact[Array, "p n"] | None:
        """The output, for a method that cannot take a function."""
        if isinstance(self.output, Formula):
            raise ValueError(_MATRIX_ONLY)
        return self.output

    def selector(self) -> Inexact[Array, "rows*p order*n"]:
        """The matrix that takes the final first-order state to the flattened target."""
        (order, size), (rows, p), C = self.start.shape[-2:], self.target.shape[-2:], self.matrix()
        output = jnp.eye(p, size, dtype=self.start.dtype) if C is None else C
        return jnp.kron(jnp.eye(rows, order, dtype=self.start.dtype), output)

    def reached(self, z: Inexact[Array, " N"]) -> Inexact[Array, " rows*p"]:
        """What must equal the flattened target, at the first-order state z."""
        (rows, p), output = self.target.shape, self.output
        if output is None:
            return z[: rows * p]
        blocks = z.reshape(self.start.shape)[:rows]
        if not isinstance(output, Formula):
            return (blocks @ output.T).ravel()
        return jnp.concatenate([_derivative(output, blocks[: k + 1]) for k in range(rows)])

    def jacobian(self, z: Inexact[Array, " N"]) -> Inexact[Array, "rows*p N"]:
        """That of `reached`, with zero where it has no finite slope."""
        if not isinstance(self.output, Formula):
            return self.selector()
        C = jax.jacfwd(self.reached)(z)
        return jnp.where(jnp.isfinite(C), C, 0)

    def valid(self) -> Bool[Array, ""]:
        """What cannot be checked under a trace."""
        C = None if isinstance(self.output, Formula) else self.output
        parts = (part for part in (self.start, self.target, C) if part is not None)
        return jnp.stack([jnp.isfinite(part).all() for part in parts]).all()


def _derivative(output: Formula, blocks: Array) -> Array:
    """The k-th derivative of an output in time, from the position and its first k."""
    if len(blocks) == 1:
        return output(blocks[0])
    return jax.jvp(lambda lower: _derivative(output, lower), (blocks[:-1],), (blocks[1:],))[1]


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
    return Numbers("system", np.zeros(0, system._dtype), system._precision)


def read_output(system: System, output: Any, T: Any = None) -> Numbers | None:
    """The matrix C that is aimed at, or None for the whole state. True is the system's, at T."""
    if isinstance(output, bool | np.bool_):
        if output and system.C is None:
            raise ValueError(
                "output=True needs a system with an output y = Cx, but this one has no C, or lost "
                "it to feedthrough; pass the matrix itself as output=C."
            )
        output = _own_output(system, T) if output else None
    if callable(output):
        raise ValueError(_MATRIX_ONLY)
    if is_traced(output) and getattr(output, "dtype", None) == np.bool_ and output.ndim == 0:
        raise ValueError('output=True cannot be traced; use static_argnames="output" in jax.jit.')
    return read_output_matrix(output, system._size, "output")


def _own_output(system: System, T: Any) -> Any:
    if not callable(system.C):
        return system.C
    # A `FreeTime` is the one module that can stand for a time.
    if T is None or isinstance(T, eqx.Module):
        raise ValueError(
            "C varies with time, so output=True needs a fixed T; pass a matrix instead."
        )
    return output_matrix(system, read_horizon(system, T))


def read_target(
    system: System, x1: Any, output: Any, T: Any = None, name: str = "x1"
) -> tuple[Numbers, Numbers | Formula | None]:
    """The rows of a target, and the matrix or the function that it is the value of."""
    if not callable(output):
        C = read_output(system, output, T)
        width, entry = (system._size, "state") if C is None else (len(C.values), "output")
        return read_rows(x1, name, width, system.order, entry), C
    formula = read_vector_function(system, output, "output(x)")
    return read_rows(x1, name, length(formula), system.order, "output"), formula


def read_task(system: Kind, x0: Any, x1: Any, output: Any, T: Any = None) -> tuple[Kind, Task]:
    """Check a steering problem, and bring the system and the states to one type."""
    if system._inputs == 0:
        raise ValueError("The system has no inputs to steer it with; give it an input matrix B.")
    start, C = read_start(system, x0), None
    if x1 is None:
        if output is not None and output is not False:
            raise ValueError("x1=None leaves the end free; leave output out, or give its target.")
        target = Numbers("x1", np.zeros((1, 0)), None)
    elif callable(output):
        target = read(x1, "x1")
    else:
        target, C = read_target(system, x1, output, T)
    given = numbers_of(system), start, target, *([C] if isinstance(C, Numbers) else [])
    system = system._astype(common_dtype(*given))
    if x1 is None:
        require_real(system, "A free end")
    elif callable(output):
        # A function is traced in the type that has just been settled.
        target, C = read_target(system, x1, output)
    return system, Task.of(cast(start, system._dtype), target, C)
