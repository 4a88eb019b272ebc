"""Try a quick method, and redo with a careful one only what it could not vouch for."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.batches import for_each, for_members, shares_matrices
from jaxctrl._tracing.compilation import full_precision, sheltered
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.loops import Tree, batch_max, select, zeros_unless


class Trust(NamedTuple):
    """Whether a quick method vouches for a result, and for its derivatives too."""

    value: Bool[Array, ""]
    derivatives: Bool[Array, ""]


def quick_or_careful(
    quick: Callable[..., tuple[Tree, Trust]],
    careful: Callable[..., Tree],
    group: int,
    *arguments: Any,
    vectors: int = 0,
) -> Tree:
    """`unless_trusted` with derivatives. Both methods take `differentiable`, to provide them."""
    frozen = lax.stop_gradient(arguments)
    found, trust = quick(*frozen, differentiable=False)
    plain = functools.partial(careful, differentiable=False)
    found = unless_trusted(trust.value, found, plain, group, *frozen, vectors=vectors)

    def smooth(trusted: Array, *arguments: Any) -> Tree:
        return smooth_unless_trusted(
            trusted,
            lambda *arguments: quick(*arguments, differentiable=True)[0],
            functools.partial(careful, differentiable=True),
            *arguments,
            vectors=vectors,
        )

    if not is_traced(arguments):
        return found
    return with_derivatives_of(found, smooth, trust.derivatives, *arguments)


def unless_trusted(
    trusted: Bool[Array, ""],
    quick: Tree,
    careful: Callable[..., Tree],
    group: int,
    *arguments: Any,
    vectors: int = 0,
) -> Tree:
    """`quick` if it is trusted, and otherwise `careful(*arguments)`. It has no derivative.

    A plain call compiles `careful` only if it is needed. Under `vmap`, on any device, the members
    that need it are gathered and redone about `group` at a time. A batch in which only the last
    `vectors` arguments differ shares the work on the others, so it is redone all at once.
    """
    if not is_traced((trusted, arguments)):
        return quick if trusted else careful(*arguments)

    def redo(trusted: Array, quick: Tree, *arguments: Any) -> Tree:
        return select(trusted, quick, careful(*arguments))

    return sheltered(_where_needed(redo, group, vectors), trusted, quick, *arguments)


def smooth_unless_trusted(
    trusted: Bool[Array, ""],
    quick: Callable[..., Tree],
    careful: Callable[..., Tree],
    *arguments: Any,
    vectors: int = 0,
) -> Tree:
    """The same choice, with derivatives. If one member of a batch needs `careful`, all run it."""
    if not is_traced(trusted):
        return (quick if trusted else careful)(*arguments)
    return sheltered(functools.partial(_either, quick, careful, vectors), trusted, *arguments)


def _either(
    quick: Callable[..., Tree],
    careful: Callable[..., Tree],
    vectors: int,
    trusted: Array,
    *arguments: Any,
) -> Tree:
    matrices, rest = arguments[: len(arguments) - vectors], arguments[len(arguments) - vectors :]

    def masked(used: Array, function: Callable[..., Tree]) -> Tree:
        # The method that is not used may give NaN, which a zero cotangent would not cancel.
        needed = _by_any_that_shares(used, lax.stop_gradient(matrices))

        def mask(leaf: Array) -> Array:
            return jnp.where(needed, leaf, lax.stop_gradient(leaf)) if is_traced(leaf) else leaf

        return function(*jax.tree.map(mask, matrices), *zeros_unless(used, rest))

    result = masked(trusted, quick)

    # Otherwise the other branch would have to fill this one's large residuals with zeros.
    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def mixed() -> Tree:
        return select(trusted, result, masked(~trusted, careful))

    return lax.cond(batch_max(~trusted), mixed, lambda: result)


@custom_vmap
def _by_any_that_shares(used: Array, _matrices: Any) -> Array:
    """One flag for all the members of a batch that share their matrices, so that they still do."""
    return used


@_by_any_that_shares.def_vmap
def _(_size: int, batched: Any, used: Array, matrices: Any) -> tuple[Array, bool]:
    is_shared = batched[0] and shares_matrices(batched[1:], 0)
    used = _by_any_that_shares(used.any(axis=0) if is_shared else used, matrices)
    return used, batched[0] and not is_shared


def _where_needed(redo: Callable[..., Any], group: int, vectors: int) -> Callable[..., Any]:
    @custom_vmap
    def wrapped(trusted: Array, quick: Any, *arguments: Any) -> Any:
        needed = batch_max(~trusted)
        return lax.cond(needed, lambda: redo(trusted, quick, *arguments), lambda: quick)

    @wrapped.def_vmap
    @full_precision
    def _(size: int, batched: Any, trusted: Array, quick: Any, *arguments: Any) -> tuple[Any, Any]:
        trusted, quick = for_each((trusted, quick), batched[:2], size)
        flags = jax.tree.map(lambda _: True, [trusted, quick]) + [*batched[2:]]
        # An accelerator takes little longer for many members than for few.
        length = group + (size // 1024 if jax.default_backend() == "cpu" else size // 8)

        def whole(*everything: Any) -> Any:
            return for_members(redo, everything, flags, lambda leaf: leaf)

        def some(state: tuple[Array, Any]) -> tuple[Array, Any]:
            left, results = state
            # The last group is filled up with members that need nothing more.
            chosen = lax.top_k(left.astype(jnp.float32), length)[1]
            take = functools.partial(jnp.take, indices=chosen, axis=0, mode="clip")
            new = for_members(redo, (trusted, quick, *arguments), flags, take)
            stored = jax.tree.map(lambda every, part: every.at[chosen].set(part), results, new)
            return left.at[chosen].set(False), stored

        if size <= length or shares_matrices(batched[2:], vectors):
            # An enclosing `vmap` may still bring a batch of matrices.
            results = _where_needed(whole, group, vectors)(trusted, quick, *arguments)
        else:
            needed = ~trusted.reshape(size, -1).all(axis=1)
            results = lax.while_loop(lambda state: batch_max(state[0]), some, (needed, quick))[1]
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
