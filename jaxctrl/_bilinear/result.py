"""The plan of a bilinear system."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctrl._bilinear.algorithm import Choice, group_of
from jaxctrl._bilinear.derivatives import arbitrary_motion, minimal_motion
from jaxctrl._bilinear.landing import Landing, Shot
from jaxctrl._bilinear.locus import RootLocus
from jaxctrl._bilinear.modal import Refusal, Transition, find_transition
from jaxctrl._bilinear.near_controllability import on_host
from jaxctrl._bilinear.path import StepPath
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Entry, Status, failure
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.bounds import Bounds
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.derivatives import with_derivatives_of

# Steps are padded to a power of two and to at least this many, so that most plans share compiled
# programs and can be stacked into a batch.
_FEWEST_ROWS = 128


class BilinearPlan(Plan):
    """A `Plan` that also tells how Algorithm 1 found it."""

    # q, which is 0 for a plan that was found in another way.
    _groups: Int[Array, ""]
    # κ as a sum of two, since single precision may not hold it above its least value.
    _level: Float[Array, " 2"]

    @property
    def root_locus(self) -> RootLocus | None:
        """Algorithm 1's figures, or None if the plan was found in another way, as by `refine`."""
        choice = self._choice()
        with np.errstate(all="ignore"):
            return None if choice is None else choice.group.described(choice.level)

    def _choice(self) -> Choice | None:
        q, level = on_host((self._groups, self._level), "The root locus")
        if q.ndim:
            raise ValueError("This is a batch of plans; pick one to see its root locus.")
        if not q:
            return None
        path = self._path.units()[1]
        request = Request(cast(BilinearSystem, path.system), path.task, self.tol)
        with np.errstate(all="ignore"):
            transition = cast(Transition, find_transition(request.shot("The root locus")))
            return Choice(group_of(transition, int(q)), float(level.astype(float).sum()))


class Outcome(NamedTuple):
    """What the host found."""

    verdict: Refusal
    landing: Landing | None = None
    choice: Choice | None = None
    stationary: bool = False
    iterations: int = 0


class Request(NamedTuple):
    """A problem as it was given, which may carry derivatives."""

    system: BilinearSystem
    task: Task
    tol: Float[Array, ""]
    bounds: Bounds | None = None

    def shot(self, action: str) -> Shot:
        system, task, tol, bounds = on_host(self, action)
        A, start, target = (
            np.asarray(each, float) for each in (system.A, task.start[0], task.target[0])
        )
        low, high = (-np.inf, np.inf) if bounds is None else (side.item() for side in bounds)
        return Shot(A, start, target, system._dtype, float(tol), low, high)

    def plan(self, outcome: Outcome, throw: bool) -> BilinearPlan:
        (status, detail), dtype, n = outcome.verdict, self.system._dtype, self.system._size
        landing = outcome.landing or Landing(np.zeros(1), np.zeros((2, n)), np.inf, np.inf)
        steps, ok = len(landing.controls), status == Status.OK
        q, level = (outcome.choice.group.q, outcome.choice.level) if outcome.choice else (0, 0)

        def put(value: Any, dtype: Any = dtype) -> Array:
            return jax.device_put(np.asarray(value).astype(dtype))

        with np.errstate(all="ignore"):
            energy, rounded = put(landing.energy if ok else np.inf), np.asarray(level).astype(dtype)
            rows = max(_FEWEST_ROWS, 1 << steps.bit_length())
            inputs = put(_padded(np, landing.controls[:, None], rows))
            states = put(_padded(np, landing.states, rows))
            if ok and is_traced(self):
                motion = minimal_motion if outcome.stationary and steps >= n else arbitrary_motion
                known = inputs[:steps, 0], states[: steps + 1]
                arguments = self.system.A, self.task, self.bounds, known[0]
                u, x = with_derivatives_of(known, motion, *arguments)
                energy = with_derivatives_of(energy, lambda u: jnp.square(u).sum(), u)
                inputs, states = _padded(jnp, u[:, None], rows), _padded(jnp, x, rows)
            plan = BilinearPlan(
                energy=energy,
                miss=put(landing.miss),
                tol=self.tol,
                _condition=put(landing.condition),
                iterations=put(outcome.iterations, np.int32),
                status=put(status, np.int32),
                _step_sizes=put([]),
                _path=StepPath(self.system, self.task, put(steps), inputs, states),
                _entry=Entry(put(landing.entry[0], np.int32), put(landing.entry[1])),
                _groups=put(q, np.int32),
                _level=put([rounded, level - float(rounded)]),
            )
        if throw and not ok:
            cause = plan._cause(status) + (f" ({detail})" if detail else "")
            raise failure(status, plan.miss, plan.tol, dtype, plan, cause)
        return plan


def _padded(xp: Any, values: Any, rows: int) -> Any:
    return xp.pad(values, ((0, rows - len(values)), (0, 0)))
