"""A while loop that both modes of differentiation can pass through."""

import functools
from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import Array, Bool

from jaxctrl._tracing.loops import Tree, batch_max, select


def bounded_while(
    unfinished: Callable[[Tree], Bool[Array, ""]],
    advance: Callable[[Tree], Tree],
    state: Tree,
    *,
    length: int,
    depth: int,
) -> Tree:
    """`lax.while_loop`, cut off after length**depth turns.

    It is `depth` nested scans, each of which skips what lies inside it once the loop has finished.
    So the time follows the turns taken, and reverse mode keeps length·depth states.
    """

    def run(level: int, state: Tree) -> Tree:
        if not level:
            return select(unfinished(state), advance(state), state)

        def turn(state: Tree, _: None) -> tuple[Tree, None]:
            inside = functools.partial(run, level - 1)
            return lax.cond(batch_max(unfinished(state)), inside, lambda same: same, state), None

        recomputed = jax.checkpoint(turn, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        return lax.scan(recomputed if level > 1 else turn, state, length=length)[0]

    return run(depth, state)
