"""What the direct method gives: energies, a gradient, a plan and a Gramian, each with its trust."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg import batch_last
from jaxctrl._linalg.batch_last import adjoint, each_member, product, squares, summed
from jaxctrl._linalg.norms import hermitian_part, squared_norm
from jaxctrl._linalg.whitening import whitener
from jaxctrl._linear.direct.doubling import double, magnitude
from jaxctrl._linear.direct.path import DirectPath, Table
from jaxctrl._linear.direct.response import Errors, Response, estimate_errors, in_range, respond
from jaxctrl._linear.direct.simulation import Refined, moments, refine, step_count
from jaxctrl._linear.direct.step import Step, combined, make_step, series_lengths
from jaxctrl._linear.polynomials import values_at
from jaxctrl._linear.problem import Ends, Energies, Gradient, LinearPath, Model
from jaxctrl._linear.schedule import most_doublings, survey
from jaxctrl._plans.landing import ROUNDINGS, Landing, entry_misses, lands, miss_scale
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Entry, Status
from jaxctrl._tracing.arrays import epsilon, is_double
from jaxctrl._tracing.batches import in_chunks
from jaxctrl._tracing.fallback import Trust
from jaxctrl._tracing.loops import repeat, zeros_like, zeros_unless

# In units of eps, the estimated error with which an energy or a Gramian is accepted.
ALLOWED = 2048
# Rounding grows with each doubling, so little would be trusted beyond this many.
_MOST_DOUBLINGS = 16
# The most steps that are simulated, and those in each plan of a batch or each column of a table.
# Discrete time has room for eight times as many.
ROOM, BATCH_ROOM, TABLE_ROOM = 64, 8, 16


def energy(model: Model, ends: Ends) -> tuple[Energies, Bool[Array, ""]]:
    """The least energy of one transition."""

    def solve(model: Model, ends: Ends, polynomials: int | None) -> tuple[Array, Array]:
        response = respond(model, _MOST_DOUBLINGS, polynomials)
        found, _, errors, would_land = _unrefined(response, ends)
        # In a batch of small systems the other method would cost a hundred times more.
        allowed = _loosely(found) if model.T.ndim else ALLOWED * epsilon(found.dtype)
        return found[0], (would_land & (errors.energy <= allowed))[0]

    found, trusted = _over_batch(solve, model, ends, for_plan=False)
    return _landed(zeros_unless(trusted, found)), trusted


def gradient(
    model: Model, ends: Ends, in_model: bool
) -> tuple[tuple[Energies, Gradient], Bool[Array, ""]]:
    """The same, with its gradient from the costate p: -2∫px*dt in A, and -2∫pu*dt in B."""

    def solve(model: Model, ends: Ends, polynomials: int | None) -> tuple[Any, Array]:
        room = room_for(model, BATCH_ROOM if model.T.ndim else ROOM)
        response = respond(model, _MOST_DOUBLINGS, polynomials)
        found, c, errors, would_land = _unrefined(response, ends)
        trusted = (would_land & (errors.costate <= _loosely(found)))[0]
        scaling, rows = response.step.scaling[:, None], response.rows[:, None]
        multiplier = 2 * product(adjoint(response.Z), c) / rows
        first = product(adjoint(response.whole.E), response.costate(c))
        slopes = Gradient(-2 * first / scaling, multiplier)
        if in_model:
            motion = refine(response, *_balanced(response, ends)[:2], room, False).motion
            in_A, in_B = moments(response, motion)
            slopes = slopes._replace(
                A=-2 * in_A * (response.step.scaling / scaling),
                B=-2 * in_B / scaling,
                C=-product(multiplier, adjoint(motion.end * scaling)),
            )
            trusted &= response.step.steps <= room
        return (found[0], slopes), trusted

    result, trusted = _over_batch(solve, model, ends, for_plan=False)
    found, slopes = zeros_unless(trusted, result)
    return (_landed(found), slopes), trusted


def plan(model: Model, ends: Ends, room: int) -> tuple[Plan, Trust]:
    """A plan of at most `room` steps. Its energy has no derivative."""
    room = room_for(model, room)

    def solve(model: Model, ends: Ends, polynomials: int | None) -> tuple[Any, Trust]:
        response, refined = _simulated(model, ends, polynomials, room, False)
        distance, error = _measure(response, refined)
        distance += _jumps(response, refined)
        landing = distance[0] / _balanced(response, ends)[2][0], _over(error, refined.length)[0]
        value, derivatives = _trust(response, *landing, ends.tol, room)
        meets = _meets_each_entry(response, refined, ends)
        trust = Trust(value & meets, derivatives & meets)
        inverse = response.Z / response.rows
        return (_table(response, refined), response.step.steps, inverse, landing[0]), trust

    result, trust = _over_batch(solve, model, ends, for_plan=True)
    (table, steps, miss), inverse = zeros_unless(trust.value, (*result[:2], result[3])), result[2]
    smooth, fields = not _is_factored(model), LinearPath.fields_for(model, ends)
    inverse = jnp.where(jnp.isfinite(inverse), inverse, 0)
    path = DirectPath(*fields, table, steps, inverse, _smooth_table if smooth else None)
    entry = Entry(jnp.int32(0), jnp.zeros_like(miss))
    found = Landing(miss, miss, miss, ends.tol, entry).plan(
        path, jnp.int32(Status.OK), energy=table.energies.sum(), condition=jnp.zeros_like(miss)
    )
    return found, Trust(trust.value, trust.derivatives & smooth)


def energies(
    model: Model, ends: Ends, per_input: bool, differentiable: bool = False
) -> tuple[Energies, Trust]:
    """The energies of many transitions, or of each input in them."""
    is_simulated = per_input or model.weights is not None
    room = room_for(model, TABLE_ROOM)

    def solve(model: Model, ends: Ends) -> tuple[Array, Trust]:
        if is_simulated:
            response, refined = _simulated(model, ends, None, room, differentiable)
            found = _pair_energies(response, refined, ends, per_input, differentiable)
            total = lax.stop_gradient(found.sum(-1) if per_input else found)
            distance, error = map(ends.add, _measure(response, refined))
            error = _over(error, jnp.sqrt(total))
            miss = distance / ends.scale()
            return found, _trust(response, miss.max(), error.max(), ends.tol, room)
        response = respond(model, 10, None, differentiable=differentiable)
        x0, x1, _ = _balanced(response, ends)
        c = response.Z @ (x1 - response.observed(response.whole.E @ x0))
        # Not ‖a‖² + ‖b‖² + 2a·b, which would square the cancellation.
        found = ends.each(functools.partial(squared_norm, axis=0), c)
        start, target = (ends.add(jnp.sqrt(squares(x, 0))) for x in (x0, x1))
        errors, eps = estimate_errors(response, start, target, found, None), epsilon(c.dtype)
        accurate = (errors.costate <= max(eps ** (2 / 3), ALLOWED * eps)) & in_range(found)
        accurate |= (ends.add(ends.lengths().sum(0)) == 0) & (response.contraction <= 1e-2)
        trusted = (accurate & lands(errors.distance / ends.scale(), ends.tol / 10)).all()
        return found, Trust(trusted, trusted)

    if differentiable:
        found, trust = solve(model, ends)
        return _landed(found, per_input), trust
    found, trust = in_chunks(solve, 64 if model.is_small else 1, model, ends, vectors=1)
    return _landed(zeros_unless(trust.value, found), per_input), trust


def gramian(model: Model, factor: bool, differentiable: bool = False) -> tuple[Any, Trust]:
    """The Gramian of the position or its factor, if each row keeps nearly all its digits."""
    step = make_step(model, most_doublings(model.T.dtype) - 2, None)
    most = jnp.where(jnp.isposinf(model.T), len(step.schedule.spans), 0)
    step = step._replace(schedule=step.schedule.endless(*survey(step.free, most)[:2]))
    whole, _, growth = double(step, differentiable=differentiable)
    n = model.system._size
    W, scaling = hermitian_part(whole.W[:n, :n]), step.scaling[:n, None]
    error = step.roundings * growth.repeats * growth.peak**2 * magnitude(whole.W)
    if factor:
        inverse = whitener(W)
        least, result = 1 / magnitude(inverse) ** 2, scaling * jnp.tril(W @ adjoint(inverse))
    else:
        least = jnp.minimum(magnitude(W), 64 * lax.stop_gradient(jnp.diag(W).real.min()))
        result = scaling * W * scaling.T
    trusted = (error <= ALLOWED * least) & in_range(least) & jnp.isfinite(result).all()
    trusted &= step.schedule.covers
    return (zeros_unless(trusted, result), jnp.int32(Status.OK)), Trust(trusted, trusted)


def _is_factored(model: Model) -> bool:
    return model.is_small and model.weights is None


def room_for(model: Model, steps: int) -> int:
    return steps * (8 if model.system.discrete else 1)


def _loosely(energy: Array) -> float:
    eps = epsilon(energy.dtype)
    return max(eps**0.6, ALLOWED * eps)


def _over(error: Array, size: Array) -> Array:
    return jnp.where(error == 0, 0, error / size)


def _over_batch(solve: Callable[..., Any], model: Model, ends: Ends, *, for_plan: bool) -> Any:
    """Solve with a factor of W if the system is small, and then with a batch on the last axis."""
    if not _is_factored(model):
        chunk = 64 if model.is_small else 1
        return in_chunks(lambda *problem: solve(*problem, None), chunk, model, ends, vectors=1)
    most = series_lengths(model.T.dtype, True)[0]
    # Each input needs as many polynomials as it has states to reach, and more for their digits.
    enough = -(-model.size // model.system._inputs) + (12 if is_double(model.T.dtype) else 8)

    def factored(model: Model, ends: Ends) -> Any:
        return solve(model, ends, most if for_plan or not model.T.ndim else min(enough, most))

    return in_chunks(factored, batch_last.CHUNK, model, ends, vectors=1, batch_last=True)


def _balanced(response: Response, ends: Ends) -> tuple[Array, Array, Array]:
    """x0 and x1 in the units of a response, and what the miss of a column is relative to."""
    x0, x1 = each_member(lambda ends: (ends.x0, ends.x1), response.step.h)(ends)
    scale = miss_scale(*(jnp.sqrt(squares(x, 0)) for x in (x0, x1)))
    return x0 / response.step.scaling[:, None], x1 / response.rows[:, None], scale


def _unrefined(response: Response, ends: Ends) -> tuple[Array, Array, Errors, Array]:
    """The energy ‖c‖², c, their errors, and whether the input would land."""
    x0, x1, scale = _balanced(response, ends)
    c = product(response.Z, x1 - response.observed(product(response.whole.E, x0)))
    found, start, target = squares(c, 0), jnp.sqrt(squares(x0, 0)), jnp.sqrt(squares(x1, 0))
    errors = estimate_errors(response, start, target, found, response.costate(c))
    return found, c, errors, lands(errors.distance / scale, ends.tol / 2) & in_range(found)


def _simulated(
    model: Model, ends: Ends, polynomials: int | None, room: int, differentiable: bool
) -> tuple[Response, Refined]:
    response = respond(model, room.bit_length() - 1, polynomials, differentiable=differentiable)
    (x0, x1, _), cost = _balanced(response, ends), response.step.cost
    if cost is not None and model.weights is not None:
        x0 = ends.extended(x0, model.weights, cost.constants, smooth=differentiable)
    return response, refine(response, x0, x1, room, differentiable)


def _measure(response: Response, refined: Refined) -> tuple[Array, Array]:
    """For each column, the distance from its target and the error in its input."""
    response, (_, residual, drift, length, stray) = lax.stop_gradient((response, refined))
    distance = jnp.sqrt(squares(residual * response.rows[:, None], 0))
    error = jnp.sqrt(squares(product(response.Z, residual), 0)) + response.weakness * drift + stray
    # Past this range a square may have been lost.
    is_lost = ~in_range(length**2) & (drift != 0)
    return distance + response.rows.max(0) * drift, jnp.where(is_lost, np.nan, error)


def _meets_each_entry(response: Response, refined: Refined, ends: Ends) -> Array:
    """Rule 2 for a plan. An energy needs no such test, since every target can be reached."""
    step, growth, rows, motion = response.step, response.growth, response.rows, refined.motion
    x1, eps = _balanced(response, ends)[1], epsilon(ends.tol.dtype)
    states = jnp.concatenate([motion.starts[:, :, 0].swapaxes(0, 1), motion.end], axis=1)
    sizes = jnp.maximum(abs(response.observed(states)).max(1), abs(x1[:, 0]))
    peaks, push = abs(states).max(1), jnp.sqrt(step.steps) * refined.length[0]

    def whole(units: Array) -> Array:
        forced = jnp.sqrt(summed(squares(step.B * units[:, None], 1), 0))
        return jnp.sqrt(squares(peaks * units, 0)) + forced * push

    error = eps * growth.peak * growth.cancellation**2 * whole(jnp.ones_like(peaks))
    # The rounding of the whole state is in the user's units.
    lengths = 1 / rows if response.C is None else jnp.sqrt(squares(response.C / step.scaling, 1))
    rounding = ROUNDINGS * eps * lengths * whole(step.scaling)
    misses = entry_misses(abs(refined.residual[:, 0]) + error, 0, sizes, rounding, ends.tol)
    return lands(misses.max(0), ends.tol)


def _jumps(response: Response, refined: Refined) -> Array:
    """What an integrator adds to the miss by stepping over the rounding between two steps."""
    step, inputs = response.step, refined.motion.inputs
    if step.X is None:
        return jnp.zeros_like(refined.length)
    first, last = combined(values_at(np.array([0, 1]), inputs.shape[1]), inputs.swapaxes(0, 1))
    inner = batch_last.spread(np.arange(1, len(inputs)), step.B) < step.steps
    jumps = summed(jnp.where(inner[:, None], jnp.sqrt(squares(first[1:] - last[:-1], 1)), 0), 0)
    return response.rows.max(0) * response.growth.peak * magnitude(step.B) * jumps / 16


def _trust(response: Response, miss: Array, error: Array, tol: Array, room: int) -> Trust:
    """A simulated input is accepted if it lands with much to spare, and is as close to optimal."""
    eps = epsilon(tol.dtype)
    allowed = jnp.maximum(tol / 100, jnp.minimum(ALLOWED * eps, tol / 4))
    value = lands(miss, allowed) & (error <= jnp.minimum(allowed, max(eps**0.5, ALLOWED * eps)))
    value &= (response.contraction <= 1e-2) & (response.step.steps <= room) & (tol > 0)
    return Trust(value, value & (jnp.maximum(error, response.contraction**2) <= _loosely(tol)))


def _unwhitened(step: Step, a: Array) -> Array:
    return a if step.cost is None else jnp.einsum("uv,qvk->quk", step.cost.whitener, a)


def _table(response: Response, refined: Refined, differentiable: bool = False) -> Table:
    def unwhiten(_: None, a: Array) -> tuple[None, Array]:
        return None, _unwhitened(step, a)

    step, (inputs, starts, end, _) = response.step, refined.motion
    if step.cost is not None:
        count = step_count(step, len(inputs))
        inputs = repeat(unwhiten, None, inputs, count, differentiable=differentiable)[1]
    rows = batch_last.spread(np.arange(len(starts) + 1), step.B)[:, None]
    starts = jnp.concatenate([starts[:, :, 0], jnp.zeros_like(starts[:1, :, 0])])
    starts = jnp.where(rows == step.steps, end[:, 0], starts) * step.scaling
    inputs = inputs[:, :, :, 0]
    return Table(inputs, starts, (inputs * inputs.conj()).real.sum((0, 1)))


def _smooth_table(model: Model, ends: Ends, room: int) -> Table:
    return _table(*_simulated(model, ends, None, room, True), differentiable=True)


def _pair_energies(
    response: Response, refined: Refined, ends: Ends, per_input: bool, differentiable: bool
) -> Array:
    inputs = refined.motion.inputs

    def spent(a: Array) -> Array:
        each = squared_norm(a, axis=0).T
        return each if per_input else each.sum(-1)

    def on_step(a: Array) -> Array:
        return ends.each(spent, _unwhitened(response.step, a))

    def add(total: Array, a: Array) -> tuple[Array, None]:
        return total + on_step(a), None

    nothing = zeros_like(jax.eval_shape(on_step, inputs[0]))
    count = step_count(response.step, len(inputs))
    return repeat(add, nothing, inputs, count, differentiable=differentiable)[0]


def _landed(energy: Float[Array, "..."], per_input: bool = False) -> Energies:
    shape = energy.shape[: energy.ndim - per_input]
    miss, status = jnp.zeros(shape, energy.dtype), jnp.zeros(shape, np.int32)
    return Energies(energy, miss, status, status, miss)
