"""One search: solve on a mesh, judge the result, move the mesh and the units, and solve again."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._optimal_control.interior_point import WEAK, Outcome, State, minimise
from jaxctrl._optimal_control.junctions import hull_losses, saturation_times
from jaxctrl._optimal_control.mesh import choose_edges, resampled
from jaxctrl._optimal_control.problem import Motion, Problem, inputs_on_points
from jaxctrl._optimal_control.replay import Replay, finer, replay
from jaxctrl._optimal_control.rules import bernstein
from jaxctrl._optimal_control.scaling import sizes_along
from jaxctrl._optimal_control.stacks import mix
from jaxctrl._optimal_control.transcription import MOST_STRETCH, Point, Program, Sizes
from jaxctrl._optimal_control.verdict import Error, Verdict, is_beyond_precision, judge
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status, first_failure
from jaxctrl._tracing.arrays import epsilon, is_double
from jaxctrl._tracing.loops import select

_Scalar = Float[Array, ""]

_MOST_ROUNDS = 12


class Aims(NamedTuple):
    """What a search strives for. All but `tol` go beyond what `ok` needs."""

    tol: _Scalar
    # The miss and the violation, in tolerances; the cost that inequalities waste, relative to it;
    # and the distance of an edge from where an input saturates, relative to T.
    miss: _Scalar
    loss: _Scalar
    junction: _Scalar
    # The last barrier parameter.
    barrier: _Scalar


class Minimum(NamedTuple):
    """A solved program, without its problem."""

    edges: Float[Array, " K+1"]
    sizes: Sizes
    point: Point
    # How far each gap gives way to its multiplier: next to nothing where it is active.
    compliances: Float[Array, "2 s+1 q K"]


class Found(NamedTuple):
    """The result of a search. It has no derivatives, and its plan has no path."""

    plan: Plan
    minimum: Minimum
    cost: _Scalar
    # What the replay adds to the states inside each interval, at the points of its rule.
    correction: Float[Array, "points N K"]
    gramian: Float[Array, "p p"]
    # The largest error over its aim.
    excess: _Scalar


class Trial(NamedTuple):
    """Where a round starts, and what the rounds before it have learnt."""

    motion: Motion
    # The first estimate of the sizes, and whether the motion is near a minimum.
    estimate: Float[Array, " N+m"]
    is_warm: Bool[Array, ""]
    excess: _Scalar
    # Counts of the rounds, of those that brought nothing, and of the iterations.
    rounds: Int[Array, ""]
    setbacks: Int[Array, ""]
    iterations: Int[Array, ""]
    goes_on: Bool[Array, ""]

    @staticmethod
    def of(motion: Motion, estimate: Array) -> "Trial":
        unknown, zero = jnp.full((), np.inf, estimate.dtype), jnp.int32(0)
        return Trial(motion, estimate, jnp.array(False), unknown, zero, zero, zero, jnp.array(True))


class Advice(NamedTuple):
    """What a round asks of the next mesh."""

    excess: Float[Array, " K"]
    junctions: Float[Array, "16 K"] | None


def solve_round(problem: Problem, aims: Aims, trial: Trial) -> tuple[Found, Trial, Advice]:
    dtype, trust = problem.T.dtype, (trial.rounds > 0).astype(problem.T.dtype)
    sizes = sizes_along(problem, trial.motion, trial.estimate, trust)
    program = Program.of(problem, trial.motion.edges, sizes)
    barrier = jnp.where(trial.is_warm, 1e-4, 0.1).astype(dtype)
    least, is_exact = aims.barrier, (aims.junction < 1) & (not problem.rule.discrete)
    start, is_valid = _inside(program, program.point(trial.motion), barrier), problem.is_valid()
    state = minimise(program, start, barrier, least, is_exact, is_valid & trial.goes_on)
    point = _on_bounds(program, state.phase.point, epsilon(dtype) ** 0.6)
    motion = program.motion(point)
    run = replay(problem, motion)
    verdict = judge(program, motion, run, aims.tol)
    cost, errors, limits = _errors(program, state, motion, run, verdict, aims)
    junctions = saturation_times(problem, motion)

    def ends(*outcomes: Outcome) -> Array:
        return jnp.isin(state.outcome, np.array(outcomes, np.int32))

    excess = jnp.stack([error.total for error in errors]).max()
    is_coarse = ~jnp.stack(limits).all()
    is_solved, landing = ends(Outcome.CONVERGED), verdict.landing
    is_misfit, is_boundless = _misfits(program, point, motion, trial)
    is_doubtful = ends(Outcome.INFEASIBLE) & _may_be_the_mesh(program, state, run)
    cannot_land = is_beyond_precision(landing)
    status = first_failure(
        {
            Status.INVALID_INPUT: ~is_valid | ~(aims.tol > 0),
            Status.UNRESOLVED: (motion.edges[-1] < problem.T) & problem.rule.discrete,
        }
    )
    cause = first_failure(
        {
            Status.NOT_FINITE: ends(Outcome.NOT_FINITE)
            | (is_solved & ~jnp.isfinite(run.local).all()),
            Status.UNBOUNDED: ends(Outcome.UNBOUNDED) | (is_solved & is_boundless),
            _none_found(problem): ends(Outcome.INFEASIBLE) & ~is_doubtful,
            Status.UNRESOLVED: is_doubtful | (is_solved & is_coarse),
        }
    )
    lost = first_failure(
        {
            Status.NOT_CONVERGED: ~is_solved | is_misfit,
            Status.ILL_CONDITIONED: cannot_land | (landing.misses & problem.rule.discrete),
            Status.UNRESOLVED: landing.misses,
        }
    )
    status = jnp.where(status > 0, status, jnp.where(cause > 0, cause, lost))
    iterations = trial.iterations + state.iterations
    plan = landing.plan(
        None,
        status,
        energy=verdict.energy,
        condition=jnp.ones((), dtype),
        iterations=iterations,
        attempted=is_valid & jnp.isfinite(run.local).all(),
    )

    # Whether another round could do better.
    wants_mesh = (is_solved & (excess > 1)) | is_doubtful | (ends(Outcome.STALLED) & is_coarse)
    if junctions is not None:
        off = abs(junctions - motion.edges[:-1]) / motion.edges[-1]
        wants_mesh |= is_solved & (off > aims.junction).any()
    is_setback = (
        ~is_misfit & ~is_doubtful & (~is_solved | ((excess > 1) & (excess > trial.excess / 2)))
    )
    setbacks = trial.setbacks + is_setback + (~is_solved & (~is_doubtful | (trial.rounds > 1)))
    goes_on = (wants_mesh & (not problem.rule.discrete)) | (is_misfit & ~ends(Outcome.NOT_FINITE))
    goes_on &= is_valid & ~is_boundless & (setbacks < 3) & (trial.rounds + 1 < _MOST_ROUNDS)
    if (horizon := problem.specification.free_time) is not None:
        # The violation may have a local minimum at a short horizon, so a longer one is tried.
        room = (horizon.high - program.edges[-1]) / program.moves[-1]
        stretches = ends(Outcome.INFEASIBLE) & (room > 0.1) & (trial.rounds < 4)
        longer = (
            program.edges
            + room.clip(max=jnp.where(state.measure.penalty < 1e-4, 0.25, 2)) * program.moves
        )
        motion = select(stretches, trial.motion._replace(edges=longer), motion)
        goes_on, setbacks = goes_on | stretches, jnp.where(stretches, 0, setbacks)
    motion = motion.without_multipliers(unless=is_solved)
    lowest = jnp.where(is_solved, jnp.minimum(excess, trial.excess), trial.excess)
    counts = trial.rounds + 1, setbacks, iterations
    trial = Trial(motion, trial.estimate, is_solved & ~is_misfit, lowest, *counts, goes_on)

    compliances = state.phase.slacks / jnp.where(point.duals > 0, point.duals, 1)
    compliances = jnp.where((aims.junction < 1) & (compliances < WEAK), 0, compliances)
    minimum = Minimum(program.edges, sizes, point, compliances)
    fine = finer(problem.rule).points.astype(dtype)[:, None, None]
    correction = jnp.nan_to_num(run.inner - fine * run.local) * (
        is_solved & (not problem.rule.discrete)
    )
    found = Found(plan, minimum, cost, correction, jnp.nan_to_num(verdict.gramian), excess)
    # If the mesh is too small for both, the promise comes before the last digits of the cost.
    thrift = jnp.where(landing.misses, 16.0**-trial.rounds, 1).astype(dtype)
    parts = jnp.stack([*(error.parts for error in errors[:-1]), thrift * errors[-1].parts])
    # The miss of a motion that does not even aim at the target says nothing of its mesh.
    parts = jnp.where(is_solved, parts.max(axis=0), _blame(program, state, run))
    return found, trial, Advice(parts, junctions)


def remeshed(problem: Problem, trial: Trial, advice: Advice, count: int) -> Trial:
    if problem.rule.discrete:
        return trial
    # An edge across which the input leaps has to stay.
    inputs = inputs_on_points(problem.rule, trial.motion.inputs)
    leaps = abs(inputs[0, :, 1:] - inputs[-1, :, :-1]) > abs(inputs).max((0, 2))[:, None] / 8
    removable = (np.arange(leaps.shape[1]) % 2 != trial.rounds % 2) & ~leaps.any(axis=0)
    edges = choose_edges(trial.motion.edges, *advice, problem.events(), removable, count)
    return trial._replace(motion=resampled(problem, trial.motion, edges))


def is_better(new: Found, old: Found) -> Bool[Array, ""]:
    """Whether a round's result replaces that of the rounds before it."""
    return ~old.plan.ok | (new.plan.ok & ((new.excess <= old.excess) | (new.excess <= 1)))


