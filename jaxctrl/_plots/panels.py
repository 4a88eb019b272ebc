"""Which signals of a plan or a trajectory are drawn, and with which marks and limits."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxctrl._files.samples import Samples, evaluate
from jaxctrl._plans.plan import Plan
from jaxctrl._simulation.simulation import Trajectory
from jaxctrl._systems.bounds import Bounds
from jaxctrl._systems.limits import Constraints
from jaxctrl._systems.states import Task
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.formulas import Formula

_DERIVATIVES = ("position", "velocity", "acceleration")


class Panel(NamedTuple):
    """Signals that share an axis."""

    label: str
    symbol: str
    values: np.ndarray
    start: np.ndarray | None = None
    target: np.ndarray | None = None
    # Times, each with a value for every signal.
    waypoints: Sequence[tuple[float, np.ndarray]] = ()
    # A row of lower limits and one of upper limits.
    limits: np.ndarray | None = None
    # Whether each value lasts for a whole step in discrete time, as an input does.
    is_held: bool = False


class _Aim(NamedTuple):
    """A target at the end, whose time is None, or on the way."""

    time: float | None
    task: Task


def panels_of(result: Plan | Trajectory, samples: Samples) -> list[Panel]:
    """For the position and each derivative that is aimed at, its outputs and then itself."""
    constraints = result._constraints if isinstance(result, Plan) else None
    panels = [Panel(_name(result, 0), "x{}", samples.x, samples.x[0])]
    if isinstance(result, Plan):
        panels = _state_panels(result, samples)
    # The last input lasts until step T, where there is no further one.
    u = np.vstack([samples.u[:-1], samples.u[-2:-1]]) if result.system.discrete else samples.u
    if u.size:
        limits = _rows(constraints and constraints.inputs)
        panels.append(Panel("input", "u{}", u, limits=limits, is_held=True))
    if constraints is not None and constraints.paths:
        # A row that reads the input has no value at step T.
        u = np.vstack([u[:-1], np.nan * u[-1]]) if result.system.discrete else u
        g = np.asarray(_path_values(constraints, samples.t, samples.x, u))
        limits = np.repeat([[-np.inf], [0]], g.shape[1], axis=1)
        panels.append(Panel("path constraint", "g{}", g, limits=limits))
    return panels


def _state_panels(plan: Plan, samples: Samples) -> list[Panel]:
    constraints, starts = plan._constraints, np.asarray(plan._task.start)
    aims = [] if plan._task.is_free else [_Aim(None, plan._task)]
    aims += [
        _Aim(float(each.t), each.task) for each in (constraints.waypoints if constraints else ())
    ]
    depth = max((len(aim.task.target) for aim in aims), default=1)
    rows = [samples.x]
    rows += [evaluate(functools.partial(plan.x, derivative=k), samples.t) for k in range(1, depth)]
    of_states = [aim for aim in aims if aim.task.output is None]
    of_outputs = _by_output([aim for aim in aims if aim.task.output is not None])
    panels = []
    for k, x in enumerate(rows):
        name, primes = _name(plan, k), "'" * k
        for group in of_outputs:
            deepest = max((aim.task for aim in group), key=lambda task: len(task.target))
            if k < len(deepest.target):
                y, start = _outputs(deepest, rows, starts, k)
                label = f"output {name}" if k else "output"
                panels.append(Panel(label, f"y{{}}{primes}", y, start, *_marks(group, k)))
        limits = None if k else _rows(constraints and constraints.states)
        panels.append(Panel(name, f"x{{}}{primes}", x, starts[k], *_marks(of_states, k), limits))
    return panels


def _name(result: Plan | Trajectory, derivative: int) -> str:
    if result.system.order == 1:
        return "state"
    return _DERIVATIVES[derivative] if derivative < 3 else f"derivative {derivative}"


def _by_output(aims: list[_Aim]) -> list[list[_Aim]]:
    """Targets of equal outputs share a panel."""
    groups: dict[Any, list[_Aim]] = {}
    for aim in aims:
        leaves, structure = jax.tree.flatten(aim.task.output)
        key = structure, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)
        groups.setdefault(key, []).append(aim)
    return list(groups.values())


def _marks(aims: list[_Aim], k: int) -> tuple[np.ndarray | None, list[tuple[float, np.ndarray]]]:
    """The target and the waypoints of the k-th derivative."""
    marks = [(time, np.asarray(task.target)[k]) for time, task in aims if k < len(task.target)]
    target = next((points for time, points in marks if time is None), None)
    return target, [(time, points) for time, points in marks if time is not None]


def _outputs(
    task: Task, rows: list[np.ndarray], starts: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The k-th derivative of an output along the motion, and at its start."""
    if not isinstance(task.output, Formula):
        C = np.asarray(task.output)
        with np.errstate(all="ignore"):  # A failed plan may hold anything.
            return rows[k] @ C.T, C @ starts[k]
    z = np.pad(np.hstack(rows), ((0, 0), (0, starts[len(rows) :].size)))
    y = np.asarray(_reached(task, np.vstack([starts.ravel(), z])))
    y = y.reshape(len(y), *task.target.shape)[:, k]
    return y[1:], y[0]


def _rows(bounds: Bounds | None) -> np.ndarray | None:
    return None if bounds is None else np.array(bounds)


@compiled()
def _reached(task: Task, z: Any) -> Array:
    return jax.vmap(task.reached)(z)


@compiled()
def _path_values(constraints: Constraints, t: Any, x: Any, u: Any) -> Array:
    return jax.vmap(constraints.of_paths)(t, x, u)
