"""Loops whose length depends on the data, and derivatives that pass through them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, Shaped

from jaxctrl._tracing.compilation import sheltered

Tree = TypeVar("Tree")


@custom_vmap
def batch_max(value: Shaped[Array, "..."]) -> Shaped[Array, ""]:
    """The largest integer or boolean, over every enclosing `vmap` too.

    A loop or branch that depends on this stays a loop or branch under `vmap`.
    """
    return jnp.max(value) if jnp.size(value) else jnp.zeros((), value.dtype)


@batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value), False


def select(condition: Bool[Array, ""], chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)


def zeros_like(tree: Tree) -> Tree:
    """Zeros in the shapes of a tree of arrays, or of what `jax.eval_shape` returns."""
    return jax.tree.map(jnp.zeros_like, tree)


def zeros_unless(condition: Bool[Array, ""], tree: Tree) -> Tree:
    return select(condition, tree, zeros_like(tree))


def repeat(
    body: Callable[[Tree, Any], tuple[Tree, Any]],
    carry: Tree,
    rows: Any,
    count: Int[Array, ""],
    *,
    reverse: bool = False,
    differentiable: bool = False,
) -> tuple[Tree, Any]:
    """`lax.scan` over the first `count` rows only. The other rows of the output are zero.

    Under `vmap` the body runs as often as the largest count. Reverse-mode differentiation needs
    `differentiable`, which also visits the unused rows, though it skips the body there.
    """
    depth = len(jax.tree.leaves(rows)[0])
    most = batch_max(count)

    def masked(carry: Tree, index: Array, row: Any) -> tuple[Tree, Any]:
        used = index < count
        # An unused row may hold NaN, which a zero cotangent would not cancel.
        new, output = body(carry, zeros_unless(used, row) if differentiable else row)
        return select(used, new, carry), zeros_unless(used, output)

    def row_at(index: Any) -> Any:
        return jax.tree.map(lambda column: column[index], rows)

    masked = jax.jit(masked)  # traced once, for its output's shape and for the loop
    shapes = jax.eval_shape(masked, carry, most, row_at(0))[1]

    def blank(*leading: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), shapes)

    if differentiable:

        @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        def visit(carry: Tree, item: tuple[Array, Any]) -> tuple[Tree, Any]:
            return lax.cond(item[0] < most, masked, lambda same, *_: (same, blank()), carry, *item)

        return lax.scan(visit, carry, (jnp.arange(depth, dtype=most.dtype), rows), reverse=reverse)

    def advance(turn: Array, state: tuple[Tree, Any]) -> tuple[Tree, Any]:
        index = most - 1 - turn if reverse else turn
        carry, output = masked(state[0], index, row_at(index))
        store = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return carry, jax.tree.map(store, state[1], output)

    return lax.fori_loop(jnp.zeros_like(most), most, advance, (carry, blank(depth)))


def guarded(result: Tree, code: Int[Array, ""], messages: list[str]) -> Tree:
    """Unless `code` is 0, make a use of `result` or its derivative raise `messages[code - 1]`."""
    return sheltered(functools.partial(_raising, messages), result, code)


def _raising(messages: list[str], result: Tree, code: Int[Array, ""]) -> Tree:
    one, result = eqx.branched_error_if(
        (jnp.ones((), np.float32), result), code != 0, jnp.maximum(code - 1, 0), messages
    )
    # A gradient alone never reads the result, but it does read a factor.
    one = lax.stop_gradient(one)
    return jax.tree.map(
        lambda leaf: leaf * one.astype(leaf.dtype) if eqx.is_inexact_array(leaf) else leaf, result
    )
