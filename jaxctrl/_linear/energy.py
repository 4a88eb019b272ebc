"""The least energy of a time-invariant linear system, by the quickest method that can be trusted.

Small systems first try `small_energy.py`, and large ones `shortcut.py`. Whatever those cannot
vouch for goes to the factored method that plans use.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxctrl._linalg.batch_last import MOST_ROWS
from jaxctrl._linalg.stacks import total
from jaxctrl._linear.dense_output import smooth_energy
from jaxctrl._linear.shortcut import energy_from_gramian
from jaxctrl._linear.small_energy import small_energy, small_gradient
from jaxctrl._linear.steering import factor_and_solve
from jaxctrl._plans.status import Status
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.compilation import compiled, full_precision
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.fallback import unless_trusted
from jaxctrl._tracing.loops import batch_max, zeros_unless
from jaxctrl._tracing.low_optimisation import lightly_compiled

# The energy, the miss if it had to be measured, and the status.
Energy = tuple[Float[Array, ""], Float[Array, ""], Int[Array, ""]]
_Model = tuple[TimeInvariantSystem, Float[Array, ""]]
_Request = tuple[Task, Float[Array, ""]]
_Problem = tuple[_Model, _Request]
# For each leaf of a problem, whether it is being differentiated.
_Flags = tuple[bool, ...]


def linear_energy(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> Energy:
    problem = (system, T), (task, tol)
    # A plain call compiles the factored method only if it turns out to need it.
    return _traced_energy(problem) if is_traced(problem) else _value(*problem)


@compiled()
def _traced_energy(problem: _Problem) -> Energy:
    return _energy(problem)


def _value(model: _Model, request: _Request) -> Energy:
    return unless_trusted(*_quick(model, request), _factored, model, request)


@lightly_compiled()
def _quick(model: _Model, request: _Request) -> tuple[Array, Energy]:
    (system, T), (task, tol) = model, request
    method = small_energy if _is_small(task) else energy_from_gramian
    energy, trusted = method(system, task, T, tol)
    return trusted, _landed(zeros_unless(trusted, energy))


@lightly_compiled("differentiable")
def _factored(model: _Model, request: _Request, differentiable: bool = False) -> Energy:
    (system, T), (task, tol) = model, request
    path, (energy, miss, status, *_) = factor_and_solve(
        system, task, T, tol, endless=True, keep_levels=differentiable
    )
    if differentiable:
        energy = with_derivatives_of(energy, smooth_energy, path)
    return jnp.where(status == Status.OK, energy, jnp.inf), miss, status


@eqx.filter_custom_jvp
def _energy(problem: _Problem) -> Energy:
    return _value(*problem)


@_energy.def_jvp
@full_precision
def _energy_rule(primals: Any, tangents: Any) -> tuple[Energy, Any]:
    (problem,), (change,) = primals, tangents
    changes = jax.tree.structure(problem).flatten_up_to(change)
    varied = tuple(leaf is not None for leaf in changes)
    rule = _small_rule if _is_small(problem[1][0]) else _large_rule
    result, slope = rule(problem, varied, jax.tree.leaves(change))
    return result, (slope, None, None)


def _small_rule(problem: _Problem, varied: _Flags, changes: list[Array]) -> tuple[Energy, Array]:
    """The gradient is computed outright, so that each member of a batch takes its own method."""
    careful = functools.partial(_factored_gradient, varied=varied)
    (system, T), (task, tol) = frozen = lax.stop_gradient(problem)
    flags, (aim, _) = jax.tree.structure(problem).unflatten(varied)
    in_model = any(jax.tree.leaves((flags, aim.output)))
    (energy, trusted), (d_system, d_task, d_T, d_tol) = small_gradient(
        system, task, T, tol, in_model=in_model
    )
    quick = _landed(energy), _among(((d_system, d_T), (d_task, d_tol)), varied)
    found = unless_trusted(trusted, quick, careful, *frozen)
    result, gradient = with_derivatives_of(found, careful, *problem)
    return result, total(jnp.sum(a * b).real for a, b in zip(gradient, changes, strict=True))


def _large_rule(problem: _Problem, varied: _Flags, changes: list[Array]) -> tuple[Energy, Array]:
    """A whole batch takes one method, so that a batch of states shares the work on its system."""

    def quick(free: list[Array]) -> tuple[Array, Array]:
        (system, T), (task, tol) = _with_leaves(problem, varied, free)
        return energy_from_gramian(system, task, T, tol, differentiable=True)

    # Otherwise the other branch would have to fill this one's large residuals with zeros.
    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def careful(free: list[Array]) -> tuple[Array, Energy]:
        result = _factored(*_with_leaves(problem, varied, free), differentiable=True)
        return result[0], result

    def carefully() -> tuple[Energy, Array]:
        _, slope, result = jax.jvp(careful, [free], [changes], has_aux=True)
        return result, slope

    free = _among(problem, varied)
    energy, slope, trusted = jax.linearize(quick, free, has_aux=True)
    return lax.cond(batch_max(~trusted), carefully, lambda: (_landed(energy), slope(changes)))


@compiled("varied")
def _factored_gradient(
    model: _Model, request: _Request, varied: _Flags
) -> tuple[Energy, list[Array]]:
    def energy(free: list[Array]) -> tuple[Array, Energy]:
        result = _factored(*_with_leaves((model, request), varied, free), differentiable=True)
        return result[0], result

    gradient, result = jax.grad(energy, has_aux=True)(_among((model, request), varied))
    return result, gradient


def _is_small(task: Task) -> bool:
    return max(task.start.size, task.target.size) <= MOST_ROWS


def _landed(energy: Float[Array, ""]) -> Energy:
    return energy, jnp.zeros_like(energy), jnp.int32(Status.OK)


def _with_leaves(problem: _Problem, varied: _Flags, free: list[Array]) -> _Problem:
    leaves, structure = jax.tree.flatten(problem)
    supply, pairs = iter(free), zip(leaves, varied, strict=True)
    return structure.unflatten([next(supply) if is_free else leaf for leaf, is_free in pairs])


def _among(tree: Any, varied: _Flags) -> list[Array]:
    return [leaf for leaf, is_free in zip(jax.tree.leaves(tree), varied, strict=True) if is_free]
