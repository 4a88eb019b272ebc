"""The input, the state and the energies of a plan, by descending its levels."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg.factorisations import triangle
from jaxctrl._linalg.norms import adjoint, squared_norm
from jaxctrl._linear import polynomials
from jaxctrl._linear.problem import LinearPath, Model
from jaxctrl._linear.square_root.doubling import Doubled, step_at, sum_over_steps, vary
from jaxctrl._linear.square_root.least_norm import (
    Solution,
    Whitening,
    vary_solution,
    vary_whitening,
)
from jaxctrl._linear.square_root.step import Motion, Step, state_within
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.loops import zeros_unless


class SquareRootPath(LinearPath):
    # None of these has a derivative.
    doubled: Doubled
    whitening: Whitening
    solution: Solution
    least: Float[Array, ""]

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        return self._with_derivatives(_input, t)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        return self._with_derivatives(_state, t)

    def input_energy(self) -> Float[Array, " m"]:
        return self._with_derivatives(_input_energy)

    def cost(self) -> Float[Array, ""]:
        return with_derivatives_of(self.least, smooth_cost, self)

    def _with_derivatives(self, function: Any, *times: Array) -> Array:
        value = function(*lax.stop_gradient((self, *times)), smooth=False)
        return with_derivatives_of(value, function, self, *times)


def input_energies(model: Model, doubled: Doubled, motion: Motion, smooth: bool) -> Array:
    """The energy of each input, for a motion with one column.

    It comes from a factor of Σzz* over the motions z of the steps, which keeps the digits that the
    terms of an input cancel. Only that sum itself has derivatives.
    """
    z = jnp.vstack(motion)

    def inputs(step: Step, motions: Array) -> Array:
        return step.input(model, Motion(*jnp.split(motions, 3)))

    def divide(sums: Array, halves: Any, _: Any) -> tuple[Array, Array]:
        early, late = halves(jnp.eye(len(z), dtype=z.dtype))
        return early @ sums @ adjoint(early), late @ sums @ adjoint(late)

    if smooth:
        sums = sum_over_steps(model, doubled, z @ adjoint(z), divide, smooth=True)
        gains = inputs(doubled.step, jnp.eye(len(z), dtype=z.dtype))
        return (gains @ sums * gains.conj()).real.sum((0, 2))
    # Without a cost the input follows from c, and the costate only undoes rounding.
    kept = slice(len(z)) if model.weights is not None else slice(len(z) // 3, 2 * len(z) // 3)

    def merge(first: Array, second: Array) -> Array:
        both = adjoint(jnp.hstack([first, second])[kept])
        return jnp.zeros_like(first).at[kept].set(adjoint(triangle(both)))

    top = jnp.pad(z, ((0, 0), (0, len(z[kept]) - 1)))
    factor = sum_over_steps(model, doubled, top, lambda sums, halves, _: halves(sums), merge)
    step = _without_idle_inputs(model, doubled.step)
    return squared_norm(inputs(step, factor), axis=0).sum(axis=1)


def _whole_motion(path: SquareRootPath, smooth: bool) -> tuple[Model, Doubled, Motion, Solution]:
    model, ends = path.problem()
    doubled, whitening, solution = path.doubled, path.whitening, path.solution
    aim = doubled.plant.aim(model, ends, smooth=smooth)
    if smooth:
        # The free response of a plan that failed may overflow.
        aim = aim._replace(x0=zeros_unless(jnp.isfinite(path.least), aim.x0))
        doubled = vary(model, doubled)
        whitening, R, change = vary_whitening(whitening, doubled.whole, aim)
        solution = vary_solution(solution, R, change)
    return model, doubled, solution.motion(whitening, aim.C, aim.x0)[0], solution


def smooth_cost(path: SquareRootPath) -> Float[Array, ""]:
    """Without a cost, this is the energy."""
    _, doubled, motion, solution = _whole_motion(path, True)
    H, steering = doubled.whole.H, squared_norm(solution.coordinates)
    return steering if H is None else steering + jnp.vdot(motion.x, H @ motion.x).real


def _on_step(path: SquareRootPath, t: Array, smooth: bool) -> tuple[Any, ...]:
    """The plant, the step's length, the part of it that has passed, its input and first state."""
    model, doubled, motion, _ = _whole_motion(path, smooth)
    part, motion = step_at(model, doubled, motion, t, smooth=smooth)
    step = doubled.step if smooth else _without_idle_inputs(model, doubled.step)
    coefficients, x = step.input(model, motion)[:, :, 0], motion.x[: model.size, 0]
    return doubled.plant, doubled.plant.step(model), part, coefficients, x


def _input(path: SquareRootPath, t: Float[Array, ""], smooth: bool = True) -> Array:
    _, h, part, coefficients, _ = _on_step(path, t, smooth)
    if path.system.discrete:
        return jnp.where(part < 1, coefficients[0], 0)
    return polynomials.evaluate(coefficients, part) / jnp.sqrt(h)


def _state(path: SquareRootPath, t: Float[Array, ""], smooth: bool = True) -> Array:
    plant, h, part, coefficients, x = _on_step(path, t, smooth)
    if path.system.discrete:
        x = jnp.where(part < 1, x, plant.A @ x + plant.B @ coefficients[0])
    else:
        x = state_within(plant, x, coefficients, h, part)
    return plant.basis.matrix() @ x


def _input_energy(path: SquareRootPath, smooth: bool = True) -> Array:
    return input_energies(*_whole_motion(path, smooth)[:3], smooth)


def _without_idle_inputs(model: Model, step: Step) -> Step:
    """A whitened input that drives nothing is exactly zero, not rounding noise."""
    B = model.system.B
    if step.whitener is not None:
        return step._replace(whitener=step.whitener * (B @ step.whitener != 0).any(axis=0))
    drives = jnp.resize((B != 0).any(axis=0), (len(step.P), 1))
    return step._replace(P=step.P * drives, rest=step.rest * drives)
