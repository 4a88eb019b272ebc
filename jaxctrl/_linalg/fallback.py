"""Replace the quick answers that cannot be trusted, and in a batch only those."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxctrl._linalg.arrays import is_traced
from jaxctrl._linalg.tracing import Tree, batch_max, full_precision, select

# The estimate of relative error up to which a quick answer is trusted, in units of eps.
ALLOWED = 2048


def unless_trusted(
    trusted: Bool[Array, ""], quick: Tree, careful: Callable[..., Tree], matrices: Any, vectors: Any
) -> Tree:
    """`quick` if it is trusted, and otherwise `careful(matrices, vectors)`. It has no derivative.

    A batch of matrices is mended a few members at a time. A batch of vectors alone shares the
    work on its matrices, so it is mended all at once.
    """
    if not is_traced((trusted, matrices, vectors)):
        return quick if trusted else careful(matrices, vectors)

    def mend(trusted: Array, quick: Tree, *problem: Any) -> Tree:
        return select(trusted, quick, careful(*problem))

    def at_once(trusted: Array, quick: Tree, *problem: Any) -> Tree:
        return lax.cond(batch_max(~trusted), lambda: mend(trusted, quick, *problem), lambda: quick)

    wrapped = custom_vmap(at_once)

    @wrapped.def_vmap
    @full_precision
    def _(size: int, batched: Any, trusted: Array, quick: Tree, *problem: Any) -> tuple[Tree, Any]:
        axes = tuple(jax.tree.map(lambda has: 0 if has else None, batched))
        # An accelerator takes little longer for many members than for few.
        group = 4 + size // (1024 if jax.default_backend() == "cpu" else 8)
        if size <= group or not any(jax.tree.leaves(batched[2])):
            result = jax.vmap(at_once, axes)(trusted, quick, *problem)
            return result, jax.tree.map(lambda _: True, result)

        def mend_group(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
            trusted, results = state
            chosen = lax.top_k((~trusted).astype(jnp.float32), group)[1]
            members = jax.tree.map(
                lambda a, has: jnp.take(a, chosen, 0) if has else a, [*problem], batched[2:]
            )
            so_far = jax.tree.map(lambda leaf: leaf[chosen], state)
            mended = jax.vmap(mend, (0, 0, *axes[2:]))(*so_far, *members)
            results = jax.tree.map(lambda all_, new: all_.at[chosen].set(new), results, mended)
            return trusted.at[chosen].set(True), results

        start = jax.tree.map(
            lambda a, has: a if has else lax.broadcast(a, (size,)), [trusted, quick], batched[:2]
        )
        result = lax.while_loop(lambda state: batch_max(~state[0]), mend_group, tuple(start))[1]
        return result, jax.tree.map(lambda _: True, result)

    return wrapped(trusted, quick, matrices, vectors)
