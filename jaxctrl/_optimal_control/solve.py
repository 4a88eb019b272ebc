"""From a problem to a plan: the starts, the rounds and the size of the mesh.

A plain call runs the loops in Python, so that it can show progress and enlarge the mesh. Under a
trace they are compiled, and the mesh keeps its size.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxctrl._collocation.meshes import MOST_ENTRIES, needed_intervals
from jaxctrl._collocation.nodal import NodalPath
from jaxctrl._optimal_control import progress
from jaxctrl._optimal_control.derivatives import least_cost, program_of, solution
from jaxctrl._optimal_control.descent import descend
from jaxctrl._optimal_control.errors import Aims
from jaxctrl._optimal_control.mesh import first_edges
from jaxctrl._optimal_control.path import TOO_HIGH, OptimalPath
from jaxctrl._optimal_control.problem import Problem, with_left_ends
from jaxctrl._optimal_control.replay import finer
from jaxctrl._optimal_control.search import (
    Advice,
    Found,
    Trial,
    is_better,
    remeshed,
    solve_round,
)
from jaxctrl._optimal_control.stacks import mix
from jaxctrl._optimal_control.starts import first_motion
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Status
from jaxctrl._systems.nonlinear import NonlinearSystem
from jaxctrl._tracing.arrays import is_double, is_staging, is_traced
from jaxctrl._tracing.batches import in_chunks
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.loops import batch_max, select, zeros_like
from jaxctrl._tracing.low_optimisation import lightly_compiled
from jaxctrl._tracing.orders import differentiable_up_to

_USUAL_INTERVALS, _MOST_INTERVALS, _GROWTH = 32, 8192, 4
# The members of a batch that iterate together on a CPU. More are hardly quicker, and would all wait
# for a hopeless one.
_CHUNK = 1
# Further starts that a plain call tries if it has found no input.
_RESTARTS = 12


class Effort(enum.Enum):
    """The fields of `Aims` after `tol`, in double precision and in single."""

    # Only to keep the promise, for about six digits, and for about nine.
    LEAST = (1, 1e-2, 1, 3e-9), (1, 0.1, 1, 1e-5)
    USUAL = (0.5, 2e-5, 1, 3e-9), (0.5, 3e-3, 1, 1e-5)
    MOST = (1e-3, 1e-5, 1e-8, 1e-12), (0.1, 1e-3, 1e-3, 1e-5)


class Options(NamedTuple):
    """How to search."""

    # The number of intervals, and whether a plain call may raise it.
    intervals: int
    grows: bool = True
    effort: Effort = Effort.USUAL
    starts: int = 1
    optimizer: Any = None


def usual_count(problem: Problem, given_T: Any, resolution: int | None, guess: Any = None) -> int:
    """The number of intervals to start with. `given_T` may be known where `problem.T` is traced."""
    system = problem.system
    if system.discrete:
        if resolution is None and is_traced(given_T) and isinstance(guess, Path):
            resolution = _intervals_of(guess) or None
        return _count_steps(problem, given_T, resolution)
    events = len(problem.waypoints) + (0 if system._jumps is None else len(system._jumps))
    if resolution is not None:
        return resolution + events
    count = _USUAL_INTERVALS
    for_modes = None if isinstance(system, NonlinearSystem) else needed_intervals(system, given_T)
    while count < 3 * (for_modes or 0):
        count *= _GROWTH
    if isinstance(guess, Path):
        # A plan on a mesh shows how fine that has to be.
        count = max(count, _intervals_of(guess) - events)
    return min(count, _most_intervals(problem)) + events


def optimal_plan(
    problem: Problem, tol: Float[Array, ""], options: Options, guess: Any = None
) -> Plan:
    """`guess` is a `Path`, a formula from `read_guess`, or None."""
    return as_plan(problem, search(problem, tol, options, guess))


def search(problem: Problem, tol: Float[Array, ""], options: Options, guess: Any = None) -> Found:
    """The best result of all starts. It has no derivative, and does not hold the problem."""
    # This also unwraps the numbers under a plain `grad`, so that the mesh can grow there too.
    if is_traced((problem, tol, guess)):
        problem, tol, guess = lax.stop_gradient((problem, tol, guess))
    aims = Aims(tol, *np.array(options.effort.value[not is_double(tol.dtype)], tol.dtype))
    if is_traced((problem, tol, guess)) or is_staging():
        return _search_traced(problem, aims, guess, options=options)
    with progress.reporting(traced=False):
        return _search_plainly(problem, aims, guess, options)


def as_plan(problem: Problem, found: Found) -> Plan:
    """The plan of a search's result, with the derivatives of a minimum if it is `ok`."""
    plan, parts = _assemble(problem, found)
    specification = problem.specification
    has_junctions = specification.constraints is not None and specification.constraints.rows > 0
    has_junctions &= not problem.rule.discrete
    cost, energy = parts.pop("least_cost"), plan.energy
    if has_junctions and is_traced(cost):
        cost, energy = differentiable_up_to(2, (cost, energy), TOO_HIGH)
    path = OptimalPath(
        problem.system,
        problem.task,
        bounds=problem.input_bounds,
        scale=problem.scale,
        least_cost=None if specification.objective is None else cost,
        gramian=found.gramian,
        has_junctions=() if has_junctions else None,
        **parts,
    )
    return dataclasses.replace(plan, energy=energy, _path=path, _specification=specification)


