"""A batch taken a few members at a time, so that its working memory stays small."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxctrl._tracing.compilation import full_precision
from jaxctrl._tracing.loops import Tree, batch_max, select

# Runs a function on the members that it is told how to take from each batched array.
_Run = Callable[[Callable[[Array], Array]], Any]


def is_on_one_cpu() -> bool:
    """Elsewhere, chunks would leave an accelerator idle or cut across shards."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def over_chunks(run: _Run, size: int, length: int) -> Any:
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


def in_chunks(function: Callable[..., Tree], length: int, *arguments: Any) -> Tree:
    """`function(*arguments)`, which `vmap` gives `length` members at a time. It has no derivative.

    Arguments that the batch shares stay shared, but no result does. Work on shared arguments is
    repeated for each chunk, so it should be done before.
    """
    return _with_loop(function, length, functools.partial(over_chunks, length=length))(*arguments)


def replace_where(
    needed: Bool[Array, ""], old: Tree, function: Callable[..., Tree], length: int, *arguments: Any
) -> Tree:
    """`function(*arguments)` if `needed`, and else `old`. `vmap` runs it only where needed."""

    def replaced(needed: Array, old: Tree, *arguments: Any) -> Tree:
        return select(needed, function(*arguments), old)

    def loop(run: _Run, _size: int, needed: Array, old: Tree) -> Any:
        return over_needed(run, needed, old, length)

    return _with_loop(replaced, length, loop, spread=2)(needed, old, *arguments)


def over_needed(run: _Run, needed: Bool[Array, " size"], old: Tree, length: int) -> Tree:
    """`old`, with new results for the members that need them, `length` at a time."""

    def mend(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        left, results = state
        chosen = lax.top_k(left.astype(jnp.float32), length)[1]
        new = run(lambda leaf: jnp.take(leaf, chosen, axis=0))

        def store(whole: Array, part: Array) -> Array:
            # The last group is filled up with members that need nothing.
            places = jnp.where(left[chosen], chosen, len(left))
            return whole.at[places].set(part, mode="drop")

        return left.at[chosen].set(False), jax.tree.map(store, results, new)

    return lax.while_loop(lambda state: batch_max(state[0]), mend, (needed, old))[1]


def for_each(tree: Any, batched: Any, size: int) -> Any:
    """The arguments of a `vmap` rule, with a copy of each shared one for every member."""
    return jax.tree.map(lambda a, has: a if has else lax.broadcast(a, (size,)), [*tree], [*batched])


def _with_loop(
    function: Callable[..., Any], length: int, loop: Callable[..., Any], spread: int = 0
) -> Callable[..., Any]:
    """`function`, with `loop` as its `vmap` over more than `length` members on one CPU.

    `loop` gets a `_Run`, the size of the batch, and the first `spread` arguments for each member.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @full_precision
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        (leaves, structure), flags = jax.tree.flatten(arguments), jax.tree.leaves(batched)

        def run(take: Callable[[Array], Array]) -> Any:
            pairs = list(zip(leaves, flags, strict=True))
            axes = tuple(0 if flag else None for flag in flags)
            together = jax.vmap(lambda *leaves: function(*structure.unflatten(leaves)), axes)
            return together(*(take(leaf) if flag else leaf for leaf, flag in pairs))

        if size <= length or not is_on_one_cpu():
            results = run(lambda leaf: leaf)
        else:
            results = loop(run, size, *for_each(arguments[:spread], batched[:spread], size))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
