"""Replace the quick answers that cannot be trusted, and in a batch only those."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.batches import for_each, over_needed
from jaxctrl._tracing.compilation import full_precision
from jaxctrl._tracing.loops import Tree, batch_max, select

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

    def at_once(trusted: Array, quick: Tree, *problem: Any) -> Tree:
        def mended() -> Tree:
            return select(trusted, quick, careful(*problem))

        return lax.cond(batch_max(~trusted), mended, lambda: quick)

    wrapped = custom_vmap(at_once)

    @wrapped.def_vmap
    @full_precision
    def _(size: int, batched: Any, trusted: Array, quick: Tree, *problem: Any) -> tuple[Tree, Any]:
        axes = tuple(jax.tree.map(lambda has: 0 if has else None, batched))

        def run(take: Callable[[Array], Array]) -> Tree:
            members = jax.tree.map(lambda a, has: take(a) if has else a, [*problem], batched[2:])
            return jax.vmap(careful, axes[2:])(*members)

        # An accelerator takes little longer for many members than for few.
        group = 4 + size // (1024 if jax.default_backend() == "cpu" else 8)
        if size <= group or not any(jax.tree.leaves(batched[2])):
            result = jax.vmap(at_once, axes)(trusted, quick, *problem)
        else:
            trusted, quick = for_each((trusted, quick), batched[:2], size)
            result = over_needed(run, ~trusted, quick, group)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped(trusted, quick, matrices, vectors)
