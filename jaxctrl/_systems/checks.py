"""Shape and value checks on the matrices of a system."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctrl._linalg import factorisations
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, epsilon, read


def read_square(value: Any, name: str, size: int | None = None) -> Numbers:
    """A square matrix. A lone number is one of size 1."""
    matrix = read(value, name)
    shape = matrix.values.shape
    if shape in ((), (1,)):
        matrix, shape = _reshape(matrix, 1, 1), (1, 1)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        cure = "; for a batch, build the system inside jax.vmap" if len(shape) > 2 else ""
        raise ValueError(f"{name} must be a square matrix, but has shape {shape}{cure}.")
    if size is not None and shape[0] != size:
        raise ValueError(
            f"{name} must have shape {(size, size)} like the other coefficients, but has {shape}."
        )
    return matrix


def read_input_matrix(value: Any, size: int) -> Numbers:
    """B. A vector is one column, and None is no column."""
    matrix = read(np.zeros((size, 0), int) if value is None else value, "B")
    shape = matrix.values.shape
    if len(shape) < 2:
        matrix = _reshape(matrix, matrix.values.size, 1)
    if len(shape) > 2 or len(matrix.values) != size:
        raise ValueError(
            f"B must have {size} row(s), one for each state, and a column for each input, "
            f"but has shape {shape}."
        )
    return matrix


def read_output_matrix(value: Any, size: int, name: str = "C") -> Numbers | None:
    """C. A vector is one row."""
    if value is None:
        return None
    matrix = read(value, name)
    shape = matrix.values.shape
    if len(shape) < 2 or shape == (size, 1) != (1, 1):
        matrix = _reshape(matrix, 1, matrix.values.size)
    if len(shape) > 2 or matrix.values.shape[1] != size or matrix.values.size == 0:
        raise ValueError(
            f"{name} must have {size} column(s), one for each state, and a row for each output, "
            f"but has shape {shape}."
        )
    return matrix


def unify(*matrices: Numbers | None) -> list[Any]:
    """The matrices on the device, in one type. None stays None."""
    dtype = common_dtype(*(matrix for matrix in matrices if matrix is not None))
    return [None if matrix is None else cast(matrix, dtype) for matrix in matrices]


def scaled_condition(matrix: np.ndarray | Array) -> Any:
    """The condition number once the units of the rows and columns are evened out."""
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    for axis in (1, 0):
        largest = abs(matrix).max(axis, keepdims=True)
        matrix = matrix / xp.where(largest > 0, largest, 1)
    if xp is np:
        return abs(np.linalg.cond(matrix, 1))
    inverse = factorisations.solve(jnp.asarray(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))
    return abs(matrix).sum(axis=0).max() * abs(inverse).sum(axis=0).max()


def is_singular(matrix: np.ndarray | Array) -> Any:
    """Whether a matrix is singular to working precision."""
    return ~(scaled_condition(matrix) * epsilon(matrix.dtype) < 1 / 4)


def require_invertible(matrix: Numbers, dtype: np.dtype, role: str) -> None:
    """Refuse a singular leading coefficient, when its entries are known."""
    if isinstance(matrix.values, np.ndarray) and is_singular(matrix.values.astype(dtype)):
        raise ValueError(
            f"The {role} is singular, so some equations are constraints rather than dynamics; "
            "eliminate those degrees of freedom first."
        )


def _reshape(matrix: Numbers, *shape: int) -> Numbers:
    return matrix._replace(values=matrix.values.reshape(shape))
