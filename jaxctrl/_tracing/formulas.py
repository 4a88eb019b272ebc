"""Users' functions, turned into pytrees that compiled code can call.

Compiled code cannot be cached by a function itself: each new lambda would compile again, an old
one would keep the values that its variables had at the first call, and a traced value that it
closes over could not leave `jit` or `vmap`. So a function is traced once, and every number that
it used becomes a leaf.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.programs import Program, split
from jaxctrl._tracing.rounding import rounding

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Formula(eqx.Module):
    """A function of arrays of fixed shapes and types, to which its arguments are converted."""

    # The arrays of a function that is a pytree, in its own structure, and all other numbers.
    _parameters: Any
    _numbers: list[Any]
    _program: Program = eqx.field(static=True)
    _arguments: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)
    _result: jax.ShapeDtypeStruct = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Array:
        return _run(self._program, self._numbers, *self._operands(arguments))

    def _rounding(self, *arguments: Any) -> Array:
        """How far the rounding of its own sums can move each entry of the result."""
        return rounding(self._program, self._numbers, *self._operands(arguments))

    def _operands(self, arguments: tuple[Any, ...]) -> list[Array]:
        pairs = zip(arguments, self._arguments, strict=True)
        values = [jnp.asarray(value, kind.dtype) for value, kind in pairs]
        return [*jax.tree.leaves(self._parameters), *values]

    def __getattr__(self, name: str) -> Any:
        # So that the gradient of a system holds `f.stiffness` where its f did.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._parameters, name)


@compiled("program")
def _run(program: Program, numbers: list[Array], *arguments: Array) -> Array:
    return program(numbers, *arguments)[0]


def trace(
    function: Callable[..., Any],
    name: str,
    finish: Callable[[Any], Array],
    *arguments: jax.ShapeDtypeStruct,
    form: str | None = None,
    hint: str | None = None,
) -> Formula:
    """`finish(function(*arguments))` as a formula.

    Error messages call it `name`(`form`), where `form` is by default the first of "t, x, u". With a
    `hint` that describes the arguments, a bad index or shape inside it becomes a `ValueError`.
    """
    form = form or ", ".join("txu"[: len(arguments)])
    _require_arguments(function, name, form)
    parameters, rest = eqx.partition(function, eqx.is_inexact_array)

    def call(parameters: Any, *arguments: Array) -> Array:
        try:
            result = eqx.combine(parameters, rest)(*arguments)
        except (IndexError, TypeError, ValueError) as error:
            if hint is None or isinstance(error, _NEEDS_VALUES):
                raise
            cause = str(error).partition("\n")[0].rstrip(".")
            raise ValueError(f"{name}({form}) fails when called ({cause}). {hint}") from error
        return finish(result)

    try:
        # An accelerator would round the factors of the function's single-precision products.
        with _checked_indices(), jax.default_matmul_precision("highest"):
            closed = _jaxpr(call, parameters, arguments)
    except _NEEDS_VALUES as error:
        raise ValueError(
            f"{name} is traced by JAX, so it cannot hand its arguments to NumPy, math or a Python "
            "`if`; write it with jax.numpy (jnp.sin, jnp.where, jnp.interp, and "
            "jnp.asarray(table) to index)."
        ) from error

    program, numbers = split(closed)
    result = jax.ShapeDtypeStruct(closed.out_avals[0].shape, closed.out_avals[0].dtype)

    def copied(number: Any) -> Any:
        # The caller may overwrite a NumPy array before the formula is used.
        return number if isinstance(number, jax.Array) else jax.device_put(np.array(number))

    parameters, numbers = jax.tree.map(copied, (parameters, numbers))
    return Formula(parameters, numbers, _shared(program), arguments, result)


@functools.lru_cache(maxsize=256)
def _shared(program: Program) -> Program:
    """The first of equal programs. Under a plain `grad`, JAX keeps each one that it is given."""
    return program


def _jaxpr(call: Callable[..., Array], parameters: Any, arguments: tuple[Any, ...]) -> Any:
    try:
        return jax.make_jaxpr(call)(parameters, *arguments)
    except (TypeError, ValueError):
        if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
            raise

    # Inside `shard_map`, a branch or a loop may need its arguments to differ between devices.
    def varying(parameters: Any, *arguments: Array) -> Array:
        return call(parameters, *jax.lax.pcast(arguments, axes, to="varying"))

    return jax.make_jaxpr(varying)(parameters, *arguments)


def _require_arguments(function: Callable[..., Any], name: str, form: str) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in functions have none.
        return
    try:
        signature.bind(*form.split(","))
    except TypeError as error:
        raise ValueError(
            f"{name} is called as {name}({form}), but takes ({', '.join(signature.parameters)}); "
            f"wrap it in `lambda {form}: ...`."
        ) from error


def _checked_indices() -> contextlib.AbstractContextManager[Any]:
    """JAX would read x[1] of a single position as x[0], where the velocity may have been meant.

    Its public switch for this check acts on the whole process, and the private one on this thread.
    """
    switch: Any = getattr(jax.config, "_value_holders", {}).get("jax_check_static_indices")
    return contextlib.nullcontext() if switch is None else switch(True)
