"""A motion as a table of polynomials, with a row for each step."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linear import polynomials
from jaxctrl._linear.problem import LinearPath
from jaxctrl._tracing.arrays import is_double
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.loops import repeat


class Table(NamedTuple):
    """In the user's units. The coefficients of an input have ‖a‖² for its energy."""

    inputs: Inexact[Array, "room q m"]
    # The state at the start of each step. The last state is in the row after the last step.
    starts: Inexact[Array, "room+1 N"]
    # It is kept, so that whoever asks for no more keeps no table.
    energies: Float[Array, " m"]


class DirectPath(LinearPath):
    table: Table
    steps: Float[Array, ""]
    # The inverse of a factor of the Gramian of what is aimed at.
    inverse: Inexact[Array, "p p"]
    # What computes the table with derivatives, from the problem. Without it, they are in time only.
    smooth: Callable[..., Table] | None = eqx.field(static=True)

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        inputs, (row, part, h) = self._table().inputs, self._locate(t)
        if self.system.discrete:
            return jnp.where(part < 1, inputs[row, 0], 0)
        return polynomials.evaluate(inputs[row], part) / jnp.sqrt(h)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        if self.system.discrete:
            return self._table().starts[t.astype(np.int32)]
        row, part, _ = self._locate(t)
        return polynomials.evaluate(self._states(self._table())[row], part)

    def input_energy(self) -> Float[Array, " m"]:
        return self._table().energies

    def cost(self) -> Float[Array, ""] | None:
        if self.weights is None:
            return None
        (S, R, references, _), table = self.weights, self._table()
        states = table.starts[:-1, None] if self.system.discrete else self._states(table)
        used = jnp.arange(len(states))[:, None] < self.steps
        away = states.at[:, 0].set(jnp.where(used, states[:, 0] - references[:, 0], 0))
        in_states = self.T / jnp.maximum(self.steps, 1) * jnp.vdot(away, away @ S.T)
        return (in_states + jnp.vdot(table.inputs, table.inputs @ R.T)).real

    def condition(self, known: Float[Array, ""]) -> Float[Array, ""]:
        """Zero stands for a condition number that is not known."""
        sigma = factorisations.singular_values(self.inverse)
        return jnp.where(known == 0, (sigma[0] / sigma[-1]) ** 2, known)

    def _table(self) -> Table:
        if self.smooth is None:
            return self.table
        return with_derivatives_of(self.table, self.smooth, *self.problem(), len(self.table.inputs))

    def _locate(self, t: Float[Array, ""]) -> tuple[Array, Array, Array]:
        """The step that holds a time, the part of it that has passed, and its length."""
        steps = jnp.maximum(self.steps, 1)
        h = self.T / steps
        row = jnp.clip(jnp.floor(lax.stop_gradient(t / h)), 0, steps - 1)
        return row.astype(np.int32), (t - row * h) / h, h

    def _states(self, table: Table) -> Inexact[Array, "room q N"]:
        """The coefficients of the state on each step, by Picard's iteration."""
        form, h = self.system.first_order(), self.T / jnp.maximum(self.steps, 1)
        integral = jnp.asarray(polynomials.integration(table.inputs.shape[1]), form.A.dtype)

        def solve(_: None, row: tuple[Array, Array]) -> tuple[None, Array]:
            given = (integral @ row[0] @ form.B.T * jnp.sqrt(h)).at[0].add(row[1])
            turns = 44 if is_double(h.dtype) else 28
            return None, lax.fori_loop(
                0, turns, lambda _, x: given + integral @ x @ form.A.T * h, given
            )

        rows, count = (table.inputs, table.starts[:-1]), self.steps.astype(np.int32)
        return repeat(solve, None, rows, count, differentiable=True)[1]
