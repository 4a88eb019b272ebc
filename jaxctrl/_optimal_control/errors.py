"""The errors of a solved program, against what a search aims at, interval by interval."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctrl._optimal_control.inequalities import hull_losses
from jaxctrl._optimal_control.interior_point import State
from jaxctrl._optimal_control.problem import Motion
from jaxctrl._optimal_control.replay import Replay
from jaxctrl._optimal_control.transcription import Program
from jaxctrl._optimal_control.verdict import Error, Verdict
from jaxctrl._systems.options import default_tolerance
from jaxctrl._tracing.arrays import epsilon

_Scalar = Float[Array, ""]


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


class Errors(NamedTuple):
    """Each error is over its aim, so that 1 is just good enough."""

    miss: Error
    violation: Error
    # Of the states inside the intervals, which must be small for the replay to be linear in it.
    inner: Error
    # Of the cost: from the collocation, and from the Bernstein coefficients.
    cost: Error
    loss: Error

    @property
    def excess(self) -> _Scalar:
        return jnp.stack([error.total for error in self]).max()

    def parts(self, thrift: _Scalar) -> Float[Array, " K"]:
        """Each interval's need to be split, where the loss counts only `thrift` times."""
        return jnp.stack([*(error.parts for error in self[:-1]), thrift * self.loss.parts]).max(0)


def errors_of(
    program: Program, state: State, motion: Motion, run: Replay, verdict: Verdict, aims: Aims
) -> tuple[Errors, Bool[Array, ""]]:
    """The errors, and whether one that the promise does not name is too large for `ok`."""
    sizes, tol, eps, problem = program.sizes, aims.tol, epsilon(aims.tol.dtype), program.problem
    # A tolerance is for the miss, and a tight one does not ask for as many digits of the rest.
    loose = jnp.maximum(tol, default_tolerance(tol.dtype))
    units, miss, violation = sizes.states[:, None], verdict.miss, verdict.violation
    inner, local = (abs(run.inner) / units).max((0, 1)), (abs(run.local) / units).max(axis=0)

    # No mesh lands nearer than rounding allows, or mends what the solve itself fell short by.
    nearest = jnp.maximum(aims.miss, 16 * verdict.landing.rounding / tol).clip(max=1)
    miss = Error(
        jnp.minimum(miss.total, 2 * miss.parts.sum()) / nearest, 8 * miss.parts / aims.miss
    )
    # A constraint may be broken by the errors of earlier intervals.
    upstream = violation.total * local / jnp.maximum(local, inner).max().clip(eps)
    violation = Error(violation.total, 2 * jnp.maximum(violation.parts, upstream))

    # A cost that is nearly zero cannot be met relative to itself.
    size = jnp.maximum(abs(state.measure.cost), eps**0.3)
    of_cost = (run.cost_error + (motion.costates[-1] * run.local).sum(0)) / sizes.cost
    if problem.input_bounds is not None:
        # The barrier, and putting inputs on their bounds, change the cost by about this much.
        noise = 16 * jnp.maximum(aims.barrier, eps**0.6) * program.shares
        of_cost = jnp.where(abs(of_cost) <= noise, 0, of_cost)
    losses = hull_losses(program, state.phase.point, state.phase.slacks) * (
        not problem.rule.discrete
    )

    def summed(parts: Array, aim: Array) -> Error:
        return Error(abs(parts.sum()) / aim, 4 * abs(parts) / aim)

    errors = Errors(
        miss,
        violation,
        Error(inner.max() / jnp.sqrt(loose), 4 * inner / jnp.sqrt(loose)),
        summed(of_cost, size * loose * jnp.where(aims.miss < 1, aims.miss / 2, 5).clip(0.002)),
        summed(losses, size * aims.loss),
    )
    is_fine = (errors.inner.total <= 1) & (abs(of_cost.sum()) <= 10 * loose * size)
    return errors, ~(is_fine & (losses.sum() <= jnp.maximum(jnp.sqrt(loose), aims.loss) * size))


def blame(program: Program, state: State, run: Replay) -> Float[Array, " K"]:
    """Each interval's share of what the mesh adds to the penalty of an infeasible problem.

    A sum of 16 is the whole penalty.
    """
    point, N = state.phase.point, program.problem.states
    errors = abs(point.costates[-1, :N] * run.local / program.sizes.states[:, None]).sum(0)
    if (bounds := program.problem.input_bounds) is not None:
        # The replay clips an input that is out of bounds, and the mesh is not to blame for that.
        errors *= ~((run.inputs.mT == bounds.low) | (run.inputs.mT == bounds.high)).any((0, 2))
    losses = hull_losses(program, point, state.phase.slacks)
    return 16 * (errors + losses) / jnp.maximum(state.measure.penalty, ~state.phase.restoring)