@lightly_compiled()
def _assemble(problem: Problem, found: Found) -> tuple[Plan, dict[str, Any]]:
    ok, minimum, rule = found.plan.ok, found.minimum, problem.rule
    # Whatever a failed member of a batch computes stops here on its way back.
    problem = select(ok, problem, lax.stop_gradient(problem))
    point = solution(problem, minimum, ok)
    motion = program_of(problem, minimum).motion(point)
    cost = energy = least_cost(found.cost, problem, minimum, ok, point)
    if problem.specification.objective is not None:
        weights = rule.time_weights(motion.edges)
        energy = (weights * motion.inputs**2).sum()
    X = with_left_ends(problem.task.start.ravel(), motion.states)
    states = mix(rule.states_at(finer(rule).points), X) + found.correction
    T = motion.edges[-1] if problem.is_free else problem.T
    parts = {
        "T": T,
        "edges": motion.edges,
        "inputs": motion.inputs,
        "states": states,
        "least_cost": cost,
    }
    return dataclasses.replace(found.plan, energy=jnp.where(ok, energy, np.inf)), parts


def _count_steps(problem: Problem, T: Any, resolution: int | None) -> int:
    T = lax.stop_gradient(T) if is_traced(T) else T
    if resolution is None and is_traced(T):
        raise ValueError(
            "A trace hides the number of steps of this plan; pass it, or a larger number, as "
            "resolution=."
        )
    steps = resolution or int(np.nan_to_num(T, posinf=1).clip(1))
    N = problem.states
    if steps * (N + 64) * (N + problem.system._inputs) > MOST_ENTRIES:
        raise ValueError(f"{steps} steps are too many to optimise the input at each; use fewer.")
    return steps


def _intervals_of(path: Path) -> int:
    """The size of the mesh that a motion was found on, or 0."""
    inner = path.units()[1]
    if isinstance(inner, OptimalPath):
        return len(inner.edges) - 1
    parts = [getattr(inner, field.name) for field in dataclasses.fields(inner)]
    own = len(inner.edges) - 1 if isinstance(inner, NodalPath) else 0
    return max([own, *(_intervals_of(part) for part in parts if isinstance(part, Path))])


def _most_intervals(problem: Problem) -> int:
    """As many as keep the matrices of the replay to a few GB."""
    size = finer(problem.rule).stages * (problem.states + problem.system._inputs)
    return int(np.clip(MOST_ENTRIES / size**2, _USUAL_INTERVALS, _MOST_INTERVALS))


def _first_trial(
    problem: Problem, guess: Any, seed: Int[Array, ""], count: int, optimizer: Any
) -> Trial:
    trial = Trial.of(*first_motion(problem, first_edges(problem, count), guess, seed))
    if optimizer is None:
        return trial
    return trial._replace(motion=descend(problem, trial.motion, trial.estimate, optimizer))


