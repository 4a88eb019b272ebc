"""A batch taken a few members at a time, so that its working memory stays small.

Arguments are of two kinds. Work on the *matrices* of a problem is shared by a batch in which only
the *vectors* differ. The vectors are the last arguments, and a keyword says how many they are.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from jaxctrl._tracing.compilation import full_precision
from jaxctrl._tracing.loops import Tree

# Takes some members from a batched array.
_Take = Callable[[Array], Array]


def is_on_one_cpu() -> bool:
    """Elsewhere, chunks would leave an accelerator idle or cut across shards."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def is_batched(tree: Any) -> bool:
    """Whether `vmap` is seen to act on a leaf. It is not seen from inside a `jit` that it maps."""
    return any(hasattr(leaf, "batch_dim") for leaf in jax.tree.leaves(lax.stop_gradient(tree)))


def in_chunks(
    function: Callable[..., Tree],
    length: int,
    *arguments: Any,
    vectors: int = 0,
    batch_last: bool = False,
) -> Tree:
    """`function(*arguments)`, which `vmap` gives `length` members at a time. It has no derivative.

    A batch of vectors alone is taken whole, and shares the results that do not depend on them. With
    `batch_last`, the function itself takes any other batch, on the last axis of every array.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @full_precision
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        if shares_matrices(batched, vectors) or not size:
            # An enclosing `vmap` may still bring a batch of matrices.
            whole = functools.partial(_sharing, function, batched, varies := [])
            return in_chunks(whole, length, *arguments, vectors=vectors), varies[0]

        def run(take: _Take) -> Any:
            if not batch_last:
                return for_members(function, arguments, batched, take)
            members = for_each(arguments, batched, size)
            result = function(*jax.tree.map(lambda leaf: jnp.moveaxis(take(leaf), 0, -1), members))
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)

        is_chunked = size > length and is_on_one_cpu()
        results = over_chunks(run, size, length) if is_chunked else run(lambda leaf: leaf)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped(*arguments)


def _sharing(function: Callable[..., Any], batched: Any, varies: list[Any], *arguments: Any) -> Any:
    """`vmap` that gives a batch axis only to the results that vary, and notes which those are."""
    leaves, structure = jax.tree.flatten(arguments)

    def call(*leaves: Array) -> Any:
        results = function(*structure.unflatten(leaves))
        varies.append(jax.tree.map(is_batched, results))
        return eqx.partition(results, varies[-1])

    axes = tuple(0 if flag else None for flag in jax.tree.leaves(batched))
    return eqx.combine(*jax.vmap(call, axes, (0, None))(*leaves))


def over_chunks(run: Callable[[_Take], Any], size: int, length: int) -> Any:
    """The results for `size` members, `length` at a time."""

    @jax.jit  # traced once, for its shapes and for the loop
    def chunk(start: Array) -> Any:
        return run(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, length))

    def store(results: Any, start: Array) -> tuple[Any, None]:
        update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(update, results, chunk(start)), None

    # The last chunk overlaps the one before, which saves a padded copy of the results.
    starts = jnp.minimum(jnp.arange(0, size, length), size - length)
    shapes = jax.eval_shape(chunk, starts[0])
    blank = jax.tree.map(lambda part: jnp.zeros((size, *part.shape[1:]), part.dtype), shapes)
    return lax.scan(store, blank, starts)[0]


def for_members(function: Callable[..., Any], arguments: Any, batched: Any, take: _Take) -> Any:
    """Inside a `vmap` rule, the results of the members that `take` picks."""
    (leaves, structure), flags = jax.tree.flatten(tuple(arguments)), jax.tree.leaves(batched)
    leaves = [take(leaf) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]

    def call(*leaves: Array) -> Any:
        return function(*structure.unflatten(leaves))

    if len(leaves[flags.index(True)]) != 1:
        return jax.vmap(call, tuple(0 if flag else None for flag in flags))(*leaves)
    # One member alone gets the kernels for single matrices, and keeps its branches.
    alone = call(*(leaf[0] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)))
    return jax.tree.map(lambda leaf: leaf[None], alone)


def shares_matrices(batched: Any, vectors: int) -> bool:
    return not any(jax.tree.leaves(batched[: len(batched) - vectors]))


def for_each(tree: Any, batched: Any, size: int) -> Any:
    """The arguments of a `vmap` rule, with a copy of each shared one for every member."""
    return jax.tree.map(lambda a, has: a if has else lax.broadcast(a, (size,)), [*tree], [*batched])
