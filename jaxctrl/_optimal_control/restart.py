"""Another way to meet tight bounds: start with no input, and move the target out by stages.

A weak actuator may need a motion of another kind than the given one, such as a pendulum's extra
swings. No local change leads there, but small targets are reached by that kind from the first.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctrl._collocation.collocation import rule
from jaxctrl._optimal_control.model import Problem
from jaxctrl._optimal_control.search import sample_start
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Status

_LONGEST_STAGE, _SHORTEST_STAGE = 1 / 8, 1 / 256
_MOST_STAGES = 64


def grow_from_rest(
    search: Callable[[Problem, Array, tuple[Array, Array]], tuple[Plan, Array]],
    problem: Problem,
    mesh: Float[Array, " P+1"],
) -> Path | None:
    """A motion within the bounds that reaches the target, if one is found. It is not traceable."""
    task, nodes = problem.task, (len(mesh) - 1, len(rule(mesh.dtype).nodes))
    x0, x1 = np.ravel(task.start), np.asarray(task.target)
    origin = (np.asarray(task.selector()) @ x0).reshape(x1.shape)
    U = np.zeros((*nodes, problem.system._inputs), x0.dtype)
    start = jnp.asarray(U), jnp.asarray(np.tile(x0, (*nodes, 1)))
    reached, stage = 0.0, _LONGEST_STAGE
    for _ in range(_MOST_STAGES):
        part = min(reached + stage, 1)
        nearer = dataclasses.replace(task, target=jnp.asarray(origin + part * (x1 - origin)))
        plan, _ = search(problem._replace(task=nearer), mesh, start)
        # The mesh is refined afterwards.
        if int(plan.status) in (Status.OK, Status.UNRESOLVED):
            if part == 1:
                return plan._path
            start = sample_start(plan._path, mesh)
            reached, stage = part, min(2 * stage, _LONGEST_STAGE)
        elif (stage := stage / 2) < _SHORTEST_STAGE:
            break
    return None
