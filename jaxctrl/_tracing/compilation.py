"""How the package compiles its functions."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def full_precision(function: Function) -> Function:
    """Keep accelerators from rounding the factors of single-precision products.

    It also lifts strict promotion rules, which users set for their own code.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` at full precision, with the named arguments static."""
    return lambda function: cast(
        Function, jax.jit(full_precision(function), static_argnames=static)
    )
