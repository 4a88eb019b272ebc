"""A batch taken a few members at a time, so that its working memory stays small.

Arguments that the batch shares stay shared, but no result does. Work on shared arguments is
repeated for each chunk, so it should be done before. Nothing here has a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxctrl._linalg.tracing import Tree, batch_max, select

# Runs a function on the members that it is told how to take from each batched argument.
_Run = Callable[[Callable[[Array], Array]], Any]


def in_chunks(function: Callable[..., Tree], length: int, *arguments: Any) -> Tree:
    """`function(*arguments)`, which `vmap` gives `length` members at a time."""

    def loop(run: _Run, size: int) -> Any:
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

    return _with_loop(function, length, loop)(*arguments)


def replace_where(
    needed: Bool[Array, ""], old: Tree, function: Callable[..., Tree], length: int, *arguments: Any
) -> Tree:
    """`function(*arguments)` if `needed`, and else `old`. `vmap` runs it only where needed."""

    def replaced(needed: Array, old: Tree, *arguments: Any) -> Tree:
        return select(needed, function(*arguments), old)

    def loop(run: _Run, _size: int, needed: Array, old: Tree) -> Any:
        def mend(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
            left, results = state
            chosen = lax.top_k(left.astype(jnp.float32), length)[1]
            new = run(lambda leaf: leaf[chosen])
            results = jax.tree.map(lambda whole, part: whole.at[chosen].set(part), results, new)
            return left.at[chosen].set(False), results

        return lax.while_loop(lambda state: batch_max(state[0]), mend, (needed, old))[1]

    return _with_loop(replaced, length, loop, spread=2)(needed, old, *arguments)


def _with_loop(
    function: Callable[..., Any], length: int, loop: Callable[..., Any], spread: int = 0
) -> Callable[..., Any]:
    """`function`, with `loop` as its `vmap` over more than `length` members on one CPU.

    `loop` gets a `_Run`, the size of the batch, and the first `spread` arguments for each member.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        (leaves, structure), flags = jax.tree.flatten(arguments), jax.tree.leaves(batched)

        def run(take: Callable[[Array], Array]) -> Any:
            pairs = list(zip(leaves, flags, strict=True))
            axes = tuple(0 if flag else None for flag in flags)
            together = jax.vmap(lambda *leaves: function(*structure.unflatten(leaves)), axes)
            return together(*(take(leaf) if flag else leaf for leaf, flag in pairs))

        if size <= length or jax.default_backend() != "cpu" or jax.device_count() > 1:
            results = run(lambda leaf: leaf)
        else:
            first = jax.tree.map(
                lambda leaf, flag: leaf if flag else lax.broadcast(leaf, (size,)),
                list(arguments[:spread]),
                list(batched[:spread]),
            )
            results = loop(run, size, *first)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
