"""The least energy of one transition, with a gradient that needs no derivative of an algorithm."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg.stacks import total
from jaxctrl._linear.direct import solve as direct
from jaxctrl._linear.problem import Ends, Energies, Gradient, Model
from jaxctrl._linear.square_root import solve as square_root
from jaxctrl._linear.table import linear_energies
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.batches import is_batched
from jaxctrl._tracing.compilation import compiled, full_precision
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.fallback import unless_trusted
from jaxctrl._tracing.loops import batch_max
from jaxctrl._tracing.low_optimisation import lightly_compiled

_Problem = tuple[Model, Ends]
# For each leaf of a problem, whether it is being differentiated.
_Flags = tuple[bool, ...]


def linear_energy(model: Model, ends: Ends) -> Energies:
    if is_batched(ends) and not is_batched(model) and not model.is_small:
        # As a table they share the work on a derivative too, and need no N×N matrix each.
        return Energies(*(part[0] for part in linear_energies(model, ends, per_input=False)))
    return _energy((model, ends)) if is_traced((model, ends)) else _value(model, ends)


def _value(model: Model, ends: Ends) -> Energies:
    found, trusted = _direct_energy(model, ends)
    return unless_trusted(trusted, found, _square_root_energy, model.group, model, ends, vectors=1)


_direct_energy = lightly_compiled()(direct.energy)


@lightly_compiled()
def _square_root_energy(model: Model, ends: Ends) -> Energies:
    return Energies(*(part[0] for part in square_root.energies(model, ends, per_input=False)))


@eqx.filter_custom_jvp
def _energy(problem: _Problem) -> Energies:
    return _value(*problem)


@_energy.def_jvp
@full_precision
def _energy_rule(primals: Any, tangents: Any) -> tuple[Energies, Energies]:
    """The gradient is computed outright, so that each member of a batch takes its own method."""
    (problem,), (change,) = primals, tangents
    varied = tuple(leaf is not None for leaf in jax.tree.structure(problem).flatten_up_to(change))
    model, ends = lax.stop_gradient(problem)
    found, trusted = _direct_gradient(model, ends, varied=varied)
    careful = functools.partial(_square_root_gradient, varied=varied)
    found = unless_trusted(trusted, found, careful, model.group, model, ends, vectors=1)
    if is_traced(problem):
        found = _with_second_derivatives(found, problem, varied=varied)
    return found[0], Energies._make([_slope(found[1], jax.tree.leaves(change)), *[None] * 4])


@compiled("varied")
def _with_second_derivatives(found: Any, problem: _Problem, varied: _Flags) -> Any:
    """In a `scan`, reverse mode drops a derivative rule whose arguments change from turn to turn.

    It leaves a branch whole if its condition changes too, as the energy does with any argument.
    """
    smooth = functools.partial(_smooth, varied=varied)
    is_finite = batch_max(jnp.isfinite(found[0].energy))
    return lax.cond(is_finite, lambda: with_derivatives_of(found, smooth, *problem), lambda: found)


@lightly_compiled("varied")
def _direct_gradient(model: Model, ends: Ends, varied: _Flags) -> tuple[Any, Array]:
    found, trusted = direct.gradient(model, ends, _is_in_model(model, varied))
    return _pulled_back((model, ends), varied, *found, trusted), trusted


@lightly_compiled("varied")
def _square_root_gradient(model: Model, ends: Ends, varied: _Flags) -> Any:
    found, gradient = square_root.gradient(model, ends, _is_in_model(model, varied))
    return _pulled_back((model, ends), varied, found, gradient, jnp.isfinite(found.energy))


@compiled("varied")
def _smooth(model: Model, ends: Ends, varied: _Flags) -> tuple[Energies, list[Array]]:
    """The energy and its gradient, with derivatives of their own."""

    def energy(free: list[Array]) -> tuple[Array, Energies]:
        problem = _with_leaves((model, ends), varied, free)
        found = Energies(*(part[0] for part in square_root.energies(*problem, False, True)))
        return found.energy, found

    gradient, found = jax.grad(energy, has_aux=True)(_among((model, ends), varied))
    return found, gradient


@compiled()
def _slope(gradient: list[Array], changes: list[Array]) -> Float[Array, ""]:
    return total(jnp.sum(a * b).real for a, b in zip(gradient, changes, strict=True))


def _pulled_back(
    problem: _Problem, varied: _Flags, found: Energies, gradient: Gradient, landed: Array
) -> tuple[Energies, list[Array]]:
    """The gradient in the leaves that vary, as JAX gives it."""

    def lagrangian(free: list[Array]) -> Array:
        model, ends = _with_leaves(problem, varied, free)
        value = jnp.vdot(gradient.x0, ends.x0) + jnp.vdot(gradient.x1, ends.x1)
        if gradient.A is None or gradient.B is None or gradient.C is None:
            return value.real
        form = model.system.first_order()
        in_A = jnp.vdot(gradient.A, form.A)
        value += in_A + jnp.vdot(gradient.B, form.B) + jnp.vdot(gradient.C, model.selector())
        # Stretching time by s turns (A, B, T) into (sA, sB, T/s), and divides the energy by s.
        in_T = lax.stop_gradient((in_A.real - found.energy) / model.T)
        return value.real + (0 if model.system.discrete else in_T * model.T)

    slopes = jax.grad(lagrangian)(_among(problem, varied))
    return found, [jnp.where(landed, slope, 0) for slope in slopes]


def _is_in_model(model: Model, varied: _Flags) -> bool:
    return any(varied[: len(jax.tree.leaves(model))])


def _with_leaves(problem: _Problem, varied: _Flags, free: list[Array]) -> _Problem:
    leaves, structure = jax.tree.flatten(problem)
    supply, pairs = iter(free), zip(leaves, varied, strict=True)
    return structure.unflatten([next(supply) if is_free else leaf for leaf, is_free in pairs])


def _among(tree: Any, varied: _Flags) -> list[Array]:
    return [leaf for leaf, is_free in zip(jax.tree.leaves(tree), varied, strict=True) if is_free]
