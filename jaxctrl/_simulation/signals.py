"""Inputs as users write them, turned into pytrees that a compiled loop can call."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Real

from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, is_traced, read, real_dtype
from jaxctrl._tracing.formulas import trace

Signal = Callable[[Real[Array, ""]], Inexact[Array, " m"]]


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


def _read_formula(system: System, u: Callable[[Any], Any]) -> tuple[Signal, Numbers]:
    def vector(result: Any) -> Array:
        values = jnp.asarray(read(result, "u(t)").values)
        if values.size != system._inputs or values.squeeze().ndim > 1:
            raise ValueError(
                f"u(t) must return {system._inputs} number(s), one for each input, "
                f"but returns shape {values.shape}."
            )
        return values.reshape(-1)

    time = jax.dtypes.canonicalize_dtype(int) if system.discrete else real_dtype(system._dtype)
    formula = trace(u, "u", vector, jax.ShapeDtypeStruct((), time))
    return formula, Numbers("u", np.zeros(0, formula._result.dtype), None)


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
