"""Values from one algorithm with the derivatives of another."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxctrl._tracing.compilation import full_precision, sheltered
from jaxctrl._tracing.loops import Tree


def variation(array: Array) -> Array:
    """Zero, with all the derivatives of `array`."""
    return array - lax.stop_gradient(array)


def anchored(value: Tree, formula: Tree) -> Tree:
    """`value`, with the derivatives of a `formula` that gives it less accurately."""
    return jax.tree.map(lambda known, varied: known + variation(varied), value, formula)


def with_derivatives_of(value: Tree, smooth: Callable[..., Tree], *args: Any) -> Tree:
    """Return `value`, with the derivatives, of every order, of `smooth(*args)`.

    `smooth` runs only under differentiation, so the value may come from any algorithm. It must
    not close over traced arrays.
    """
    return _attach(lax.stop_gradient(value), args, smooth=smooth)


def differentiated_as(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Call `function(*args, differentiable=...)`, with True only under differentiation.

    The value alone can then skip whatever is kept for the sake of derivatives.
    """

    @eqx.filter_custom_jvp
    def call(args: tuple[Any, ...]) -> Tree:
        return function(*args, differentiable=False)

    @call.def_jvp
    @full_precision
    def _(primals: Any, tangents: Any) -> tuple[Tree, Any]:
        return eqx.filter_jvp(lambda args: function(*args, differentiable=True), primals, tangents)

    return lambda *args: call(args)


def is_differentiated(tree: Any) -> Bool[Array, ""]:
    """Whether derivatives in any leaf are being taken, even from outside a `jit`."""
    return differentiated_as(lambda _, differentiable: jnp.array(differentiable))(tree)


@eqx.filter_custom_jvp
def _attach(value: Tree, args: tuple[Any, ...], *, smooth: Callable[..., Tree]) -> Tree:
    return value


@_attach.def_jvp
@full_precision
def _attach_rule(primals: Any, tangents: Any, *, smooth: Callable[..., Any]) -> tuple[Any, Any]:
    value, args = primals
    _, tangent = eqx.filter_jvp(lambda args: sheltered(smooth, *args), (args,), (tangents[1],))
    return _attach(value, args, smooth=smooth), tangent
