"""Read the argument of a matrix function."""

from typing import Any

from jaxtyping import Array, Inexact

from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, read


def read_square(value: Any, name: str) -> Numbers:
    """Read a square matrix or a stack of them. A number is a 1×1 matrix."""
    numbers = read(value, name)
    shape = numbers.values.shape
    if not shape:
        return numbers._replace(values=numbers.values.reshape(1, 1))
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(
            f"{name} must be a square matrix, or a stack of them with shape (..., n, n), "
            f"but its shape is {shape}."
        )
    return numbers


def as_square(value: Any, name: str) -> Inexact[Array, "*batch n n"]:
    numbers = read_square(value, name)
    return cast(numbers, common_dtype(numbers))
