"""Compile a plain call on small arrays with little effort.

On a CPU its time goes into starting kernels, not into running them. Optimising them would take
five times as long and gain nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from jaxctrl._tracing.arrays import is_staging, is_traced
from jaxctrl._tracing.compilation import Function, compiled, full_precision

# The most entries in any one argument.
_SMALL = 144
_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def lightly_compiled(*static: str) -> Callable[[Function], Function]:
    """`compiled`, for a function whose work is bounded by the size of its arguments."""

    def decorate(function: Function) -> Function:
        thorough = compiled(*static)(function)

        @functools.cache
        def light() -> Callable[..., Any]:
            options = dict(filter(_is_known, _OPTIONS.items()))
            return jax.jit(
                full_precision(function), static_argnames=static, compiler_options=options
            )

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (light() if _is_small_and_plain(args) else thorough)(*args, **kwargs)

        return cast(Function, call)

    return decorate


def _is_small_and_plain(args: Any) -> bool:
    leaves = jax.tree.leaves(args)
    is_small = jax.default_backend() == "cpu" and max(map(np.size, leaves)) <= _SMALL
    # Only the outermost `jit` may have options.
    return is_small and not is_traced(leaves) and not is_staging()


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
