"""What the square-root method gives: energies, a gradient, a plan and a Gramian."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, hermitian_part, norm, squared_norm
from jaxctrl._linear.problem import Ends, Energies, Gradient, LinearPath, Model
from jaxctrl._linear.square_root import least_norm, two_sided
from jaxctrl._linear.square_root.doubling import (
    Doubled,
    Top,
    double,
    sample_states,
    sum_over_steps,
    vary,
)
from jaxctrl._linear.square_root.least_norm import Equations, Solution
from jaxctrl._linear.square_root.open_loop import input_errors
from jaxctrl._linear.square_root.path import SquareRootPath, input_energies
from jaxctrl._linear.square_root.plant import Aim
from jaxctrl._linear.square_root.step import Interval, Motion, response
from jaxctrl._plans.landing import Landing, entry_misses, miss_scale, motion_rounding, worst_entry
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status, first_failure
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.derivatives import anchored, variation
from jaxctrl._tracing.loops import select, zeros_like, zeros_unless

# From this much growth on, an energy that fails is sought from both ends.
_UNSTABLE = 64


class _Factored(NamedTuple):
    """A problem with all the work on its matrices done. It has no derivative."""

    model: Model
    doubled: Doubled
    top: Top
    aim: Aim
    equations: Equations

    @staticmethod
    def of(model: Model, ends: Ends, *, endless: bool, keep_levels: bool) -> "_Factored":
        model, ends = lax.stop_gradient((model, ends))
        doubled, top = double(model, endless=endless, keep_levels=keep_levels)
        aim = doubled.plant.aim(model, ends, smooth=False)
        return _Factored(model, doubled, top, aim, least_norm.decompose(top, aim.C))

    def gaps(self, ends: Ends) -> least_norm.Gaps:
        start, target = ends.lengths()
        rows = norm(self.model.selector(), axis=1)[:, None]
        return least_norm.gaps(self.equations, self.aim, jnp.maximum(rows * start, target))

    def from_both_ends(self, first: Interval, aim: Aim) -> tuple[two_sided.Whole, Any]:
        """The two-sided form and its solution, which take no work unless the plant is unstable."""
        count = jnp.where(self.top.growth < _UNSTABLE, 0, self.top.levels)
        schedule, discrete = self.doubled.plant.schedule, self.model.system.discrete
        whole = two_sided.relate(first, schedule, count, aim.C, discrete)
        return whole, two_sided.solve(whole, aim)

    def motion(self, solution: Solution, x0: Array) -> Motion:
        return solution.motion(self.equations.whitening, self.aim.C, x0)[0]

    def energy(self, solution: Solution, motion: Motion) -> Float[Array, " k"]:
        if self.model.weights is None:
            return squared_norm(solution.coordinates, axis=1).sum(0)
        return squared_norm(self.top.open_loop.energy @ jnp.vstack(motion), axis=0)

    def input_errors(self, motion: Motion, scale: Array) -> tuple[Array, ...]:
        effect = epsilon(scale.dtype) / 2 / scale
        effect *= self.equations.largest if self.model.weights is None else 1
        parts = self.doubled.plant, self.top.open_loop, self.doubled.whole.L, self.aim.C
        return input_errors(self.model, *parts, motion, effect)

    def judge(self, landing: Landing, energy: Array, invalid: Array) -> tuple[Landing, Array]:
        """The status, and the landing with an infinite miss where there is no input."""
        plant = self.doubled.plant
        broken = first_failure(
            {
                Status.INVALID_INPUT: ~(plant.valid & (landing.tol > 0)) | invalid,
                Status.HORIZON_TOO_LONG: ~plant.schedule.covers,
                Status.OVERFLOW: ~(self.top.finite & jnp.isfinite(landing.miss + energy)),
            }
        )
        is_known = landing.is_conclusive(self.equations.forced, self.equations.growth)
        status = landing.status({Status.UNREACHABLE: landing.is_unreachable(16) & is_known})
        miss = jnp.where(broken == Status.OK, landing.miss, jnp.inf)
        return landing._replace(miss=miss), jnp.where(broken == Status.OK, status, broken)


def energies(model: Model, ends: Ends, per_input: bool, differentiable: bool = False) -> Energies:
    """The energies of many transitions, or of each input in them."""
    has_cost = model.weights is not None
    factored = _Factored.of(
        model, ends, endless=not has_cost, keep_levels=per_input or differentiable
    )
    fixed, (_, doubled, _, aim, equations) = lax.stop_gradient(ends), factored
    whitening, R, varied = equations.whitening, None, None
    is_plain = not (has_cost or per_input)
    whole, both = factored.from_both_ends(doubled.first, aim) if is_plain else (None, None)
    if differentiable:
        doubled, aim = vary(model, doubled), doubled.plant.aim(model, ends, smooth=True)
        whitening, R, change = least_norm.vary_whitening(whitening, doubled.whole, aim)
        varied = change, aim.x0, both and factored.from_both_ends(doubled.first, aim)[1].c

    def solve(columns: Any) -> Energies:
        gaps, x0, invalid, lengths, varied, both = columns
        solution, motion, found = _estimate(factored, gaps, x0, invalid > 0, lengths, fixed.tol)
        ok, energy = found.status == Status.OK, found.energy
        if per_input:
            energy = _by_input(factored.model, factored.doubled, motion, False)
        if R is not None:
            solution = least_norm.vary_solution(solution, R, varied[0])
            smooth = squared_norm(solution.coordinates, axis=1).sum(0)
            if per_input or has_cost:
                motion = solution.motion(whitening, aim.C, jnp.where(ok, varied[1], 0))[0]
                smooth = _by_input(model, doubled, motion, True)
                smooth = smooth if per_input else smooth.sum(axis=1)
            energy = anchored(energy, smooth)
        found = found._replace(energy=jnp.where(ok[:, None] if per_input else ok, energy, jnp.inf))
        if whole is None:
            return found
        energy, is_rescued = _rescue(whole, both, found, fixed.tol)
        if varied is not None:
            energy = anchored(energy, squared_norm(zeros_unless(is_rescued, varied[2]), axis=0))
        return select(is_rescued, zeros_like(found)._replace(energy=energy), found)

    gaps, (_, x0, _, invalid) = factored.gaps(fixed), factored.aim
    return ends.each(solve, (gaps, x0, invalid.astype(np.int32), fixed.lengths(), varied, both))


def gradient(model: Model, ends: Ends, in_model: bool) -> tuple[Energies, Gradient]:
    """The least energy of one transition, and its gradient from the costate and the state."""
    factored = _Factored.of(model, ends, endless=True, keep_levels=in_model)
    (model, doubled, _, aim, equations), plant = factored, factored.doubled.plant
    gaps, discrete = factored.gaps(ends), model.system.discrete
    solution, _, found = _estimate(factored, gaps, aim.x0, aim.invalid, ends.lengths(), ends.tol)
    ok = found.status[0] == Status.OK
    motion, multiplier = solution.motion(equations.whitening, aim.C, zeros_unless(ok, aim.x0))
    (E, L, *_), back, out = doubled.whole, adjoint(plant.basis.inverse()), plant.basis.matrix()
    whole, both = factored.from_both_ends(doubled.first, aim)
    energy, is_rescued = _rescue(whole, both, found, ends.tol)
    found = select(is_rescued, zeros_like(found)._replace(energy=energy), found)
    forwards = adjoint(E) @ motion.costate, multiplier
    first, multiplier = select(is_rescued, two_sided.multipliers(whole, both), forwards)
    slopes = Gradient(-2 * back @ first, 2 * multiplier)
    if in_model:

        def divide(sums: Array, halves: Any, level: Any) -> tuple[Array, Array]:
            early, late = halves(sums)
            return early @ level.later.E, late

        # Over the steps, the sums of xp* and ap* for the costate p at the end of each.
        sums = sum_over_steps(model, doubled, jnp.vstack(motion) @ adjoint(motion.costate), divide)
        unstable = two_sided.sums_over_steps(whole, both, plant.schedule, discrete)
        sums = select(is_rescued, unstable, Motion(*jnp.split(sums, 3)))
        inputs = doubled.step.input(model, sums).reshape(-1, len(E))
        one_step = functools.partial(response, model, h=plant.step(model))
        in_A, in_B = jax.vjp(one_step, plant.A, plant.B)[1]((-2 * sums.x.T, -2 * inputs.T))
        end = out @ jnp.where(is_rescued, both.end, E @ motion.x + L @ motion.c)
        in_A, in_B = adjoint(plant.basis.outward(in_A.T)), back @ in_B.conj()
        slopes = slopes._replace(A=in_A, B=in_B, C=-slopes.x1 @ adjoint(end))
    return Energies(*(part[0] for part in found)), zeros_unless(ok | is_rescued[0], slopes)


def plan(model: Model, ends: Ends) -> Plan:
    """Its energy has no derivative."""
    factored = _Factored.of(model, ends, endless=False, keep_levels=True)
    fixed = lax.stop_gradient(ends)
    (_, doubled, top, aim, equations), scale, tol = factored, fixed.scale(), fixed.tol
    solution, estimate = least_norm.choose(equations, factored.gaps(fixed), scale, tol)
    refined, errors = least_norm.refine(equations, aim, solution)
    distances = norm(errors, axis=1) / scale
    motion = factored.motion(refined, aim.x0)
    rounding, from_times, from_jumps = factored.input_errors(motion, scale)
    energy, least = factored.energy(solution, motion), squared_norm(solution.coordinates)
    if top.whole.H is not None:
        least += squared_norm(top.whole.H @ aim.x0)
    # The solve is judged before the errors of an integrator, so that they do not hide its cause.
    solved = estimate._replace(miss=distances.sum(0) + estimate.rounding, residual=distances[0])
    solved, status = factored.judge(solved, energy + least, aim.invalid)
    miss = solved.miss + jnp.maximum(rounding - estimate.rounding, 0) + from_times + from_jumps
    of_input = scale * (jnp.maximum(rounding, estimate.rounding) + from_times + from_jumps)
    entries = _entry_misses(factored, motion, errors[:, :, 0], of_input[0], energy[0], tol)
    landing = Landing(miss[0], distances[0, 0], rounding[0], tol, worst_entry(entries))
    too_long = landing.misses & (from_times[0] > tol / 2) & (rounding[0] < tol / 100)
    status = jnp.where(
        (status[0] == Status.OK) & too_long, np.int32(Status.HORIZON_TOO_LONG), status[0]
    )

    attempted = jnp.isfinite(solved.miss[0])
    parts = doubled, equations.whitening, zeros_unless(attempted, refined)
    path = SquareRootPath(
        *LinearPath.fields_for(model, ends), *parts, jnp.where(attempted, least, np.inf)
    )
    # The sizes along the motion have the last word on an entry.
    status = jnp.where(attempted & ~landing.misses, np.int32(Status.OK), status)
    return landing.plan(path, status, energy=energy[0], condition=equations.condition)


def gramian(
    model: Model, factor: bool, differentiable: bool = False
) -> tuple[Array, Int[Array, ""]]:
    """The Gramian of the position or its factor, which is NaN unless the status is OK."""
    doubled, top = double(model, endless=True, keep_levels=differentiable)
    rows = doubled.plant.basis.matrix()[: model.system._size]
    L = rows @ doubled.whole.L
    R, Q = factorisations.triangular_factor(L)
    result = R if factor else hermitian_part(L @ adjoint(L))
    status = first_failure(
        {
            Status.INVALID_INPUT: ~doubled.plant.valid,
            Status.HORIZON_TOO_LONG: ~doubled.plant.schedule.covers,
            Status.OVERFLOW: ~(top.finite & jnp.isfinite(result).all()),
        }
    )
    if differentiable:
        whole = vary(model, doubled).whole
        L, S = rows @ whole.L, rows @ whole.S @ adjoint(rows)
        smooth = hermitian_part(L @ adjoint(L) + S)
        if factor:
            # R chol(R⁻¹WR⁻*), with R frozen, so that Cholesky sees the identity.
            divide = functools.partial(factorisations.solve_lower, R)
            V = adjoint(Q) + divide(variation(L))
            smooth = R @ factorisations.cholesky(V @ adjoint(V) + divide(adjoint(divide(S))))
        result = anchored(result, smooth)
    return jnp.where(status == Status.OK, result, jnp.nan), status


def _estimate(
    factored: _Factored, gaps: Any, x0: Array, invalid: Array, lengths: Array, tol: Array
) -> tuple[Solution, Motion, Energies]:
    """Solve for some columns, with an estimated miss. What fails has the solution zero."""
    scale = miss_scale(*lengths)
    solution, landing = least_norm.choose(factored.equations, gaps, scale, tol)
    motion = factored.motion(solution, x0)
    energy = factored.energy(solution, motion)
    if factored.model.weights is not None:
        rounding = factored.input_errors(motion, scale)[0]
        landing = landing._replace(miss=landing.miss + jnp.maximum(rounding - landing.rounding, 0))
    landing, status = factored.judge(landing, energy, invalid)
    ok = status == Status.OK
    entry, entry_miss = landing.entry
    energy, entry_miss = jnp.where(ok, energy, jnp.inf), jnp.nan_to_num(entry_miss)
    found = Energies(energy, landing.miss, status, entry, entry_miss)
    return *zeros_unless(ok, (solution, motion)), found


def _rescue(whole: two_sided.Whole, both: Any, found: Energies, tol: Array) -> tuple[Array, Array]:
    """The energies from both ends, and where they replace a failure."""
    energy, is_accurate = two_sided.energy(whole, both, tol)
    is_rescued = is_accurate & (found.status != Status.OK) & (found.status != Status.INVALID_INPUT)
    return jnp.where(is_rescued, energy, 0), is_rescued


def _entry_misses(
    factored: _Factored, motion: Motion, errors: Array, of_input: Array, energy: Array, tol: Array
) -> Float[Array, " p"]:
    """Rule 2 for a plan, from the errors of `refine` and what rounding its input adds."""
    model, doubled, top, aim, equations = factored
    (E, L, *_), N = doubled.whole, model.size
    ends = motion.x, E @ motion.x + L @ motion.c
    states = jnp.hstack([*ends, sample_states(model, doubled, motion)])
    sizes = jnp.maximum(abs(aim.C @ states).max(axis=1), abs(aim.x1[:, 0]))
    peaks = abs(doubled.plant.basis.matrix() @ states[:N]).max(axis=1)
    strengths = shares = norm(equations.forced, axis=1)
    if model.weights is not None:
        shares = jnp.sqrt(abs((aim.C @ top.open_loop.gramian * aim.C.conj()).sum(axis=1)))
        strengths = jnp.where(shares > 0, np.inf, shares)
    estimated = errors[2] + of_input * shares / jnp.where(shares.any(), norm(shares), 1)
    rounding = motion_rounding(model.system, model.T, model.selector(), peaks, energy, strengths)
    return entry_misses(errors[0], errors[1] + estimated, sizes, rounding, tol)


def _by_input(model: Model, doubled: Doubled, motion: Motion, smooth: bool) -> Float[Array, "k m"]:
    def spent(column: Motion) -> Array:
        return input_energies(model, doubled, column, smooth)

    columns = Motion(*(part.T[:, :, None] for part in motion))
    return lax.map(jax.checkpoint(spent, prevent_cse=False), columns)  # pyright: ignore[reportPrivateImportUsage]
