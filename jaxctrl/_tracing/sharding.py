"""Run the package's code with plain types, whatever mesh the caller works on.

JAX writes two things about a mesh into the type of an array: how it is split along explicit axes,
and, inside `shard_map`, along which axes it varies. Every loop, branch and batching rule would have
to keep those types consistent. Instead they are taken off the arguments at the door, and put back
on the results.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding
from jaxtyping import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# The primitives that change only what a type says about a mesh.
CASTS = frozenset({"pvary", "reshard", "relabel_varying"})


def with_plain_types(function: Function) -> Function:
    """For a function that takes every traced array as an argument, and is called under `jit`."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return _on_automatic_axes(
            lambda both: _as_if_invariant(lambda both: function(*both[0], **both[1]), both),
            (args, kwargs),
        )

    return cast(Function, wrapped)


def gathered(tree: Any) -> Any:
    """The same arrays, whole on every device of an explicit mesh."""
    if _explicit_mesh(tree) is None:
        return tree
    return jax.jit(with_plain_types(_same))(tree)


def _same(tree: Any) -> Any:
    return tree


def is_on_explicit_mesh(tree: Any) -> bool:
    return _explicit_mesh(tree) is not None


def has_plain_types(tree: Any) -> bool:
    return _explicit_mesh(tree) is None and not any(map(_varying, _arrays(tree)))


def is_plain(kind: Any) -> bool:
    """Whether the type of a traced value has nothing that the door would take off."""
    if not hasattr(kind, "sharding"):
        return True
    return not (kind.sharding.mesh.explicit_axes or kind.manual_axis_type.varying)


def _on_automatic_axes(function: Callable[[Any], Any], tree: Any) -> Any:
    """The compiler splits the work. A batch of `vmap` keeps its axes, and all else is gathered."""
    if (mesh := _explicit_mesh(tree)) is None:
        return function(tree)
    whole = NamedSharding(mesh, jax.P())
    leaves, structure = jax.tree.flatten(tree)

    def call(arrays: list[Array]) -> Any:
        rest = iter(arrays)
        return function(structure.unflatten(next(rest) if _is_array(x) else x for x in leaves))

    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=whole)
        return automatic(jax.sharding.reshard(list(map(_placed, _arrays(leaves))), whole))


def _placed(array: Array) -> Array:
    """On the current mesh. `reshard` alone would give the cotangent a mesh of the wrong kind."""
    if not (jax.typeof(array).sharding.mesh.empty and jnp.issubdtype(array.dtype, jnp.inexact)):
        return array
    return lax.select(np.True_, array, jax.sharding.reshard(lax.full_like(array, 0), jax.P()))


def _as_if_invariant(function: Callable[[Any], Any], tree: Any) -> Any:
    """Each device of a `shard_map` runs the function alone.

    The gradient in an argument that the devices share is summed over them here, outside the loops
    and branches, which each device goes through in its own way.
    """
    axes = frozenset().union(*map(_varying, _arrays(tree)))
    if not axes:
        return function(tree)

    def enter(leaf: Any) -> Any:
        if not _is_array(leaf):
            return leaf
        leaf = lax.pcast(leaf, tuple(sorted(axes - _varying(leaf), key=str)), to="varying")
        return _relabel.bind(leaf, old=axes, new=frozenset())

    def leave(leaf: Any) -> Any:
        return _relabel.bind(leaf, old=frozenset(), new=axes) if _is_array(leaf) else leaf

    return jax.tree.map(leave, function(jax.tree.map(enter, tree)))


def _explicit_mesh(tree: Any) -> AbstractMesh | None:
    meshes = [jax.sharding.get_abstract_mesh()]
    if meshes[0].empty:
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in _arrays(tree)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _arrays(tree: Any) -> list[Array]:
    return list(filter(_is_array, jax.tree.leaves(tree)))


def _varying(array: Array) -> frozenset[Any]:
    return jax.typeof(array).manual_axis_type.varying


def _relabelled(kind: Any, *, old: frozenset[Any], new: frozenset[Any]) -> Any:
    sharding = kind.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return kind.update(
        sharding=sharding, manual_axis_type=kind.manual_axis_type.update(varying=new)
    )


# The identity. Unlike `lax.pcast` it can drop an axis, and its transpose sums nothing.
_relabel = Primitive("relabel_varying")
_relabel.def_impl(lambda array, **_: array)
_relabel.def_abstract_eval(_relabelled)
mlir.register_lowering(_relabel, lambda _context, array, **_: [array])
ad.deflinear2(_relabel, lambda change, _, old, new: [_relabel.bind(change, old=new, new=old)])
batching.defvectorized(_relabel)
