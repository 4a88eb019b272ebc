"""The equations for the costate at the end, and how far rounding can have moved their solution."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import batch_last
from jaxctrl._linalg.batch_last import adjoint, each_member, product, size, squares, summed
from jaxctrl._linalg.whitening import whitener
from jaxctrl._linear.direct.doubling import Growth, Level, double, magnitude
from jaxctrl._linear.direct.step import Interval, Step, make_step
from jaxctrl._linear.problem import Model
from jaxctrl._tracing.arrays import epsilon


class Response(NamedTuple):
    """The condition at the end is Cx = x1/rows in balanced units, and Z·CWC*·Z* = I."""

    step: Step
    whole: Interval
    levels: Level | None
    growth: Growth
    # C has rows of unit length. None is the identity.
    C: Inexact[Array, "p N *batch"] | None
    rows: Float[Array, "p *batch"]
    Z: Inexact[Array, "p p *batch"]
    # The norms of Z and of a factor of W.
    weakness: Float[Array, "*batch"]
    strength: Float[Array, "*batch"]
    # The relative error in the whole interval. It is NaN if that is of no use.
    noise: Float[Array, "*batch"]

    def observed(self, x: Inexact[Array, "N k *batch"]) -> Inexact[Array, "p k *batch"]:
        x = x[: len(self.step.scaling)]
        return x if self.C is None else product(self.C, x)

    def costate(self, c: Inexact[Array, "p k *batch"]) -> Inexact[Array, "N k *batch"]:
        """The costate at the end that closes a gap, from c = Z·gap."""
        multiplier = product(adjoint(self.Z), c)
        return multiplier if self.C is None else product(adjoint(self.C), multiplier)

    @property
    def contraction(self) -> Float[Array, "*batch"]:
        """The relative error in Z, by which each pass of refinement shrinks the residual."""
        spread = self.strength * self.weakness
        return self.noise * (spread if self.step.is_factored else spread**2)


class Errors(NamedTuple):
    """Estimates on the safe side: relative ones in the energy and the costate, and the miss."""

    energy: Float[Array, "k *batch"]
    costate: Float[Array, "k *batch"]
    distance: Float[Array, "k *batch"]


def respond(
    model: Model, doublings: int, polynomials: int | None, *, differentiable: bool = False
) -> Response:
    step = make_step(model, doublings, polynomials)
    whole, levels, growth = double(step, differentiable=differentiable)
    N, eps = len(step.scaling), epsilon(model.T.dtype)
    C, rows, W = None, step.scaling, whole.W[:N, :N]
    if not model.aims_at_everything:
        C = each_member(Model.selector, model.T)(model) * step.scaling
        rows = jnp.sqrt(squares(C, 1))
        C = C / rows[:, None]
    noise = eps * step.roundings * growth.repeats
    if step.is_factored:
        Z = batch_last.invert_lower(W if C is None else batch_last.compress(product(C, W)))
        strength = size(W)
        # An error may grow with the fastest mode even if B hardly drives that mode.
        noise *= jnp.maximum(strength / size(step.first.W), jnp.minimum(growth.peak, growth.chain))
    else:
        Z, strength = whitener(W if C is None else C @ W @ adjoint(C)), jnp.sqrt(magnitude(W))
        noise *= growth.peak**2 * (1 if whole.H is None else 1 + strength**2 * magnitude(whole.H))
    # Gradients multiply these sizes in pairs, which must neither overflow nor underflow.
    weakness, most = magnitude(Z), np.finfo(model.T.dtype).tiny ** -0.4
    sound = step.schedule.covers & (weakness > 0) & (weakness + strength < most)
    sound &= True if model.weights is None else model.weights.valid
    noise = jnp.where(sound, noise, np.nan)
    return Response(step, whole, levels, growth, C, rows, Z, weakness, strength, noise)


def in_range(energy: Array) -> Bool[Array, "..."]:
    least = np.finfo(energy.dtype).tiny ** 0.4
    return (energy > least) & (energy < 1 / least)


def estimate_errors(
    response: Response, start: Array, target: Array, energy: Array, costate: Array | None
) -> Errors:
    """The errors of an unrefined solution without a cost, from the lengths of its balanced ends.

    Without its `costate`, that is taken to be the largest of any target with this energy.
    """
    response, start, target, energy = lax.stop_gradient((response, start, target, energy))
    step, growth, noise = response.step, response.growth, response.noise
    weakness = response.weakness
    eps, length, L = epsilon(energy.dtype), jnp.sqrt(energy), response.whole.W
    if not step.is_factored:
        # The error of the energy to first order, which is all of it if W is far from singular.
        def relative(multiplier: Array) -> Array:
            first_order = multiplier * (noise * response.strength**2 * multiplier + 2 * in_gap)
            return jnp.where(response.contraction <= 1e-2, first_order / energy, np.nan)

        in_gap, worst = noise * growth.size * start, weakness * length
        actual = worst if costate is None else jnp.sqrt(squares(costate, 0))
        distance = noise * response.strength * length + in_gap
        return Errors(relative(actual), relative(worst), response.rows.max(0) * distance)

    assert step.noise is not None
    assert step.G is not None
    assert costate is not None

    # Over one step, the error in each column meets only that column's share of the input.
    def weighted(noise: Array, columns: Array) -> Array:
        return summed(noise[:, None] * abs(product(adjoint(columns), costate)), 0)

    graded = weighted(step.noise, step.G) + eps * weighted(jnp.sqrt(squares(L, 0)), L)
    in_G = jnp.where(step.schedule.levels == 0, graded, jnp.sqrt(squares(step.noise, 0)) * length)
    in_E = size(step.E if step.F is None else step.F) ** (1 if step.F is None else 2)
    in_E *= eps * growth.repeats * growth.peak / jnp.maximum(size(step.E), 1)
    displacement = noise / eps * in_G + step.roundings * (in_E * start + eps * target)
    error = 2 * weakness * (displacement / length + noise / eps * batch_last.negligible(L.dtype))
    error += (noise / eps * step.left_out * weakness) ** 2
    distance = response.rows.max(0) * (displacement + eps * response.strength * length)
    return Errors(error, error, distance)
