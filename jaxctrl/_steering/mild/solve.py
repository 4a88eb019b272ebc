"""The paper's iteration on two panels, where a step is one f and one matrix product."""

import dataclasses
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg.norms import norm, squared_norm
from jaxctrl._linalg.tracing import batch_max
from jaxctrl._response.collocation import Grid
from jaxctrl._steering import nodal
from jaxctrl._steering.fixed_point import Iterate
from jaxctrl._steering.mild.defect import measure_defect
from jaxctrl._steering.mild.maps import Map, Maps, forces
from jaxctrl._steering.nodal import NodalPath, Whitening
from jaxctrl._steering.plan import Plan
from jaxctrl._steering.search import KEPT_STEPS, Search, gives_up, least_step
from jaxctrl._steering.status import Status
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task

# Roughness overstates the error by about this much where a motion is as smooth as that.
_OVERSTATED = 100


class Attempt(NamedTuple):
    """A plan on two panels. It says `ok`, which is true only if it is `trusted`."""

    plan: Plan
    c: Float[Array, " k"]
    whitening: Whitening
    trusted: Bool[Array, ""]

    def on(self, edges: Float[Array, " P+1"]) -> tuple[Plan, Search, Whitening]:
        """What the general method would return on these equal panels."""
        path = cast(NodalPath, self.plan._path).subdivided(edges)
        U, states = path.values()
        X, v = states[:, 1:, : path.system._size], (Grid.of(edges, path.T).roots()[0] * U).ravel()
        search = Search.begin(Iterate(X, v, self.c), self.plan.step_sizes)
        search = search._replace(converged=jnp.array(True), iterations=self.plan.iterations)
        return dataclasses.replace(self.plan, _path=path), search, self.whitening


def attempt(system: System, task: Task, T: Float[Array, ""], tol: Float[Array, ""]) -> Attempt:
    """Iterate, and check the result. One member that does not contract ends it for the batch."""
    maps = Maps.of(system, task, T)
    equations, goal, n = maps.equations, maps.equations.goal, system._size
    X, F, steps, settled = _iterate(maps)
    c = maps.coordinates(goal.x0, goal.x1, F)
    v = c @ equations.V.T
    U, states = jnp.moveaxis(equations.inputs(v), -1, 0), maps.states(goal.x0, goal.x1, F)

    state_tails, input_tails = nodal.tails(states), nodal.tails(U)
    roughness = jnp.maximum(nodal.relative(state_tails, states), nodal.relative(input_tails, U))
    defect = measure_defect(maps, X, F, state_tails[:n].max())
    energy, gap = squared_norm(v), maps.replay(goal.x0, v, F) - goal.x1
    rounding = equations.rounding(jnp.sqrt(energy))
    miss = (norm(gap + defect.shift) + rounding) / goal.scale
    worst = (norm(gap) + defect.bound + rounding) / goal.scale

    aim = nodal.roughness_limits(T.dtype)[0]
    # The estimate could be small by chance, if f has a kink. The bound keeps the promise even so.
    lands = goal.valid & (miss <= tol) & (worst <= 5 * tol)
    accurate = (miss + defect.feedback / goal.scale <= aim) & (roughness.max() <= _OVERSTATED * aim)
    plan = Plan(
        energy=energy,
        miss=miss,
        tol=tol,
        condition=nodal.condition_of(equations.reach.inputs),
        iterations=(steps >= 0).sum(dtype=np.int32),
        status=jnp.int32(Status.OK),
        step_sizes=steps,
        _path=NodalPath(system, task, T, maps.edges, U, states),
    )
    return Attempt(plan, c, equations.whitening, settled & lands & accurate)


def _iterate(maps: Maps) -> tuple[Array, Array, Float[Array, " kept"], Bool[Array, ""]]:
    """The positions, the force that they answer to, the step sizes, and whether they settled."""
    system, goal, times = maps.equations.system, maps.equations.goal, maps.equations.grid.times
    n = system._size
    *of_ends, of_force = (matrix[:, :n, :, 1:] for matrix in maps.states.matrices)
    unforced, response = Map(of_ends)(goal.x0, goal.x1), Map([of_force])

    def image(X: Array) -> tuple[Array, Array, Array]:
        F = forces(system, times, X)
        new = unforced + response(F)
        return new, F, _largest(new - X)

    # The first step is taken apart, since a batch with one x0 shares its force.
    X, F, step = image(jnp.broadcast_to(goal.x0[:n, None, None], unforced.shape))
    small = least_step(X.dtype) * _largest(X)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, X, _, before, steps, _ = state
        X, F, step = image(X)
        steps = lax.dynamic_update_index_in_dim(
            steps, jnp.where(before > small, step, jnp.nan), count, 0
        )
        moving = ~(step <= small)
        go_on = batch_max(moving) & ~batch_max(moving & gives_up(count, step, before))
        return count + 1, X, F, step, steps, go_on

    steps = jnp.full(KEPT_STEPS, jnp.nan, X.dtype).at[0].set(step)
    first = jnp.int32(1), X, F, step, steps, jnp.array(True)
    _, X, F, step, steps, _ = lax.while_loop(lambda state: state[-1], advance, first)
    return X, F, steps, step <= small


def _largest(X: Float[Array, "n P q"]) -> Float[Array, ""]:
    """The largest length of a position."""
    return jnp.sqrt((X * X).sum(0).max())
