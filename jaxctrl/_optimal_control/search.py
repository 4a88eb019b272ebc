"""One search: solve on a mesh, judge the result, move the mesh and the units, and solve again."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._optimal_control.errors import Aims, blame, errors_of
from jaxctrl._optimal_control.inequalities import onto_bounds, saturation_times, strictly_inside
from jaxctrl._optimal_control.interior_point import WEAK, Outcome, State, minimise
from jaxctrl._optimal_control.mesh import choose_edges, resampled
from jaxctrl._optimal_control.problem import Motion, Problem, inputs_on_points
from jaxctrl._optimal_control.replay import finer, replay
from jaxctrl._optimal_control.scaling import LEAST_PART, sizes_along
from jaxctrl._optimal_control.transcription import MOST_STRETCH, Point, Program, Sizes
from jaxctrl._optimal_control.verdict import is_beyond_precision, judge
from jaxctrl._plans.landing import Landing
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Status
from jaxctrl._systems.options import default_tolerance
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import select

_Scalar = Float[Array, ""]
_Flag = Bool[Array, ""]

_MOST_ROUNDS, _MOST_SETBACKS = 12, 3
# The first barrier parameter, far from a minimum and near one.
_COLD, _WARM = 0.1, 1e-4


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


class _Findings(NamedTuple):
    """What decides a round's status, and whether there is another."""

    outcome: Int[Array, ""]
    is_valid: _Flag
    is_defined: _Flag
    # Whether the mesh is too coarse for `ok`, and whether it may be why no input was found.
    is_coarse: _Flag
    is_doubtful: _Flag
    # Whether the units were far off for the motion, and whether that has grown beyond reason.
    is_misfit: _Flag
    is_boundless: _Flag

    @property
    def is_solved(self) -> _Flag:
        return self.outcome == Outcome.CONVERGED


def solve_round(problem: Problem, aims: Aims, trial: Trial) -> tuple[Found, Trial, Advice]:
    """The result on the trial's mesh, the next trial, and what to do to its mesh first."""
    dtype, is_continuous = problem.T.dtype, not problem.rule.discrete
    sizes = sizes_along(problem, trial.motion, trial.estimate, (trial.rounds > 0).astype(dtype))
    program = Program.of(problem, trial.motion.edges, sizes)
    barrier, is_exact = jnp.where(trial.is_warm, _WARM, _COLD).astype(dtype), aims.junction < 1
    start = strictly_inside(program, program.point(trial.motion), barrier)
    is_valid = problem.is_valid() & (aims.tol > 0)
    state = minimise(program, start, barrier, aims.barrier, is_exact & is_continuous, is_valid)
    point = onto_bounds(program, state.phase.point)
    motion = program.motion(point)

    run = replay(problem, motion)
    verdict = judge(program, motion, run, aims.tol)
    errors, is_coarse = errors_of(program, state, motion, run, verdict, aims)
    blamed, is_defined = blame(program, state, run), jnp.isfinite(run.local).all()
    is_infeasible = state.outcome == Outcome.INFEASIBLE
    # A mesh that only just admits a solution gives huge multipliers, on which the method stalls.
    is_cramped = (
        (state.outcome == Outcome.STALLED) & ~state.phase.restoring & (errors.loss.total > 1)
    )
    is_cramped &= state.measure.violation < epsilon(dtype) ** 0.25
    is_doubtful = ((is_infeasible & (blamed.sum() > 4)) | is_cramped) & is_continuous
    misfits = _misfits(program, point, motion, state.measure.cost, trial)
    findings = _Findings(state.outcome, is_valid, is_defined, is_coarse, is_doubtful, *misfits)
    plan = verdict.landing.plan(
        cast(Path, None),
        _status(problem, motion, findings, verdict.landing),
        energy=verdict.energy,
        condition=jnp.ones((), dtype),
        iterations=trial.iterations + state.iterations,
        attempted=is_valid & is_defined,
    )

    compliances = state.phase.slacks / jnp.where(point.duals > 0, point.duals, 1)
    compliances = jnp.where(is_exact & (compliances < WEAK), 0, compliances)
    parts = finer(problem.rule).points.astype(dtype)[:, None, None]
    correction = jnp.nan_to_num(run.inner - parts * run.local) * (
        findings.is_solved & is_continuous
    )
    minimum, gramian = (
        Minimum(program.edges, sizes, point, compliances),
        jnp.nan_to_num(verdict.gramian),
    )
    found = Found(
        plan, minimum, state.measure.cost * sizes.cost, correction, gramian, errors.excess
    )

    # If the mesh is too small for both, the promise comes before the last digits of the cost.
    thrift = jnp.where(verdict.landing.misses, 16.0**-trial.rounds, 1).astype(dtype)
    advice = Advice(
        jnp.where(is_infeasible, blamed, errors.parts(thrift)),
        saturation_times(problem, motion),
    )
    is_rough = errors.excess > 1
    if advice.junctions is not None:
        is_rough |= (
            abs(advice.junctions - motion.edges[:-1]) > aims.junction * motion.edges[-1]
        ).any()
    following = _following(trial, motion, found, findings, is_rough, is_continuous)
    if problem.is_free:
        following = _lengthened(program, state, trial, following)
    return found, following, advice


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


