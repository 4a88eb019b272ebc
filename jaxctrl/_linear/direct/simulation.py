"""The input on each step, its response in open loop, and iterative refinement against that.

An input is u = B*p. Where the costate p is large, rounding it costs the input digits, and so
corrections are added to the input and not to the costate.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg.batch_last import adjoint, product, spread, squares, summed
from jaxctrl._linear.direct.doubling import Level, magnitude
from jaxctrl._linear.direct.response import Response
from jaxctrl._linear.direct.step import Step, combined, powers, series_lengths
from jaxctrl._linear.polynomials import middle_moments
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max, repeat, select, zeros_like, zeros_unless

_MOST_PASSES = 4


class Motion(NamedTuple):
    """Linear in the first state and the last costate. The rows past the last step are zero."""

    inputs: Inexact[Array, "room q m k *batch"]
    starts: Inexact[Array, "room N k *batch"]
    end: Inexact[Array, "N k *batch"]
    costate: Inexact[Array, "N k *batch"]


class Refined(NamedTuple):
    """A motion, by how much it misses in balanced units, and the error in knowing that."""

    motion: Motion
    residual: Inexact[Array, "p k *batch"]
    drift: Float[Array, "k *batch"]
    # The norm of the input, and of its distance from the optimal one for the state that it reaches.
    length: Float[Array, "k *batch"]
    stray: Float[Array, "k *batch"]


def step_count(step: Step, room: int) -> Array:
    """How many steps are simulated: none, if there is no room for all."""
    return jnp.where(step.steps <= room, step.steps, 0).astype(np.int32)


def refine(response: Response, x0: Array, x1: Array, room: int, differentiable: bool) -> Refined:
    """The optimal motion from x0 to Cx = x1, both balanced."""
    step, growth, N = response.step, response.growth, len(response.step.scaling)
    # The error of the propagator is the same on every step, so it adds up.
    noise = epsilon(x0.dtype) * (4 + step.steps) * step.roundings
    noise *= growth.peak * growth.cancellation**2
    reach, start = magnitude(step.B) * jnp.sqrt(step.steps), jnp.sqrt(squares(x0[:N], 0))
    H = response.whole.H
    feedback = 0 if H is None else response.noise * reach * magnitude(H) * jnp.sqrt(squares(x0, 0))
    is_useful = (response.contraction < 1) & (step.steps <= room)

    @jax.jit  # traced once, for its shapes and for the loop
    def correction(x0: Array, gap: Array) -> Motion:
        costate = response.costate(product(response.Z, gap))
        return _simulate(response, x0, costate, room, differentiable)

    def improve(state: tuple[Array, Refined]) -> tuple[Array, Refined]:
        passes, (motion, gap, *_) = state
        motion = jax.tree.map(jnp.add, motion, correction(zeros_unless(passes == 0, x0), gap))
        length = jnp.sqrt(squares(motion.inputs.reshape(-1, *x0.shape[1:]), 0))
        residual = x1 - response.observed(motion.end)
        drift = noise * (start + reach * length)
        stray = epsilon(x0.dtype) * reach * growth.peak * jnp.sqrt(squares(motion.costate, 0))
        return passes + 1, Refined(motion, residual, drift, length, stray + feedback)

    def goes_on(state: tuple[Array, Refined]) -> Array:
        passes, (_, residual, drift, *_) = state
        is_short = batch_max(is_useful & (squares(residual, 0) > (drift / 4) ** 2))
        # Where the sizes of the polynomials differ greatly, so do the errors that `drift` bounds.
        return (passes < 1 + step.is_factored) | (is_short & (passes < _MOST_PASSES))

    gap = x1 - response.observed(product(response.whole.E, x0))
    nothing = zeros_like(jax.eval_shape(correction, x0, gap))
    first = jnp.int32(0), Refined(nothing, gap, *[0 * start] * 3)
    if differentiable:
        return lax.fori_loop(0, 2, lambda _, state: improve(state), first)[1]
    return lax.while_loop(goes_on, improve, first)[1]


def moments(response: Response, motion: Motion) -> tuple[Array, Array]:
    """∫px*dt and ∫pu*dt, for one column without a cost."""
    step, room = response.step, len(motion.starts)

    def outer(left: Array, right: Array) -> Array:
        return product(left[:, :, 0].swapaxes(0, 1), right[:, :, 0].conj())

    def add(sums: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, None]:
        p, x, a = row
        if step.X is None or step.F is None:
            return (sums[0] + outer(p[None], x[None]), sums[1] + outer(p[None], a)), None
        # The step's formula, differentiated term by term. That keeps the grading of its terms.
        terms = series_lengths(a.dtype, step.is_factored)[1]
        costates = powers(adjoint(step.X), product(adjoint(step.F), p), terms)
        weights = combined(middle_moments(len(a), terms).T, a)
        forced, partial_sums = _horner(step, weights)
        free = product(step.F, x)
        states = powers(step.X, jnp.concatenate([free + forced, free], axis=1), terms)
        late, early = _half_integrals(terms)
        states = combined(late, states[:, :, :1]) + combined(early, states[:, :, 1:])
        in_A, in_B = outer(costates, states + partial_sums), outer(costates, weights)
        return (sums[0] + step.h / 2 * in_A, sums[1] + jnp.sqrt(step.h) * in_B), None

    rows = _costates(step, motion.costate, room, False), motion.starts, motion.inputs
    return repeat(add, zeros_like((step.E, step.B)), rows, step_count(step, room))[0]


def _simulate(response: Response, x0: Array, costate: Array, room: int, smooth: bool) -> Motion:
    step, N, count = response.step, len(costate), step_count(response.step, room)
    X, F, B, G, cost = step.X, step.F, step.B, step.G, step.cost
    q, terms = series_lengths(x0.dtype, False)

    def advance(x: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        # What the input follows from: the costate at the step's end, or with a cost its motion.
        z = row if cost is None else _descend(response, x0, costate, row, smooth)
        if G is not None:
            a = product(adjoint(G), z[:N])
            return product(step.E, x) + product(G, a), (a.reshape(-1, B.shape[1], *a.shape[1:]), x)
        assert X is not None
        assert F is not None
        if cost is None or cost.hamiltonian is None:
            series = powers(adjoint(X), adjoint(F) @ z, terms)
        else:
            series = powers(-cost.hamiltonian, z, terms)[:, len(x0) : len(x0) + N]
        a = jnp.einsum("nm,qnk->qmk", B.conj(), combined(middle_moments(q, terms), series))
        forced = _horner(step, combined(middle_moments(q, terms).T, a))[0]
        return F @ (F @ x + forced), (a, x)

    rows = _costates(step, costate, room, smooth) if cost is None else jnp.arange(room)
    end, (inputs, starts) = repeat(advance, x0[:N], rows, count, differentiable=smooth)
    return Motion(inputs, starts, end, costate)


def _horner(step: Step, weights: Array) -> tuple[Array, Array]:
    """Σₖ XᵏBmₖ, and for each i the part Σₖ X^(k-i-1) Bmₖ over k > i."""
    X, B = step.X, step.B
    assert X is not None
    if B.ndim == 2:
        forcing = jnp.einsum("nm,tmk->tnk", B, weights)
    else:
        forcing = summed(B[:, :, None] * weights[:, None], 2)

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return product(X, total) + term, total

    return lax.scan(add, jnp.zeros_like(forcing[0]), forcing, reverse=True)


def _costates(step: Step, last: Array, room: int, smooth: bool) -> Array:
    """The costate at the end of each step, without a cost."""

    def retreat(p: Array, _: Array) -> tuple[Array, Array]:
        return product(adjoint(step.E), p), p

    rows, count = spread(jnp.arange(room), last), step_count(step, room)
    return repeat(retreat, last, rows, count, reverse=True, differentiable=smooth)[1]


def _descend(response: Response, x0: Array, costate: Array, index: Array, smooth: bool) -> Array:
    """The state and the costate in the middle of a step, or in discrete time the last costate.

    With a cost neither can be run through the horizon stably, so the levels are split in turn.
    """
    step, schedule = response.step, response.step.schedule

    def split(place: tuple[Any, ...], row: tuple[Array, Array, Level]) -> tuple[Any, None]:
        (offset, x, p, _, arrived), (span, doubles, level) = place, row
        free_costate = adjoint(level.E) @ p
        middle = level.free @ x + level.forced @ free_costate
        early = offset, x, free_costate - level.H @ middle, middle, ~doubles
        length = jnp.where(doubles, span, 1)
        late = offset - length, middle, p, middle, arrived
        return select(arrived, place, select(offset < length, early, late)), None

    offset = (index * (1 if step.X is None else 2)).astype(step.h.dtype)
    costate = jnp.pad(costate, ((0, len(x0) - len(costate)), (0, 0)))
    top, rows = (offset, x0, costate, x0, jnp.array(False)), (*schedule[3:5], response.levels)
    place = repeat(split, top, rows, schedule.levels, reverse=True, differentiable=smooth)[0]
    return place[2] if step.X is None else jnp.vstack([place[3], place[2]])


def _half_integrals(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The integrals of (-s)ⁱ/i! times sʲ/j!, over [0, 1] and over [-1, 0]."""
    i, j = np.indices((terms, terms))
    factorials = np.array([math.factorial(k) for k in range(terms)], float)
    sizes = 1 / (factorials[i] * factorials[j] * (i + j + 1))
    return (-1) ** i * sizes, (-1) ** j * sizes