def _none_found(problem: Problem) -> Status:
    """The status of a problem whose violation has a positive local minimum."""
    if problem.specification.constraints is not None:
        return Status.INFEASIBLE
    is_known = problem.system._is_linear and problem.task.is_linear and not problem.is_free
    return Status.UNREACHABLE if is_known else Status.NOT_CONVERGED


def _errors(
    program: Program, state: State, motion: Motion, run: Replay, verdict: Verdict, aims: Aims
) -> tuple[_Scalar, list[Error], list[Array]]:
    """The cost; the errors over their aims; and whether those that `ok` does not name are small."""
    sizes, tol, eps = program.sizes, aims.tol, epsilon(aims.tol.dtype)
    cost = state.measure.cost * sizes.cost
    # A cost that is nearly zero cannot be met relative to itself.
    size = jnp.maximum(abs(cost), sizes.cost * eps**0.3)
    # A tolerance is for the miss, and a tight one does not ask for as many digits of the rest.
    loose = jnp.maximum(tol, 1e-6 if is_double(tol.dtype) else 1e-3)

    def summed(parts: Array, aim: Array) -> Error:
        return Error(abs(parts.sum()) / aim, 4 * abs(parts) / aim)

    inner = (abs(run.inner).max(axis=0) / sizes.states[:, None]).max(axis=0) / jnp.sqrt(loose)
    local = (abs(run.local) / sizes.states[:, None]).max(axis=0)
    of_cost = run.cost_error + (motion.costates[-1] * run.local).sum(0)
    # The barrier, and putting inputs on their bounds, change the cost by about this much.
    noise = (
        program.shares
        * sizes.cost
        * 16
        * jnp.maximum(aims.barrier, eps**0.6)
        * (program.problem.input_bounds is not None)
    )
    of_cost = jnp.where(abs(of_cost) <= noise, 0, of_cost) / size
    losses = hull_losses(program, state.phase.point, state.phase.slacks) * sizes.cost / size
    losses *= not program.problem.rule.discrete
    miss, violation = verdict.miss, verdict.violation
    aim = jnp.maximum(aims.miss, 16 * verdict.landing.rounding / tol)
    # A constraint may be broken by the errors of earlier intervals.
    upstream = (
        violation.total
        * local
        / jnp.maximum(jnp.maximum(local.max(), inner.max() * jnp.sqrt(loose)), eps)
    )
    errors = [
        Error(
            jnp.minimum(miss.total, 2 * miss.parts.sum()) / aim.clip(max=1),
            8 * miss.parts / aims.miss,
        ),
        Error(violation.total, 2 * jnp.maximum(violation.parts, upstream)),
        Error(inner.max(), inner * 4),
        summed(of_cost, loose * jnp.where(aims.miss < 1, aims.miss / 2, 5).clip(0.002)),
        summed(losses, aims.loss),
    ]
    limits = [
        inner.max() <= 1,
        abs(of_cost.sum()) <= 10 * loose,
        losses.sum() <= 8 * jnp.sqrt(loose),
    ]
    return cost, errors, limits


