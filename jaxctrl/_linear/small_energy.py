"""The least energy of a small system, and its gradient, from a factor in ordinary precision.

A batch of systems runs in `lanes`. Each answer comes with whether an estimate of its error is
small enough to trust it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import batch_last
from jaxctrl._linalg.batch_last import adjoint, product, size, summed
from jaxctrl._linear.plain_factor import Factor, plain_factor
from jaxctrl._linear.shortcut import aims_at_everything
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon, is_double
from jaxctrl._tracing.fallback import ALLOWED
from jaxctrl._tracing.loops import zeros_like


class _Model(NamedTuple):
    A: Inexact[Array, "N N *batch"]
    B: Inexact[Array, "N m *batch"]
    # None aims at the whole state.
    C: Inexact[Array, "p N *batch"] | None
    T: Float[Array, "*batch"]
    # How many roundings A and B are off by.
    roundings: Float[Array, "*batch"]


class _Ends(NamedTuple):
    x0: Inexact[Array, "N 1 *batch"]
    x1: Inexact[Array, "p 1 *batch"]
    tol: Float[Array, "*batch"]


def small_energy(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The energy, and whether it can be trusted."""
    solve = functools.partial(_energy, discrete=system.discrete)
    return batch_last.with_batch_last(solve)(*_arrays(system, task, T, tol))


def small_gradient(
    *problem: Any, in_model: bool
) -> tuple[tuple[Float[Array, ""], Bool[Array, ""]], Any]:
    """The same, and the energy's gradient in the system, task, T and tol.

    Without `in_model`, only that in the states is computed, and the rest is zero.
    """
    solve = functools.partial(_energy, discrete=problem[0].discrete, differentiable=True)

    def with_gradient(model: _Model, ends: _Ends) -> tuple[Any, Any]:
        energy, pull_back, trusted = jax.vjp(
            lambda free, ends: solve(free or model, ends),
            model if in_model else None,
            ends,
            has_aux=True,
        )
        return (energy, trusted), pull_back(jnp.ones_like(energy))

    (model, ends), pull_back = jax.vjp(_arrays, *problem)
    result, (d_model, d_ends) = batch_last.with_batch_last(with_gradient)(model, ends)
    return result, pull_back((d_model or zeros_like(model), d_ends))


def _arrays(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> tuple[_Model, _Ends]:
    form = system.first_order()
    C = None if aims_at_everything(task) else task.selector()
    roundings = jnp.asarray(lax.stop_gradient(system)._companion_condition(), T.dtype)
    model = _Model(form.A, form.B, C, T, roundings)
    return model, _Ends(task.start.reshape(-1, 1), task.target.reshape(-1, 1), tol)


def _energy(
    model: _Model, ends: _Ends, *, discrete: bool, differentiable: bool = False
) -> tuple[Array, Array]:
    A, B, C, T, _ = model
    # Each input needs as many polynomials as it has states to reach, and more for their digits.
    polynomials = -(-len(A) // B.shape[1]) + (12 if is_double(T.dtype) else 8) + 6 * (T.ndim == 0)
    factor = plain_factor(
        A, B, T, discrete=discrete, polynomials=polynomials, differentiable=differentiable
    )
    x0 = ends.x0 / factor.scaling[:, None]
    free = product(factor.E, x0)
    # Each equation is divided by `rows`, which leaves C with rows of unit length.
    if C is None:
        rows, L = factor.scaling, factor.L
    else:
        C = C * factor.scaling
        rows = jnp.sqrt(batch_last.squares(C, 1))
        C = C / rows[:, None]
        free, L = product(C, free), batch_last.compress(product(C, factor.L))
    gap = ends.x1 / rows[:, None] - free

    inverse = batch_last.invert_lower(L)
    c = product(inverse, lax.stop_gradient(gap))
    energy, costate = batch_last.squares(c, 0)[0], product(adjoint(inverse), c)
    frozen = factor, model._replace(C=C), ends, rows, inverse, energy, costate
    trusted = _is_trusted(*lax.stop_gradient(frozen))
    if differentiable:
        # At the optimum, only the change in the constraint counts.
        lagrangian = 2 * product(adjoint(costate), gap - product(L, c))[0, 0].real
        energy += lagrangian - lax.stop_gradient(lagrangian)
    return energy, trusted


def _is_trusted(
    factor: Factor,
    model: _Model,
    ends: _Ends,
    rows: Float[Array, "p *batch"],
    inverse: Inexact[Array, "p p *batch"],
    energy: Float[Array, "*batch"],
    costate: Inexact[Array, "p 1 *batch"],
) -> Bool[Array, "*batch"]:
    """Whether the input would land, and rounding changes the energy and the costate little."""
    eps, length, step = epsilon(energy.dtype), jnp.sqrt(energy), factor.step
    costate = costate if model.C is None else product(adjoint(model.C), costate)

    # Over one step, the error in each column meets only that column's share of the input.
    def weighted(noise: Array, columns: Array) -> Array:
        return summed(noise * abs(product(adjoint(costate), columns)[0]), 0)

    graded = weighted(step.noise_in_G, step.G)
    graded += eps * weighted(jnp.sqrt(batch_last.squares(factor.L, 0)), factor.L)
    even = jnp.sqrt(batch_last.squares(step.noise_in_G, 0)) * length
    displacement = model.roundings * (
        factor.amplification * jnp.where(factor.is_one_step, graded, even)
        + factor.noise_in_E * size(ends.x0 / factor.scaling[:, None])
        + eps * size(ends.x1 / rows[:, None])
    )
    weakest = 1 / size(inverse)
    error = 2 * displacement / (weakest * length)
    error += 2 * factor.amplification * batch_last.negligible(energy.dtype) / weakest
    error += (factor.amplification * step.left_out / weakest) ** 2
    miss = rows.max(0) * (displacement + eps * size(factor.L) * length)

    # In a batch of systems the careful method would cost a hundred times more, so more is allowed.
    allowed = max(eps**0.6, ALLOWED * eps) if energy.ndim else ALLOWED * eps
    # The gradient multiplies these sizes in pairs, which must neither overflow nor underflow.
    least = np.finfo(energy.dtype).tiny ** 0.4
    in_range = (jnp.minimum(weakest, energy) > least) & (size(factor.L) + energy < 1 / least)
    lands = miss <= ends.tol / 2 * jnp.maximum(size(ends.x0), size(ends.x1))
    return (error <= allowed) & lands & in_range