def _status(problem: Problem, motion: Motion, findings: _Findings, landing: Landing) -> Array:
    outcome, is_solved, is_discrete = findings.outcome, findings.is_solved, problem.rule.discrete
    # A positive minimum of the violation is conclusive only for a linear problem.
    none_found = Status.UNREACHABLE if problem.is_linear else Status.NOT_CONVERGED
    if problem.specification.constraints is not None:
        none_found = Status.INFEASIBLE
    causes = [
        (Status.INVALID_INPUT, ~findings.is_valid),
        (Status.UNRESOLVED, (motion.edges[-1] < problem.T) & is_discrete),
        (Status.NOT_FINITE, (outcome == Outcome.NOT_FINITE) | (is_solved & ~findings.is_defined)),
        (Status.UNBOUNDED, (outcome == Outcome.UNBOUNDED) | (is_solved & findings.is_boundless)),
        (Status.UNRESOLVED, findings.is_doubtful | (is_solved & findings.is_coarse)),
        (none_found, outcome == Outcome.INFEASIBLE),
        (Status.NOT_CONVERGED, ~is_solved | findings.is_misfit),
        (Status.ILL_CONDITIONED, is_beyond_precision(landing) | (landing.misses & is_discrete)),
        (Status.UNRESOLVED, landing.misses),
    ]
    status = jnp.int32(Status.OK)
    for cause, holds in reversed(causes):
        status = jnp.where(holds, np.int32(cause), status)
    return status


def _following(
    trial: Trial, motion: Motion, found: Found, findings: _Findings, is_rough: _Flag, moves: bool
) -> Trial:
    """The next round's start. There is one if another mesh or other units could do better."""
    outcome, _, _, is_coarse, is_doubtful, is_misfit, is_boundless = findings
    is_solved, excess = findings.is_solved, found.excess
    wants_mesh = (is_solved & is_rough) | is_doubtful | ((outcome == Outcome.STALLED) & is_coarse)
    # A round that halves no error is a setback, and one that fails without an excuse is two.
    is_idle = ~is_solved | ((excess > 1) & (excess > trial.excess / 2))
    setbacks = trial.setbacks + (is_idle & ~is_misfit & ~is_doubtful)
    setbacks += ~is_solved & (~is_doubtful | (trial.rounds > 1))
    goes_on = (wants_mesh & moves) | (is_misfit & (outcome != Outcome.NOT_FINITE))
    goes_on &= findings.is_valid & ~is_boundless & (setbacks < _MOST_SETBACKS)
    return Trial(
        motion.without_multipliers(unless=is_solved),
        trial.estimate,
        is_solved & ~is_misfit,
        jnp.where(is_solved, jnp.minimum(excess, trial.excess), trial.excess),
        trial.rounds + 1,
        setbacks,
        found.plan.iterations,
        goes_on & (trial.rounds + 1 < _MOST_ROUNDS),
    )


def _lengthened(program: Program, state: State, trial: Trial, following: Trial) -> Trial:
    """The violation may have a local minimum in a free horizon, so a longer one is tried."""
    horizon = program.problem.specification.free_time
    assert horizon is not None
    room = (horizon.high - program.edges[-1]) / program.moves[-1]
    growth = room.clip(max=jnp.where(state.measure.penalty < 1e-4, 0.25, 2))
    motion = trial.motion._replace(edges=program.edges + growth * program.moves)
    again = following._replace(motion=motion, setbacks=0 * trial.setbacks, goes_on=jnp.array(True))
    return select(
        (state.outcome == Outcome.INFEASIBLE) & (room > 0.1) & (trial.rounds < 4), again, following
    )


def _misfits(
    program: Program, point: Point, motion: Motion, cost: _Scalar, trial: Trial
) -> tuple[Array, Array]:
    """Whether the units were far off for this motion, and whether it has grown beyond reason."""
    problem, eps = program.problem, epsilon(program.edges.dtype)
    peaks = jnp.append(abs(motion.states).max((0, 2)), abs(motion.inputs).max((0, 2)))
    used = jnp.append(program.sizes.states, program.sizes.inputs)
    ratios = jnp.maximum(peaks, trial.estimate * LEAST_PART) / used
    is_misfit = (ratios.max() > eps**-0.25) | (ratios[problem.states :].max() < 1 / 64)
    is_boundless = (peaks / trial.estimate).max() > eps**-0.7
    if (horizon := problem.specification.free_time) is not None:
        T, stretch = motion.edges[-1], point.stretch[0]
        lowest = jnp.maximum(horizon.low, problem.last_waypoint()) * (
            1 + default_tolerance(T.dtype)
        )
        is_misfit |= (stretch > MOST_STRETCH / 8) | ((stretch < 8 / MOST_STRETCH) & (lowest < T))
        # A cost that falls towards zero soon stops pulling at the horizon.
        far = jnp.where(abs(cost) < eps**0.25, 32, 1e4) * problem.T
        is_boundless |= ((far < T) & (horizon.high == np.inf)) | (
            (T < 1e-6 * problem.T) & (lowest == 0)
        )
    return is_misfit, is_boundless
