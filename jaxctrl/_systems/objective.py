"""The cost of one problem, as two functions that a solver can evaluate."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctrl._systems.base import System
from jaxctrl._systems.cost import (
    Cost,
    QuadraticCost,
    has_valid_weights,
    named_reference,
    read_weights,
    shares_of_ends,
)
from jaxctrl._systems.functions import read_function, read_scalar_function, real_result
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task, read_rows
from jaxctrl._tracing.formulas import Formula


class Objective(eqx.Module):
    """∫running(t, z, u)dt + final(T, z(T)), with a sum over the steps before T in discrete time."""

    # The length of the position.
    size: int = eqx.field(static=True)

    @abc.abstractmethod
    def running(self, t: Array, z: Float[Array, " N"], u: Float[Array, " m"]) -> Float[Array, ""]:
        """The cost for each unit of time."""

    @abc.abstractmethod
    def final(self, T: Array, z: Float[Array, " N"]) -> Float[Array, ""]:
        """The cost of the last state and of the horizon."""

    @property
    def quadratic(self) -> QuadraticCost | None:
        """The same cost, if the methods for time-invariant linear systems can take it."""
        return None

    def valid(self) -> Bool[Array, ""]:
        """What cannot be checked under a trace."""
        return jnp.asarray(True)


class GeneralObjective(Objective):
    """A `Cost`."""

    of_running: Formula | None
    of_final: Formula | None

    def running(self, t: Array, z: Float[Array, " N"], u: Float[Array, " m"]) -> Float[Array, ""]:
        return _zero(z) if self.of_running is None else self.of_running(t, z[: self.size], u)

    def final(self, T: Array, z: Float[Array, " N"]) -> Float[Array, ""]:
        return _zero(z) if self.of_final is None else self.of_final(T, z[: self.size])


class QuadraticObjective(Objective):
    """A `QuadraticCost` whose reference is None, an array or a formula."""

    cost: QuadraticCost

    def running(self, t: Array, z: Float[Array, " N"], u: Float[Array, " m"]) -> Float[Array, ""]:
        R = self.cost.input
        return self._of_state(self.cost.state, t, z) + (u @ u if R is None else _form(R, u))

    def final(self, T: Array, z: Float[Array, " N"]) -> Float[Array, ""]:
        return self._of_state(self.cost.final, T, z)

    @property
    def quadratic(self) -> QuadraticCost | None:
        return self.cost if self.cost._is_constant else None

    def valid(self) -> Bool[Array, ""]:
        return has_valid_weights(self.cost)

    def _of_state(self, weight: Array | None, t: Array, z: Array) -> Array:
        if weight is None:
            return _zero(z)
        reference: Any = self.cost.reference
        if reference is not None:
            rows: Any = reference(t) if callable(reference) else reference.astype(z.dtype)
            rows = rows.ravel() if rows.ndim else jnp.full(self.size, rows)
            z = z - jnp.pad(rows, (0, len(z) - len(rows)))
        return _form(weight, z[: len(weight) if weight.ndim else self.size])


def read_objective(system: System, task: Task, cost: Any) -> Objective | None:
    """The cost of a task. None stands for the energy."""
    n = system._size
    if cost is None:
        return None
    if isinstance(cost, Cost):
        running, final = (
            None if part is None else read_scalar_function(system, part, form)
            for part, form in [(cost.running, "running(t, x, u)"), (cost.final, "final(T, x)")]
        )
        return GeneralObjective(n, running, final)
    if not isinstance(cost, QuadraticCost):
        cure = "; wrap a function of (t, x, u) in Cost(running=...)" if callable(cost) else ""
        raise ValueError(
            "cost must be a QuadraticCost(state=S, input=R, reference=xr) or a "
            f"Cost(running, final), but got a {type(cost).__name__}{cure}."
        )
    is_linear = isinstance(system, TimeInvariantSystem) and task.is_linear and cost._is_constant
    if read_weights(cost, system).kind == "c" and not is_linear:
        raise ValueError(_COMPLEX)
    if callable(cost.reference):
        reference = read_function(system, cost.reference, "reference(t)", _rows_of(system))
    elif shares_of_ends(cost) is not None:
        reference = named_reference(cost, task)
    else:
        return QuadraticObjective(n, cost)
    return QuadraticObjective(n, eqx.tree_at(lambda cost: cost.reference, cost, reference))


_COMPLEX = (
    "A complex system or cost must be time-invariant and linear, with a target, a constant "
    "reference and no final weight; make states and inputs of the real and imaginary parts."
)


def is_complex(objective: Objective | None) -> bool:
    is_quadratic = isinstance(objective, QuadraticObjective) and objective.quadratic is not None
    return is_quadratic and any(map(np.iscomplexobj, jax.tree.leaves(objective)))


def _rows_of(system: System) -> Any:
    def rows(result: Any) -> Any:
        values = real_result(result, "reference(t)")
        if values.ndim == 0:
            return values
        return read_rows(values, "reference(t)", system._size, system.order).values

    return rows


def _form(weight: Array, v: Array) -> Array:
    weight = weight.astype(v.dtype)
    return v @ (weight @ v if weight.ndim == 2 else weight * v)


def _zero(z: Array) -> Array:
    return jnp.zeros((), z.dtype)
