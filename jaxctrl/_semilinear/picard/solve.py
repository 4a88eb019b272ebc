"""The paper's iteration on a few panels, where a step is one f and one matrix product."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._collocation import nodal
from jaxctrl._collocation.nodal import NodalPath
from jaxctrl._linalg.norms import norm, squared_norm
from jaxctrl._plans.goal import Attempt
from jaxctrl._plans.landing import entry_misses, lands, worst_entry
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status
from jaxctrl._semilinear.picard.forces import forces
from jaxctrl._semilinear.picard.maps import Maps
from jaxctrl._semilinear.search import KEPT_STEPS, gives_up, largest, least_step
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.loops import batch_max

# The tails overstate the error by about this much where a motion is as smooth as that.
_OVERSTATED = 100


@compiled()
def attempt(
    problem: tuple[System, Task, Float[Array, ""]], maps: Maps, tol: Float[Array, ""]
) -> tuple[Plan, Bool[Array, ""]]:
    """A plan that says `ok`, and whether that is true."""
    (system, _, T), equations, goal = problem, maps.equations, maps.equations.goal
    X, F, steps, settled = _iterate(maps)
    v = maps.coordinates(goal.x0, goal.x1, F) @ equations.V.T
    U = jnp.moveaxis(equations.inputs(v), -1, 0)
    nodes = jnp.append(X, maps.derivatives(goal.x0, goal.x1, F)).reshape(-1, *U.shape[1:])
    # A panel starts at the last node of the one before.
    starts = jnp.column_stack([goal.x0, nodes[:, :-1, -1]])
    states = jnp.concatenate([starts[..., None], nodes], axis=2)

    state_tails, input_tails = nodal.tails(nodes), nodal.tails(U)
    roughness = jnp.maximum(nodal.relative(state_tails, nodes), nodal.relative(input_tails, U))
    defect = maps.gauge.measure(equations, X, F, state_tails[: system._size].max())
    energy, gap = squared_norm(v), maps.replay(goal.x0, v, F) - goal.x1
    rounding = equations.rounding(jnp.sqrt(energy))
    miss = (norm(gap + defect.shift) + rounding) / goal.scale
    worst = (norm(gap) + defect.bound + rounding) / goal.scale

    strengths = norm(equations.reach.inputs, axis=1)
    motion = Attempt(system, T, jnp.moveaxis(states, 0, -1), energy, strengths)
    errors = abs(gap + defect.shift), rounding + defect.bound / 5
    entry = worst_entry(entry_misses(*errors, *goal.allowances(motion), tol))

    # The estimate could be small by chance, if f has a kink. The bound keeps the promise even so.
    landed = goal.valid & lands(miss, tol) & lands(entry.miss, tol) & lands(worst / 5, tol)
    error = jnp.maximum(roughness.max(), defect.feedback / goal.scale) / _OVERSTATED
    accurate = jnp.maximum(miss, error) <= nodal.roughness_limits(T.dtype)[0]
    plan = Plan(
        energy=energy,
        miss=miss,
        tol=tol,
        _condition=maps.condition,
        iterations=(steps >= 0).sum(dtype=np.int32),
        status=jnp.int32(Status.OK),
        _step_sizes=jnp.nan_to_num(steps, nan=-1),
        _path=NodalPath(*problem, maps.edges, U, states),
        _entry=entry,
    )
    return plan, settled & landed & accurate


def _iterate(maps: Maps) -> tuple[Array, Array, Float[Array, " kept"], Bool[Array, ""]]:
    """The positions, the force that they answer to, the step sizes, and whether they settled."""
    system, goal, times = maps.equations.system, maps.equations.goal, maps.equations.grid.times
    n = system._size
    unforced = maps.unforced(goal.x0, goal.x1)

    def image(X: Array) -> tuple[Array, Array, Array]:
        F = forces(system, times.ravel(), X)
        new = (unforced + maps.forced(F)).reshape(X.shape)
        return new, F, largest(new - X, axis=0)

    # The first step is taken apart, since a batch with one x0 shares its force.
    X, F, step = image(jnp.broadcast_to(goal.x0[:n, None], (n, times.size)))
    small = least_step(X.dtype) * largest(X, axis=0)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, X, _, before, steps, _ = state
        X, F, step = image(X)
        steps = lax.dynamic_update_index_in_dim(
            steps, jnp.where(before > small, step, jnp.nan), count, 0
        )
        go_on = batch_max((step > small) & ~gives_up(count, step, before))
        return count + 1, X, F, step, steps, go_on

    steps = jnp.full(KEPT_STEPS, jnp.nan, X.dtype).at[0].set(step)
    first = jnp.int32(1), X, F, step, steps, jnp.array(True)
    _, X, F, step, steps, _ = lax.while_loop(lambda state: state[-1], advance, first)
    return X, F, steps, step <= small
