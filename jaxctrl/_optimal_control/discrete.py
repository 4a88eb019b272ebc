"""The least bounded input of a linear system in discrete time, which is one projection."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._collocation import collocation
from jaxctrl._collocation.collocation import Panels
from jaxctrl._collocation.meshes import MOST_ENTRIES
from jaxctrl._collocation.nodal import Whitening, condition_of
from jaxctrl._linalg.norms import norm, squared_norm
from jaxctrl._optimal_control.bounds import Bounds, clip
from jaxctrl._optimal_control.model import Problem
from jaxctrl._optimal_control.projection import Plane, project, solve_face
from jaxctrl._plans.goal import Attempt
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Status, first_failure
from jaxctrl._tracing.arrays import epsilon, is_traced
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.loops import select


class StepPath(Path):
    """The input and the state at each step. Steps from T on have no input."""

    inputs: Float[Array, "steps+1 m"]
    states: Float[Array, "steps+1 N"]

    def input(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        return self.inputs[t.astype(np.int32)]

    def state(self, t: Float[Array, ""]) -> Float[Array, " N"]:
        return self.states[t.astype(np.int32)]

    def input_energy(self) -> Float[Array, " m"]:
        return squared_norm(self.inputs, axis=0)


def count_steps(problem: Problem, resolution: int | None) -> int:
    """How many steps to make room for."""
    T, system = lax.stop_gradient(problem.T) if is_traced(problem.T) else problem.T, problem.system
    if resolution is None and is_traced(T):
        raise ValueError(
            "A trace hides the number of steps of this plan; pass it, or a larger number, as "
            "resolution=."
        )
    steps = resolution or int(np.nan_to_num(T, posinf=1).clip(1))
    N = system.order * system._size
    if steps * (N + 64) * (N + system._inputs) > MOST_ENTRIES:
        raise ValueError(f"{steps} steps are too many to bound the input at each; use fewer.")
    return steps


@compiled("steps")
def bounded_steps(given: Plan, problem: Problem, steps: int) -> Plan:
    # The set of inputs at their bounds is found first, and is then held while differentiating.
    known = lax.stop_gradient(problem)
    _, G, gap, box = _equations(known, steps)
    Z, _ = whitening = Whitening.of(G)
    w, apart = project(Plane(Z @ G, Z @ gap), box, jnp.zeros_like(G[0]))
    v = clip(w, box)
    states = _states(known, steps, v)

    goal = known.goal()
    rounding = epsilon(v.dtype) * (norm(abs(G) @ abs(v)) + norm(gap - goal.x1) + norm(goal.x0))
    attempt = Attempt(known.system, known.T, states, squared_norm(v), norm(G, axis=1))
    landing = goal.landing(attempt, states[-1], rounding, given.tol)
    invalid = (given.status == Status.INVALID_INPUT) | ~box.valid()
    status = first_failure(
        {
            Status.INVALID_INPUT: invalid,
            Status.UNRESOLVED: steps < known.T,
            Status.INFEASIBLE: landing.misses & apart,
            Status.ILL_CONDITIONED: landing.misses,
        }
    )
    ok = status == Status.OK

    # Whatever a failed member of a batch computes below stops here on its way back.
    moving = select(ok, problem, known)
    v = with_derivatives_of(v, _smooth_inputs, moving, w, whitening, ok)
    inputs = jnp.pad(v.reshape(steps, -1), ((0, 1), (0, 0)))
    return landing.plan(
        StepPath(*problem[:3], inputs, _states(moving, steps, v)),
        jnp.where(ok | given.ok, status, given.status),
        energy=squared_norm(v),
        condition=condition_of(G),
        iterations=jnp.int32(1),
        attempted=~invalid,
    )


def _smooth_inputs(problem: Problem, w: Array, whitening: Whitening, ok: Array) -> Array:
    _, G, gap, box = _equations(problem, len(w) // problem.system._inputs)
    free, (Z, visible) = clip(w, box) == w, whitening
    pinned = jnp.where(free, 0, clip(w, box))
    face = solve_face(Plane(Z @ G, Z @ gap), visible, free, pinned)
    return jnp.where(ok, jnp.where(free, face, pinned), 0)


def _equations(problem: Problem, steps: int) -> tuple[Panels, Array, Array, Bounds]:
    """The map of each step, G and d of Gv = d for all inputs v in a row, and the box of v."""
    system, task, T, bounds = problem
    assert bounds is not None
    step, N = jnp.hstack(system._coefficients(T)), task.start.size
    live = (np.arange(steps) < T)[:, None]
    ends = jnp.where(live[..., None], step[None], jnp.eye(*step.shape, dtype=step.dtype)[None])
    panels = Panels(ends[:, None], ends)
    free, driven = jnp.split(collocation.sensitivities(panels.ends, task.selector()), [N], 2)
    box = Bounds(*(jnp.where(live, side[None], 0).ravel() for side in bounds))
    gap = task.target.ravel() - free[:, 0] @ task.start.ravel()
    return panels, driven.reshape(len(gap), -1), gap, box


def _states(problem: Problem, steps: int, v: Array) -> Float[Array, "steps+1 N"]:
    panels = _equations(problem, steps)[0]
    _, starts, final = collocation.respond(panels, problem.task.start.ravel(), v.reshape(steps, -1))
    return jnp.vstack([starts, final])