def _blame(program: Program, state: State, run: Replay) -> Float[Array, " K"]:
    """Each interval's share of what the mesh adds to the penalty of an infeasible problem."""
    point, N = state.phase.point, program.problem.states
    errors = abs(point.costates[-1, :N] * run.local / program.sizes.states[:, None]).sum(0)
    if (bounds := program.problem.input_bounds) is not None:
        # The replay clips an input that is out of bounds, and the mesh is not to blame for that.
        errors *= ~((run.inputs.mT == bounds.low) | (run.inputs.mT == bounds.high)).any((0, 2))
    losses = hull_losses(program, point, state.phase.slacks)
    return 16 * (errors + losses) / jnp.maximum(state.measure.penalty, ~state.phase.restoring)


def _may_be_the_mesh(program: Program, state: State, run: Replay) -> Bool[Array, ""]:
    return (_blame(program, state, run).sum() > 4) & (not program.problem.rule.discrete)


def _misfits(program: Program, point: Point, motion: Motion, trial: Trial) -> tuple[Array, Array]:
    """Whether the units were far off for this motion, and whether it has grown beyond reason."""
    problem, eps = program.problem, epsilon(program.edges.dtype)
    peaks = jnp.append(abs(motion.states).max((0, 2)), abs(motion.inputs).max((0, 2)))
    used = jnp.append(program.sizes.states, program.sizes.inputs)
    ratios = jnp.maximum(peaks, trial.estimate / 1024) / used
    is_misfit = (ratios.max() > eps**-0.25) | (ratios[problem.states :].max() < 1 / 64)
    is_boundless = (peaks / trial.estimate).max() > eps**-0.7
    if (horizon := problem.specification.free_time) is not None:
        T, stretch = motion.edges[-1], point.stretch[0]
        is_misfit |= (stretch > MOST_STRETCH / 8) | (
            (stretch < 8 / MOST_STRETCH) & (horizon.low * 1.001 < T)
        )
        is_boundless |= ((T > 1e4 * problem.T) & (horizon.high == np.inf)) | (
            (T < 1e-6 * problem.T) & (horizon.low == 0)
        )
    return is_misfit, is_boundless


