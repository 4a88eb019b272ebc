"""Compile a plain call with little effort.

On a CPU, its time goes into starting kernels if its arrays are small, and into the libraries for
matrices if they are large. Optimising it in full would take two to five times as long for nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from jaxctrl._tracing.arrays import is_staging, is_traced
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.sharding import Function

# Up to this many entries in any one argument, loops are not even vectorised.
_SMALL = 144


def lightly_compiled(*static: str) -> Callable[[Function], Function]:
    """`compiled`, for a function whose work is bounded by the size of its arguments."""

    def decorate(function: Function) -> Function:
        thorough = compiled(*static)(function)

        @functools.cache
        def light(level: int) -> Callable[..., Any]:
            wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
            options = dict(filter(_is_known, wanted.items()))
            return compiled(*static, compiler_options=options)(function)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            leaves = jax.tree.leaves(args)
            # Only the outermost `jit` may have options.
            if jax.default_backend() != "cpu" or is_traced(leaves) or is_staging():
                return thorough(*args, **kwargs)
            return light(int(max(map(np.size, leaves)) > _SMALL))(*args, **kwargs)

        return cast(Function, call)

    return decorate


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
