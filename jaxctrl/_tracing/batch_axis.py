"""`vmap` onto the last axis, where the processor's vector instructions can reach a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from jaxctrl._tracing.batches import for_each
from jaxctrl._tracing.compilation import full_precision


def batch_on_last_axis(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function whose arrays all end in a batch axis, the same for arrays without it.

    The batches of all enclosing `vmap`s are laid along that axis. There is no derivative.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @full_precision
    def _(size: int, batched: Any, *arrays: Array) -> tuple[Any, Any]:
        def merged(array: Array) -> Array:
            return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], size * inner)

        def parted(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], size, inner), -2, 0)

        inner = arrays[0].shape[-1]
        results = jax.tree.map(parted, wrapped(*map(merged, for_each(arrays, batched, size))))
        return results, jax.tree.map(lambda _: True, results)

    @functools.wraps(function)
    def call(*arrays: Array) -> Any:
        return jax.tree.map(lambda each: each[..., 0], wrapped(*(a[..., None] for a in arrays)))

    return call
