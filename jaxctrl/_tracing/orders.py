"""A refusal of the derivatives that a method would get wrong."""

from typing import Any

import equinox as eqx

from jaxctrl._tracing.loops import Tree


def differentiable_up_to(order: int, tree: Tree, message: str) -> Tree:
    """The same pytree. Derivatives through it beyond `order` raise `NotImplementedError`.

    Call it outside loops: JAX may drop a derivative rule that it moves out of a loop's body.
    """
    return _limited(tree, order=order, message=message)


@eqx.filter_custom_jvp
def _limited(tree: Tree, *, order: int, message: str) -> Tree:
    return tree


@_limited.def_jvp
def _limited_rule(primals: Any, tangents: Any, *, order: int, message: str) -> tuple[Any, Any]:
    if order == 0:
        raise NotImplementedError(message)
    return _limited(primals[0], order=order - 1, message=message), tangents[0]
