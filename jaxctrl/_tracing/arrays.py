"""Turn what users pass into floating-point arrays.

Data that is known stays in NumPy until it has been checked, so checks compile nothing and also
run on the constants of a traced function.
"""

import functools
import os
import sys
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from jaxctrl._tracing.sharding import is_on_explicit_mesh, with_plain_types

# A warning should point past these, at the user's own line.
_LIBRARIES = os.path.dirname(os.path.dirname(__file__)), os.path.dirname(eqx.__file__)


class Numbers(NamedTuple):
    """An argument that has been read, before its precision is settled."""

    name: str
    values: np.ndarray | Array
    # Python numbers, integers and booleans have no precision of their own.
    precision: np.dtype | None


def is_whole(value: Any) -> bool:
    """Whether a value is an integer of Python or NumPy. True and False are not."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def is_traced(value: Any) -> bool:
    """Whether any array in a pytree is hidden by a JAX transformation."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


def is_staging() -> bool:
    """Whether a `jit` or a loop is being traced, inside which even a constant is."""
    return is_traced(jax.device_put(np.False_))


def read(value: Any, name: str, *, finite: bool = True) -> Numbers:
    """Read nested lists, or a NumPy, JAX or SciPy sparse array. `name` is for error messages."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them with numbers first.")
    try:
        values = _stacked(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of numbers with rows of equal length."
        ) from error
    if not (jnp.issubdtype(values.dtype, jnp.number) or values.dtype == bool):
        raise ValueError(f"{name} must hold numbers, but got {_describe(value)}.")
    if finite and isinstance(values, np.ndarray) and not np.isfinite(values).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
        where = f" at index {list(index)}" if index else ""
        raise ValueError(f"{name} has {values[index]}{where}; every entry must be finite.")
    return Numbers(name, values, _precision(value))


def common_dtype(*arguments: Numbers) -> np.dtype:
    """The type to compute in: the widest precision given, complex if any argument is."""
    given = [each.precision for each in arguments if each.precision is not None]
    double = any(dtype.itemsize > 4 for dtype in given)
    if double and not _double_is_on():
        _warn_of_rounding()
    real = np.float64 if _double_is_on() and (double or not given) else np.float32
    is_complex = any(np.iscomplexobj(each.values) for each in arguments)
    return np.result_type(real, np.complex64) if is_complex else np.dtype(real)


def cast(numbers: Numbers, dtype: np.dtype) -> Array:
    """Put an argument on the device in the given type."""
    if not isinstance(numbers.values, np.ndarray):
        return jax.lax.convert_element_type(numbers.values, dtype)
    with np.errstate(over="ignore"):
        values = numbers.values.astype(dtype)
    if (np.isinf(values) & np.isfinite(numbers.values)).any():
        raise ValueError(f"{numbers.name} is too large for {dtype}; rescale it or use float64.")
    return jax.device_put(values)


def real_dtype(dtype: np.dtype) -> np.dtype:
    """float32 for single precision and float64 for double, real or complex."""
    return np.finfo(dtype).dtype


def epsilon(dtype: np.dtype) -> float:
    """The spacing of floating-point numbers at 1."""
    return float(np.finfo(dtype).eps)


def is_double(dtype: np.dtype) -> bool:
    return real_dtype(dtype) == np.float64


def _stacked(value: Any) -> Array:
    # Under `vmap` on an explicit mesh, JAX cannot stack a member with a constant.
    if isinstance(value, list | tuple) and is_on_explicit_mesh(value):
        return _stacked_on_a_mesh(value)
    return jnp.asarray(value)


@jax.jit
@with_plain_types
def _stacked_on_a_mesh(value: Any) -> Array:
    return jnp.asarray(value)


def _precision(value: Any) -> np.dtype | None:
    if isinstance(value, list | tuple):
        leaves = [leaf for leaf in jax.tree.leaves(value) if hasattr(leaf, "dtype")]
        given = [dtype for dtype in map(_precision, leaves) if dtype is not None]
        return max(given, key=lambda dtype: dtype.itemsize, default=None)
    if type(value) in (bool, int, float, complex) or getattr(value, "weak_type", False):
        return None
    dtype = value.dtype if isinstance(value, jax.Array) else np.asarray(value).dtype
    return np.dtype(jnp.finfo(dtype).dtype) if jnp.issubdtype(dtype, jnp.inexact) else None


def _describe(value: Any) -> str:
    return repr(value) if value is None or isinstance(value, str) else f"a {type(value).__name__}"


def _double_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


@functools.cache
def _warn_of_rounding() -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        "jaxctrl is rounding double-precision data to single precision because JAX's 64-bit mode "
        'is off. To keep every digit, first run jax.config.update("jax_enable_x64", True).',
        stacklevel=level,
    )
