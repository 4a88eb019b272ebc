"""The solver for a plant that is not stiff: Radau IIA collocation by Picard iteration.

Repeating Z ← h a F(Z) needs nothing but rates, so each step is one of an explicit Runge-Kutta
method. It converges while h times the fastest rate is below about 4, and then the step is the
implicit solver's, to rounding. The loop is a bare one, since Diffrax takes longer to import and to
trace than all of this takes to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Real

from jaxctrl._simulation import radau
from jaxctrl._simulation.problem import InitialValueProblem, Outcome, Run, finite_part, jacobians
from jaxctrl._simulation.step import Increments, State, Step, conclude, first_state, take_step
from jaxctrl._simulation.step_control import Ledger, adapt, forced_steps, longest_step
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import select

_MOST_ITERATIONS = 32
# A plant is stiff if the iteration fails on a step that is less than this share of the horizon.
_STIFF = 1 / 100
# No step that is allowed converges once T times the spectral radius passes this.
_HOPELESS = 10 / _STIFF
# A longer run repays the compilation of the implicit solver.
_MOST_ATTEMPTS = 1024


class _Progress(NamedTuple):
    start: Float[Array, ""]
    end: Float[Array, ""]
    # The longest step worth trying, as a share of the horizon.
    longest: Float[Array, ""]
    state: State
    ledger: Ledger


def is_worth_trying(system: System, T: float) -> bool:
    """False where the known numbers already show that the solver would give up."""
    if system.discrete or not isinstance(system, TimeInvariantSystem):
        return not system.discrete
    A = np.asarray(system.first_order().A)
    if not np.isfinite(A).all():
        return False
    # The norm is a cheap bound, but depends on the units of the states.
    return bool(
        float(np.linalg.norm(A, 1)) * T <= _HOPELESS
        or float(abs(np.linalg.eigvals(A)).max()) * T <= _HOPELESS
    )


def integrate(
    problem: InitialValueProblem,
    times: Real[Array, " times"],
    variant: Float[Array, ""],
    outcome: Int[Array, ""],
) -> Run:
    """As `implicit.integrate`, but it gives up early, so a failure says nothing of the plant."""
    pieces, most = len(problem.edges) - 1, _MOST_ATTEMPTS + forced_steps(problem)
    shares = jnp.diff(problem.edges) / problem.edges[-1]

    def unfinished(now: _Progress) -> Bool[Array, ""]:
        hopeful = (now.ledger.attempts < most) & (now.longest >= _STIFF / 2)
        return hopeful & (now.start < pieces) & (now.ledger.outcome == Outcome.DONE)

    def attempt(now: _Progress) -> _Progress:
        end = jnp.minimum(now.end, now.start + now.longest / shares[now.start.astype(int)])
        span = jnp.stack([now.start, end])
        state, step, _ = take_step(_collocate, problem, times, None, span, now.state)
        keep, start, end, ledger = adapt(problem, step, now.ledger, span, variant)
        longest = jnp.where(step.solved, now.longest, step.share / 2)
        return _Progress(start, end, longest, select(keep, state, now.state), ledger)

    zero = jnp.zeros_like(variant)
    ledger = Ledger.open(outcome, jnp.zeros(problem.system._inputs, zero.dtype))
    state = first_state(problem, times, outcome)
    first = _Progress(zero, longest_step(problem, zero, variant), zero + 1, state, ledger)
    last = lax.while_loop(unfinished, attempt, first)
    return conclude(last.state, last.ledger, last.start == pieces)


def _collocate(step: Step) -> Increments:
    """Iterate until the last correction is no larger than the rounding of the rates."""
    system, times, U, x, h = step
    method, eps = radau.tableau(x.dtype), epsilon(x.dtype)
    rates_at, A, B = _linear_rates(step) if system._is_linear else (_rates(step), None, None)
    # With a zero row and column for the step's start, whose rate is wanted for the defect.
    a = np.pad(method.a, ((1, 0), (1, 0)))

    def rounding(size: Array, A: Array | None) -> Array:
        passed_on = 0 if A is None else size @ (h * abs(A)).T
        return eps * (size + passed_on + eps * size.max(1, keepdims=True))

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, old, *_ = state
        rates = rates_at(x + old)
        Z = h * jnp.tensordot(a, rates, 1)
        return count + 1, Z, rates[0], abs(Z - old).max(0), (abs(x + old) + h * abs(rates)).max(0)

    def unsettled(state: tuple[Array, ...]) -> Array:
        count, *_, change, size = state
        return (count < _MOST_ITERATIONS) & ~(change <= rounding(size, A)).all()

    Z, doubt = jnp.zeros((len(times), *x.shape), x.dtype), jnp.zeros(x.shape, h.dtype)
    first = jnp.array(0), Z, jnp.zeros_like(x), doubt + 1, doubt
    _, Z, rate, change, size = lax.while_loop(unsettled, iterate, first)
    # The derivatives of f are taken on the solution, since at the step's start they may be huge.
    middle = step.middle(Z[1:])
    A, B = jacobians(system, *middle) if A is None or B is None else (A, B)
    noise = h * system._rounding(*middle)
    solved = (change <= rounding(size, A).at[0].add(noise)).all() & jnp.isfinite(Z).all()
    if not isinstance(system, TimeInvariantSystem):
        # No node would see a jump in A, B or f that comes before the first.
        doubt = method.points[1] * abs(h * rate - jnp.tensordot(method.differentiate[0], Z, 1))
    resolvents = radau.Resolvents(h, jnp.zeros(0), h * abs(A), h * abs(B))
    return Increments(jnp.where(solved, Z[1:], 0), doubt, resolvents, solved, noise)


def _rates(step: Step) -> Callable[[Array], Array]:
    """From the solution and the probe at the points of a step to their rates."""

    def at(t: Array, x: Array, u: Array) -> Array:
        value, slope = jax.jvp(lambda x: step.system._rate(t, x, u), (x[0],), (x[1],))
        return jnp.stack([value, finite_part(slope)])

    return lambda X: jax.vmap(at)(step.times, X, step.U)


def _linear_rates(step: Step) -> tuple[Callable[[Array], Array], Array, Array]:
    """The same from matrices that are evaluated once, and the largest sizes of their entries."""
    # Constant matrices stay unbatched.
    axis = None if isinstance(step.system, TimeInvariantSystem) else 0
    A, B = jax.vmap(step.system._coefficients, out_axes=axis)(step.times)
    forcing = jnp.pad(step.U[:, None] @ B.mT, ((0, 0), (0, 1), (0, 0)))
    sizes = (A, B) if axis is None else (abs(A).max(0), abs(B).max(0))
    return lambda X: X @ A.mT + forcing, *sizes
