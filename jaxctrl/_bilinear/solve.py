"""`steer` and `refine` for a bilinear system."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxctrl._bilinear.algorithm import run_algorithm
from jaxctrl._bilinear.landing import Landing, Shot, land
from jaxctrl._bilinear.modal import Refusal, Transition, blame, find_transition
from jaxctrl._bilinear.near_controllability import on_host
from jaxctrl._bilinear.result import BilinearPlan, Outcome, Request
from jaxctrl._bilinear.search import least_energy
from jaxctrl._plans.landing import lands
from jaxctrl._plans.status import Status
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.bounds import Bounds
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon, read

_MOST_GROUPS, _MOST_STEPS = 1000, 4096
# Beyond this many states, a search takes long and has no better chance against rounding.
_MOST_RESCUED_STATES = 24
# A control this many times the eigenvalues, or 1, is worth a search for a cheaper plan.
_EXTRAVAGANT = 1e7
_OK = Refusal(Status.OK)


def bilinear_plan(
    system: BilinearSystem, task: Task, T: Any, tol: Float[Array, ""], q: Any, K: Any, throw: bool
) -> BilinearPlan:
    if T is not None:
        raise ValueError(
            "Leave T out for a bilinear system, since the method chooses the number of steps; "
            "then ask for a number with refine(plan, steps=T)."
        )
    if task.output is not None:
        raise ValueError("A bilinear system is steered to a whole state; leave output out.")
    if np.iscomplexobj(task.start):
        raise ValueError("A bilinear system is steered by a real input; x0 and x1 must be real.")
    request = Request(system, task, tol)
    shot = _checked(request.shot("Steering a bilinear system"))
    q, K = _read_count(q, "q", _MOST_GROUPS), _read_gain(K)
    # Whatever overflows or divides by zero ends as a miss that is not finite.
    with np.errstate(all="ignore"):
        outcome = _steer(shot, q, K)
    return request.plan(outcome, throw)


def refined_bilinear_plan(
    plan: BilinearPlan, steps: Any, bounds: Bounds | None, optimizer: Any, throw: bool
) -> BilinearPlan:
    path: Any = plan._path
    action, request = "Refining a bilinear plan", Request(path.system, path.task, plan.tol, bounds)
    shot, (inputs, T, ok) = request.shot(action), on_host((path.inputs, path.T, plan.ok), action)
    given = np.asarray(inputs, float)[: int(T), 0]
    if steps is None and not ok:
        steps = max(len(given), 2 * len(shot.A) + 1)
    steps = _read_count(len(given) if steps is None else steps, "steps", _MOST_STEPS)
    given = given if ok and len(given) == steps else None
    with np.errstate(all="ignore"):
        outcome = _refine(_checked(shot), steps or 0, given, optimizer)
    return request.plan(outcome, throw)


def _steer(shot: Shot, q: int | None, K: float | None) -> Outcome:
    transition = find_transition(shot)
    if isinstance(transition, Refusal):
        return Outcome(transition)
    is_free = q is None and K is None
    if is_free and (landing := _single_step(shot)) is not None:
        return Outcome(_OK, landing)
    result = run_algorithm(shot, transition, q, K)
    if isinstance(result, Refusal):
        outcome = Outcome(result)
    else:
        outcome = Outcome(_judge(shot, transition, result[0]), *result)
    if not is_free or len(shot.A) > _MOST_RESCUED_STATES:
        return outcome
    if outcome.verdict != _OK or outcome.landing is None:
        return _rescue(shot, transition, np.inf) or outcome
    if abs(outcome.landing.controls).max() > _EXTRAVAGANT * max(1, *abs(transition.eigenvalues)):
        return _rescue(shot, transition, outcome.landing.energy) or outcome
    return outcome


def _rescue(shot: Shot, transition: Transition, energy: float) -> Outcome | None:
    """A brief search for controls that land for less than this energy.

    Algorithm 1 puts two roots beside every eigenvalue and all the gain in one more. Distant
    eigenvalues draw those pairs closer than rounding allows, and close ones need a vast gain.
    """
    n = len(shot.A)
    for steps in (2 * n + 3, n + 2, n + 1, n):
        found = least_energy(shot, transition, steps, most_rounds=1)
        if (
            found is not None
            and lands(found.landing.worst, shot.tol)
            and found.landing.energy < energy
        ):
            return Outcome(_OK, found.landing, None, found.stationary, found.rounds)
    return None


def _single_step(shot: Shot) -> Landing | None:
    """The one step that lands to rounding if there is one, as there always is with one state."""
    start, target = np.stack([shot.start, shot.target]) / abs(shot.start).max()
    landing = land(shot, np.array([start @ (target - shot.A @ start) / (start @ start)]))
    errors = abs(landing.states[-1] - shot.target)
    scales = abs(shot.A) @ abs(shot.start) + abs(landing.controls * shot.start)
    # The miss alone would let any step pass for a target that is much smaller than the start.
    is_exact = (errors <= 8 * epsilon(shot.dtype) * scales).all()
    return landing if is_exact and lands(landing.worst, shot.tol) else None


def _refine(shot: Shot, steps: int, given: np.ndarray | None, optimizer: Any = None) -> Outcome:
    transition = find_transition(shot)
    if isinstance(transition, Refusal):
        return Outcome(transition)
    found = least_energy(shot, transition, steps, given, optimizer=optimizer)
    if given is not None and ((shot.low <= given) & (given <= shot.high)).all():
        kept = land(shot, given, corrections=0)
        if found is None or not lands(found.landing.worst, shot.tol):
            return Outcome(_OK, kept)
        if found.landing.energy > kept.energy:
            # The same minimum, found again, may come out dearer by rounding.
            is_same = np.allclose(np.sort(found.landing.controls), np.sort(given))
            return Outcome(_OK, kept, stationary=found.stationary and is_same)
    if found is not None:
        verdict = _judge(shot, transition, found.landing)
        return Outcome(verdict, found.landing, None, found.stationary, found.rounds)
    n, flips = len(shot.A), transition.flips().sum()
    if steps < flips:
        return Outcome(Refusal(Status.TOO_FEW_STEPS, f"the signs of the modes alone need {flips}"))
    if steps < n:
        return Outcome(Refusal(Status.TOO_FEW_STEPS, f"{n} states need {n} or more, as a rule"))
    is_bounded = np.isfinite([shot.low, shot.high]).any()
    if is_bounded and _refine(shot._replace(low=-np.inf, high=np.inf), steps, None).landing:
        return Outcome(Refusal(Status.INFEASIBLE))
    # Algorithm 1 shows that this many steps are enough without rounding.
    if steps >= flips + 2 * len(transition.eigenvalues) + 1:
        return Outcome(Refusal(blame(transition, shot.dtype)))
    return Outcome(Refusal(Status.TOO_FEW_STEPS))


def _judge(shot: Shot, transition: Transition, landing: Landing) -> Refusal:
    return _OK if lands(landing.worst, shot.tol) else Refusal(blame(transition, shot.dtype))


def _checked(shot: Shot) -> Shot:
    """What `grad` hid from the usual checks."""
    is_finite = all(np.isfinite(each).all() for each in shot[:3])
    if not (is_finite and shot.tol > 0 and shot.low <= shot.high):
        raise ValueError("A, x0 and x1 must be finite, tol positive, and the bounds in order.")
    return shot


def _read_count(value: Any, name: str, most: int) -> int | None:
    if value is None:
        return None
    count = on_host(read(value, name).values, f"Choosing {name}")
    if count.ndim or count.dtype.kind not in "iuf" or count % 1 or not 1 <= count <= most:
        raise ValueError(f"{name} must be a whole number from 1 to {most}, but is {value!r}.")
    return int(count)


def _read_gain(value: Any) -> float | None:
    if value is None:
        return None
    gain = on_host(read(value, "K").values, "Choosing K")
    if gain.ndim or gain.dtype.kind not in "iuf":
        raise ValueError(f"The gain K must be one real number, but is {value!r}.")
    return float(gain)
