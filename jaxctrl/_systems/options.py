"""Small arguments that several verbs share."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import cast, is_double, is_traced, read, real_dtype


def default_tolerance(dtype: np.dtype) -> float:
    return 1e-6 if is_double(dtype) else 1e-3


def read_tolerance(tol: Any, dtype: np.dtype) -> Float[Array, ""]:
    """A positive number, or the default of the precision for None."""
    numbers = read(default_tolerance(dtype) if tol is None else tol, "tol")
    values = numbers.values
    if values.ndim or np.iscomplexobj(values) or not (is_traced(values) or values > 0):
        raise ValueError(f"tol must be one positive number, but is {tol}.")
    return cast(numbers, real_dtype(dtype))


def read_derivative(system: System, derivative: Any) -> int:
    return read_order(derivative, "derivative", 0 if system.discrete else system.order)


def read_order(value: Any, name: str, highest: int) -> int:
    """A number of derivatives, which sets shapes and so cannot be traced."""
    if is_traced(value):
        raise ValueError(f'{name} cannot be traced; use static_argnames="{name}" in jax.jit.')
    if not isinstance(value, int | np.integer) or not 0 <= value <= highest:
        raise ValueError(
            f"{name} must be a whole number from 0 to {highest} for this system, but is {value!r}."
        )
    return int(value)