def _inside(program: Program, point: Point, barrier: _Scalar) -> Point:
    """A point moved strictly within the bounds on the inputs and the horizon."""
    problem, reach = program.problem, jnp.sqrt(barrier) / 8

    def clipped(values: Array, low: Array, high: Array) -> Array:
        margin = jnp.minimum(reach, (high - low) / 8)
        return jnp.clip(values, low + margin, high - margin)

    if problem.is_free:
        stretch = clipped(point.stretch, *program.limits()[:, -1])
        point = point._replace(stretch=stretch, states=point.states.at[:, -1].set(stretch[0]))
    if (bounds := problem.input_bounds) is None:
        return point
    basis = bernstein(problem.rule.stages - 1, problem.rule.points[1:])
    low, high = (jnp.stack(bounds) / program.sizes.inputs)[..., None]
    return point._replace(
        inputs=mix(basis, clipped(mix(np.linalg.inv(basis), point.inputs), low, high))
    )


def _on_bounds(program: Program, point: Point, distance: _Scalar) -> Point:
    """The barrier leaves a saturated input just short of its bound."""
    if (bounds := program.problem.input_bounds) is None:
        return point
    inputs = point.inputs
    for bound in (jnp.stack(bounds) / program.sizes.inputs)[..., None]:
        inputs = jnp.where(abs(inputs - bound) < distance, bound, inputs)
    return point._replace(inputs=inputs)
