"""The functions that users write into costs, constraints, targets and guesses."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctrl._systems.base import System
from jaxctrl._systems.time_varying import time_argument
from jaxctrl._tracing.arrays import read
from jaxctrl._tracing.formulas import Formula, trace

Function = Callable[..., Any]


def as_pytree(function: Any, form: str) -> Function:
    """A function that can be passed into `jit`. `form` is how it is called, as in "g(t, x, u)"."""
    if not callable(function):
        name = form.partition("(")[0]
        raise ValueError(f"{name} must be a function {form}, but is a {type(function).__name__}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def read_function(
    system: System, function: Any, form: str, finish: Callable[[Any], Array]
) -> Formula:
    """`finish` of the function's result, in the system's type. Its arguments are t, T, x or u."""
    require_real(system, f"A function {form}")
    if isinstance(function, jax.tree_util.Partial):
        # Its structure names the function, so each new lambda would compile the solver again.
        function = functools.partial(function.func, *function.args, **function.keywords)
    name, arguments = form.removesuffix(")").split("(")
    dtype, sizes = system._dtype, {"x": system._size, "u": system._inputs}
    kinds = (
        jax.ShapeDtypeStruct((sizes[each],), dtype)
        if each in sizes
        else time_argument(system.discrete, dtype)
        for each in arguments.split(", ")
    )
    held = [f"{each} holds {size} number(s)" for each, size in sizes.items() if each in arguments]
    hint = " and ".join(held) + position_only(system) if held else "t is one number"
    return trace(
        function,
        name,
        lambda result: finish(result).astype(dtype),
        *kinds,
        form=arguments,
        hint=f"Here {hint}.",
    )


def position_only(system: System) -> str:
    """The end of a message about the size of x."""
    cure = "; x is the position, so steer system.first_order() to reach its derivatives"
    return cure if system.order > 1 else ""


def require_real(system: System, what: str) -> None:
    if jnp.issubdtype(system._dtype, jnp.complexfloating):
        raise ValueError(
            f"{what} needs a real system and real states; make states and inputs of the real and "
            "imaginary parts."
        )


def real_result(result: Any, form: str) -> Float[Array, "..."]:
    values = jnp.asarray(read(result, form, finite=False).values)
    if jnp.iscomplexobj(values):
        raise ValueError(f"{form} must return real numbers, but returns complex ones.")
    if values.dtype == bool:
        raise ValueError(
            f"{form} must return numbers, but returns True or False; write a - b for a <= b."
        )
    return values


def read_scalar_function(system: System, function: Any, form: str) -> Formula:
    def scalar(result: Any) -> Array:
        values = real_result(result, form)
        if values.size != 1:
            raise ValueError(
                f"{form} must return one number, but returns shape {values.shape}; sum its terms."
            )
        return values.reshape(())

    return read_function(system, function, form, scalar)


def read_vector_function(system: System, function: Any, form: str) -> Formula:
    def vector(result: Any) -> Array:
        if isinstance(result, tuple | list) and result:
            # Such as [x[0] - 1, u - 2], whose parts differ in shape.
            return jnp.concatenate([vector(part) for part in _without_rows(result, form)])
        values = real_result(result, form)
        if values.size == 0 or values.squeeze().ndim > 1:
            raise ValueError(
                f"{form} must return a number or a vector, but returns shape {values.shape}."
            )
        return values.reshape(-1)

    return read_function(system, function, form, vector)


def length(formula: Formula) -> int:
    """How many numbers it returns."""
    return formula._result.size


def _without_rows(parts: Any, form: str) -> Any:
    if sum(isinstance(part, tuple | list) and len(part) > 1 for part in parts) > 1:
        raise ValueError(f"{form} must return a number or a vector, but returns a matrix.")
    return parts