@compiled("options")
def _search_traced(problem: Problem, aims: Aims, guess: Any, options: Options) -> Found:
    def from_start(problem: Problem, aims: Aims, guess: Any, seed: Array) -> Found:
        run = jax.jit(solve_round)  # traced once, for its shapes and for the loop

        def advance(state: tuple[Found, Trial]) -> tuple[Found, Trial]:
            found, trial, advice = run(problem, aims, state[1])
            trial = lax.cond(
                batch_max(trial.goes_on),
                lambda: remeshed(problem, trial, advice, options.intervals),
                lambda: trial,
            )
            return select((trial.rounds == 1) | is_better(found, state[0]), found, state[0]), trial

        trial = _first_trial(problem, guess, seed, options.intervals, options.optimizer)
        blank = zeros_like(jax.eval_shape(run, problem, aims, trial)[0])
        return lax.while_loop(lambda state: state[1].goes_on, advance, (blank, trial))[0]

    def run(seed: Array) -> Found:
        return in_chunks(from_start, _CHUNK, problem, aims, guess, seed)

    if options.starts == 1:
        return run(jnp.int32(0))
    found = jax.vmap(run)(jnp.arange(options.starts, dtype=np.int32))
    best = jnp.argmin(jnp.where(found.plan.ok, found.cost, np.inf))
    return jax.tree.map(lambda leaf: leaf[best], found)


_plain_start = lightly_compiled("count", "optimizer")(_first_trial)
_plain_round = lightly_compiled()(solve_round)
_plain_mesh = lightly_compiled("count")(remeshed)


class _Search(NamedTuple):
    """A search in a plain call, which can go on with a larger mesh."""

    found: Found
    trial: Trial
    advice: Advice

    @property
    def status(self) -> int:
        return int(self.found.plan.status)

    @property
    def rank(self) -> float:
        """The cost, if a finer mesh is all that it may lack."""
        is_solved = self.status == Status.OK or (
            self.status == Status.UNRESOLVED and self.trial.is_warm
        )
        return float(self.found.cost) if is_solved else np.inf


def _search_plainly(problem: Problem, aims: Aims, guess: Any, options: Options) -> Found:
    def start(seed: int) -> _Search:
        settings = {"count": options.intervals, "optimizer": options.optimizer}
        return _rounds(
            problem,
            aims,
            _plain_start(problem, guess, jax.device_put(np.int32(seed)), **settings),
            None,
        )

    def finish(search: _Search) -> _Search:
        return _enlarged(problem, aims, search) if options.grows else search

    # The cheapest is finished first, and a dearer one only if it may still win.
    best = None
    for search in sorted(map(start, range(options.starts)), key=lambda search: search.rank):
        if best is None or best.status != Status.OK:
            search = finish(search)
            best = search if best is None or search.status == Status.OK else best
    assert best is not None
    constraints = problem.specification.constraints
    is_convex = problem.is_linear and (constraints is None or not constraints.paths)
    lost = Status.INFEASIBLE, Status.NOT_CONVERGED, Status.NOT_FINITE, Status.ILL_CONDITIONED
    if best.status in lost and not is_convex:
        for seed in range(options.starts, options.starts + _RESTARTS):
            if (search := start(seed)).rank < np.inf and (
                search := finish(search)
            ).status == Status.OK:
                return search.found
    return best.found


def _rounds(problem: Problem, aims: Aims, trial: Trial, best: Found | None) -> _Search:
    while True:
        found, trial, advice = _plain_round(problem, aims, trial)
        if best is None or is_better(*jax.device_get([found, best])):
            best = found
        progress.show(found.cost)
        if not trial.goes_on:
            return _Search(best, trial, advice)
        trial = _plain_mesh(problem, trial, advice, count=len(advice.excess))


def _enlarged(problem: Problem, aims: Aims, search: _Search) -> _Search:
    """Go on with ever larger meshes, for as long as the mesh is what falls short."""
    setbacks = 0
    while not problem.rule.discrete and setbacks < 2:
        count = _GROWTH * len(search.advice.excess)
        is_rough = search.status == Status.OK and float(search.found.excess) > 2.5
        # A plan that keeps its promise is worth only so much more work.
        most = _most_intervals(problem) / (_GROWTH**2 if is_rough else 1)
        if count > most or not (is_rough or search.status == Status.UNRESOLVED):
            break
        trial = _plain_mesh(problem, search.trial, search.advice, count=count)
        fresh = {"rounds": np.int32(1), "setbacks": np.int32(0), "goes_on": np.True_}
        before, search = search, _rounds(problem, aims, trial._replace(**fresh), search.found)
        setbacks += not float(search.found.excess) < float(before.found.excess) / 4
    return search
