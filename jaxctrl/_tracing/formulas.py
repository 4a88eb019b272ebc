"""Users' functions, turned into pytrees that compiled code can call.

Compiled code cannot be cached by a function itself: each new lambda would compile again, an old
one would keep the values that its variables had at the first call, and a traced value that it
closes over could not leave `jit` or `vmap`. So a function is traced once, and every number that
it used becomes a leaf.
"""

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# JAX offers its check of indices only as a setting of the whole process. Two threads that changed
# it at once would each restore the other's value.
_SETTING = threading.RLock()


class Program:
    """A traced function without its numbers. Two are equal when they do the same operations."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        variables = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
        index: dict[Any, int] = {variable: k for k, variable in enumerate(variables)}

        def name(atom: Any) -> Any:
            return (
                (np.asarray(atom.val).item(), atom.aval)
                if isinstance(atom, Literal)
                else index[atom]
            )

        self._key = (
            tuple(variable.aval for variable in variables),
            tuple(
                (step.primitive, tuple(step.params.items()), tuple(map(name, step.invars)))
                for step in jaxpr.eqns
            ),
            tuple(map(name, jaxpr.outvars)),
        )

    def __hash__(self) -> int:
        return hash(self._key[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


class Formula(eqx.Module):
    """A function of arrays of fixed shapes and types, to which its arguments are converted."""

    # The arrays of a function that is a pytree, in its own structure, and all other numbers.
    _parameters: Any
    _numbers: list[Any]
    _program: Program = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Array:
        jaxpr = self._program.jaxpr
        types: list[Any] = [variable.aval for variable in jaxpr.invars[-len(arguments) :]]
        pairs = zip(arguments, types, strict=True)
        values = [jnp.asarray(value, kind.dtype) for value, kind in pairs]
        return eval_jaxpr(jaxpr, self._numbers, *jax.tree.leaves(self._parameters), *values)[0]

    def __getattr__(self, name: str) -> Any:
        # So that the gradient of a system holds `f.stiffness` where its f did.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._parameters, name)

    @property
    def _result(self) -> jax.ShapeDtypeStruct:
        kind: Any = self._program.jaxpr.outvars[0].aval
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype)


def trace(
    function: Callable[..., Any],
    name: str,
    finish: Callable[[Any], Array],
    *arguments: jax.ShapeDtypeStruct,
) -> Formula:
    """`finish(function(*arguments))` as a formula. `name` is for error messages."""
    _require_arguments(function, name, len(arguments))
    parameters, rest = eqx.partition(function, eqx.is_inexact_array)

    def call(parameters: Any, *arguments: Array) -> Array:
        return finish(eqx.combine(parameters, rest)(*arguments))

    try:
        with _checked_indices():
            closed = jax.make_jaxpr(call)(parameters, *arguments)
    except _NEEDS_VALUES as error:
        raise ValueError(
            f"{name} is traced by JAX, so it cannot hand its arguments to NumPy, math or a Python "
            "`if`; write it with jax.numpy (jnp.sin, jnp.where, jnp.interp, and "
            "jnp.asarray(table) to index)."
        ) from error

    # Python floats are written into the trace. Give each a variable, as arrays have.
    jaxpr, numbers, variables = closed.jaxpr, list(closed.consts), list(closed.jaxpr.constvars)

    def hoisted(atom: Any) -> Any:
        dtype = getattr(atom.aval, "dtype", bool)
        if not (isinstance(atom, Literal) and jnp.issubdtype(dtype, np.inexact)):
            return atom
        numbers.append(np.asarray(atom.val, dtype))
        variables.append(Var(atom.aval))
        return variables[-1]

    steps = [step.replace(invars=[hoisted(atom) for atom in step.invars]) for step in jaxpr.eqns]
    results = [hoisted(atom) for atom in jaxpr.outvars]
    program = Program(jaxpr.replace(constvars=variables, eqns=steps, outvars=results))

    def copied(number: Any) -> Any:
        # The caller may overwrite a NumPy array before the formula is used.
        return number if isinstance(number, jax.Array) else jax.device_put(np.array(number))

    return Formula(jax.tree.map(copied, parameters), [copied(n) for n in numbers], program)


def _require_arguments(function: Callable[..., Any], name: str, count: int) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in functions have none.
        return
    try:
        signature.bind(*range(count))
    except TypeError as error:
        form = ", ".join("tx"[:count])
        raise ValueError(
            f"{name} is called as {name}({form}), but takes ({', '.join(signature.parameters)}); "
            f"wrap it in `lambda {form}: ...`."
        ) from error


@contextlib.contextmanager
def _checked_indices() -> Iterator[None]:
    """JAX would read x[1] of a single position as x[0], where the velocity may have been meant."""
    with _SETTING:
        before = jax.config.values["jax_check_static_indices"]
        jax.config.update("jax_check_static_indices", True)
        try:
            yield
        finally:
            jax.config.update("jax_check_static_indices", before)
