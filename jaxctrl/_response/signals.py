"""Inputs as users write them, turned into pytrees that a compiled loop can call."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array, Inexact, Real

from jaxctrl._linalg.arrays import Numbers, cast, common_dtype, is_traced, read, real_dtype
from jaxctrl._systems.base import System

Signal = Callable[[Real[Array, ""]], Inexact[Array, " m"]]

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _Program:
    """A traced function without its numbers. Two are equal when they do the same operations."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        variables = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
        index: dict[Any, int] = {variable: k for k, variable in enumerate(variables)}
        self._key = (
            tuple(variable.aval for variable in variables),
            tuple(
                (step.primitive, tuple(step.params.items()), tuple(index[v] for v in step.invars))
                for step in jaxpr.eqns
            ),
            tuple(index[variable] for variable in jaxpr.outvars),
        )

    def __hash__(self) -> int:
        return hash(self._key[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


class _Formula(eqx.Module):
    """A function of time, with every number that it used as a leaf.

    Compiled code cannot be cached by the function itself: each new lambda would compile again,
    and an old one would keep the values that its variables had at the first call.
    """

    numbers: list[Any]
    program: _Program = eqx.field(static=True)

    def __call__(self, t: Real[Array, ""]) -> Inexact[Array, " m"]:
        jaxpr = self.program.jaxpr
        time: Any = jaxpr.invars[-1].aval
        return eval_jaxpr(jaxpr, self.numbers, t.astype(time.dtype))[0]


class _Table(eqx.Module):
    """One row for each step."""

    rows: Inexact[Array, "steps m"]

    def __call__(self, t: Real[Array, ""]) -> Inexact[Array, " m"]:
        return self.rows[t.astype(int)]


def read_signal(system: System, u: Any, T: Real[Array, ""]) -> tuple[Signal, Numbers]:
    """The input as a pytree, and its part in the choice of a common type."""
    if u is None:
        zeros = np.zeros((1, system._inputs), system._dtype)
        return _Table(jax.device_put(zeros)), Numbers("u", zeros, None)
    if system._inputs == 0:
        raise ValueError("The system has no inputs; leave u out, or give it an input matrix B.")
    if callable(u):
        return _read_formula(system, u)
    if not system.discrete:
        raise ValueError(
            f"u must be a function of t, but is of type {type(u).__name__}; write `lambda t: value`"
            " for a constant, pass `plan.u` for a plan, or interpolate samples with jnp.interp."
        )
    return _read_table(system, u, T)


def sensitivity(signal: Signal, tangent: Any) -> Signal | None:
    """The derivative of a formula in some direction of the numbers that have a `tangent`.

    Steps must resolve it too: u = a sin(100 t) at a = 0 says nothing of its derivative in a.
    """
    if not isinstance(signal, _Formula) or not jax.tree.leaves(tangent):
        return None

    def direction(number: Array) -> Array:
        pattern = jnp.cos(jnp.arange(number.size) ** 2.0).reshape(number.shape)
        return jnp.where(number == 0, 1, number) * pattern.astype(number.dtype)

    signal = lax.stop_gradient(signal)
    pairs = zip(signal.numbers, tangent.numbers, strict=True)
    directions = [None if varied is None else direction(number) for number, varied in pairs]
    return jax.tree_util.Partial(_directional, signal, _Formula(directions, signal.program))


def _directional(formula: _Formula, direction: _Formula, t: Real[Array, ""]) -> Array:
    _, slope = eqx.filter_jvp(lambda formula: formula(t), (formula,), (direction,))
    return jnp.zeros_like(formula(t)) if slope is None else jnp.nan_to_num(slope)


def _read_formula(system: System, u: Callable[[Any], Any]) -> tuple[Signal, Numbers]:
    def vector(t: Array) -> Array:
        result = u(t)
        numbers = read(result, "u(t)")
        values = jnp.asarray(numbers.values)
        if values.size != system._inputs or values.squeeze().ndim > 1:
            raise ValueError(
                f"u(t) must return {system._inputs} number(s), one for each input, "
                f"but returns shape {values.shape}."
            )
        return values.reshape(-1)

    time = jax.dtypes.canonicalize_dtype(int) if system.discrete else real_dtype(system._dtype)
    try:
        closed, shape = jax.make_jaxpr(vector, return_shape=True)(jax.ShapeDtypeStruct((), time))
    except _NEEDS_VALUES as error:
        raise ValueError(
            "u is traced by JAX, so it cannot hand t to NumPy, math or a Python `if`; write it "
            "with jax.numpy (jnp.sin, jnp.where, jnp.interp, and jnp.asarray(table) to index)."
        ) from error

    # Python numbers are written into the trace. Give each a variable, as arrays have.
    jaxpr, numbers, variables = closed.jaxpr, list(closed.consts), list(closed.jaxpr.constvars)

    def hoisted(atom: Any) -> Var:
        if not isinstance(atom, Literal):
            return atom
        numbers.append(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
        variables.append(Var(atom.aval))
        return variables[-1]

    steps = [step.replace(invars=[hoisted(atom) for atom in step.invars]) for step in jaxpr.eqns]
    results = [hoisted(atom) for atom in jaxpr.outvars]
    program = _Program(jaxpr.replace(constvars=variables, eqns=steps, outvars=results))
    # A copy, since the caller may overwrite a NumPy array before the trajectory is sampled.
    numbers = [jax.device_put(np.array(n)) if isinstance(n, np.ndarray) else n for n in numbers]
    return _Formula(numbers, program), Numbers("u", np.zeros(0, shape.dtype), None)


def _read_table(system: System, u: Any, T: Real[Array, ""]) -> tuple[Signal, Numbers]:
    table = read(u, "u")
    rows, m = table.values, system._inputs
    if rows.ndim == 1 and m == 1:
        rows = rows[:, None]
    steps = None if is_traced(T) else int(np.asarray(T))
    if rows.shape[1:] != (m,) or not len(rows) or steps not in (None, len(rows)):
        raise ValueError(
            f"u must be a function of the step or have shape ({steps or 'T'}, {m}), a row for "
            f"each step, but has shape {table.values.shape}."
        )
    # The rows of NaN catch a traced T that outruns the table, and let nearby lengths share code.
    padding = ((0, max(1024, 2 ** len(rows).bit_length()) - len(rows)), (0, 0))
    dtype = common_dtype(table._replace(precision=table.precision or real_dtype(system._dtype)))
    xp: Any = np if isinstance(rows, np.ndarray) else jnp
    padded = xp.pad(rows.astype(dtype), padding, constant_values=np.nan)
    return _Table(cast(table._replace(values=padded), dtype)), table
