"""The plan of a large, well-conditioned system, as a table of polynomials.

The costate p at the end comes from `shortcut.py`, and u = B*p with p' = -A*p. Taylor's series then
takes the state through each step. That measures the miss, and leaves polynomials for u and x.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, norm
from jaxctrl._linear.least_norm import Outcome
from jaxctrl._linear.schedule import make_schedule
from jaxctrl._linear.shortcut import solve_with_gramian
from jaxctrl._linear.step import balanced_dynamics
from jaxctrl._plans.plan import Path
from jaxctrl._plans.status import Status
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon, is_double
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.fallback import ALLOWED
from jaxctrl._tracing.loops import batch_max, repeat, zeros_like, zeros_unless

# With fewer states, the factored method is quick enough.
_LEAST_STATES = 32
_MOST_LEVELS = 5
# More targets than this are better off sharing one factorisation of their system.
_MOST_TARGETS = 64


class TabulatedPath(Path):
    """For each step, the coefficients of the powers of the part of it that has passed.

    It has derivatives in time only.
    """

    inputs: Inexact[Array, "steps terms m"]
    states: Inexact[Array, "steps terms N"]
    # How many rows are in use.
    steps: Float[Array, ""]

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        return self._at(self.inputs, t)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        return self._at(self.states, t)

    def input_energy(self) -> Float[Array, " m"]:
        degrees = np.arange(self.inputs.shape[1])
        integrals = jnp.asarray(1 / (1 + degrees + degrees[:, None]), self.inputs.dtype)
        means = (integrals @ self.inputs * self.inputs.conj()).real.sum((0, 1))
        return means * self.T / jnp.maximum(self.steps, 1)

    def _at(self, table: Array, t: Float[Array, ""]) -> Array:
        position = t / self.T * self.steps
        step = jnp.clip(jnp.floor(position), 0, jnp.maximum(self.steps - 1, 0))
        row, part = step.astype(np.uint32), position - step
        value = table[row, -1]
        for degree in range(table.shape[1] - 2, -1, -1):
            value = value * part + table[row, degree]
        return value


def may_be_tabulated(system: TimeInvariantSystem, task: Task) -> bool:
    """Whether it is worth a try. With few inputs, W is seldom well conditioned."""
    return not system.discrete and _LEAST_STATES <= task.start.size <= 2 * system._inputs


def tabulate(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> tuple[TabulatedPath, Outcome, Bool[Array, ""]]:
    """The path and its figures, with no derivative, and whether they can be trusted."""
    problem = lax.stop_gradient((system, task, T, tol))
    wrapped = custom_vmap(_tabulate)

    @wrapped.def_vmap
    def _(size: int, batched: Any, *problem: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda has: 0 if has else None, batched)
        if size <= _MOST_TARGETS or any(jax.tree.leaves([batched[0], batched[2]])):
            result = jax.vmap(_tabulate, tuple(axes))(*problem)
            return result, jax.tree.map(lambda _: True, result)
        first = jax.tree.map(lambda leaf, has: leaf[0] if has else leaf, [*problem], batched)
        nothing = zeros_like(jax.eval_shape(_tabulate, *first))
        return nothing, jax.tree.map(lambda _: False, nothing)

    table, outcome, trusted = wrapped(*problem)
    return TabulatedPath(system, task, T, *table), outcome, trusted


@compiled()
def _tabulate(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> tuple[tuple[Array, Array, Array], Outcome, Array]:
    schedule = make_schedule(system, T, endless=False).at_most(_MOST_LEVELS)
    found = solve_with_gramian(system, schedule, task, T, tol)
    goal, whitened = found.goal, found.whitened
    trusted = found.has_energy & found.has_costate
    A, B = balanced_dynamics(system, schedule)
    h, steps = schedule.step(T), jnp.where(trusted, 2**schedule.count, 0)
    # With ‖A‖h ≤ 1, the k-th term is at most k/k! times the first.
    degrees = jnp.arange(1, 21 if is_double(T.dtype) else 13, dtype=T.dtype)

    def retreat(p: Array, _: Array) -> tuple[Array, Array]:
        def horner(total: Array, k: Array) -> tuple[Array, None]:
            return p + h / k * (total @ A.conj()), None

        earlier = lax.scan(horner, p, degrees, reverse=True)[0]
        return earlier, earlier

    def advance(x: Array, p: Array) -> tuple[Array, tuple[Array, Array]]:
        def term(pair: tuple[Array, Array], k: Array) -> tuple[Any, tuple[Array, Array]]:
            p, x = pair
            u = p @ B.conj()
            return (-h / k * (p @ A.conj()), h / k * (A @ x + B @ u)), (u, x)

        inputs, states = lax.scan(term, (p, x), degrees)[1]
        return x + states[1:].sum(0), (inputs, states * schedule.scaling)

    last = adjoint(goal.C) @ (adjoint(whitened.inverse) @ found.c / whitened.rows)
    costates = repeat(retreat, last, jnp.arange(2**_MOST_LEVELS), steps, reverse=True)[1]
    end, table = repeat(advance, goal.x0, costates, steps)
    miss = norm(goal.C @ end - goal.x1) / goal.scale + found.rounding
    trusted &= miss <= jnp.minimum(tol / 10, ALLOWED * epsilon(T.dtype))

    def condition() -> Array:
        sigma = factorisations.singular_values(
            zeros_unless(trusted, whitened.inverse / whitened.rows)
        )
        return (sigma[0] / sigma[-1]) ** 2

    ratio = lax.cond(batch_max(trusted), condition, lambda: jnp.ones_like(miss))
    outcome = Outcome(found.energy, miss, jnp.int32(Status.OK), ratio, found.rounding)
    return *zeros_unless(trusted, ((*table, steps.astype(T.dtype)), outcome)), trusted
