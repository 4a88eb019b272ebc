"""How the package compiles its functions."""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax

from jaxctrl._tracing.memory import within_memory
from jaxctrl._tracing.sharding import Function, has_plain_types, with_plain_types


def full_precision(function: Function) -> Function:
    """Keep accelerators from rounding the factors of single-precision products.

    It also lifts strict promotion rules and the switches for debugging, which users set for their
    own code. Each of these settings belongs to the calling thread.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return without_debugging(cast(Function, wrapped))


def without_debugging(function: Function) -> Function:
    """Stay compiled under `disable_jit`, and silent under `debug_nans` and `debug_infs`.

    The methods compute with NaN and infinity on purpose, in rows and branches that they then drop.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        is_eager = jax.config.jax_disable_jit  # pyright: ignore[reportAttributeAccessIssue]
        if not (is_eager or jax.debug_nans.value or jax.debug_infs.value):
            return function(*args, **kwargs)
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


def compiled(*static: str, **options: Any) -> Callable[[Function], Function]:
    """`jax.jit` at full precision and with plain types. The named arguments are static.

    Every loop and branch belongs inside such a function, or inside `sheltered`.
    """

    def decorate(function: Function) -> Function:
        plain = with_plain_types(full_precision(function))
        jitted = within_memory(jax.jit(plain, static_argnames=static, **options))
        return cast(Function, without_debugging(jitted))

    return decorate


def sheltered(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` with plain types, for a function that is made anew at each call."""
    if has_plain_types(arguments):
        return without_debugging(function)(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return compiled()(lambda arrays: function(*eqx.combine(arrays, rest)))(arrays)
