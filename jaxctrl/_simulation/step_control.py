"""The choice of step lengths for the collocation solvers.

A step is kept when the last Chebyshev coefficients of the state and of the input are small, so
the solution is accurate between the steps, and its ends are accurate to rounding. Lengths change
by powers of two, so most steps reuse the matrices of the step before.

Under `vmap` the whole batch takes the same steps. What the members have in common, such as the
input or the system, is then evaluated once.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._simulation import radau
from jaxctrl._simulation.problem import InitialValueProblem, Outcome
from jaxctrl._tracing.arrays import epsilon, is_double
from jaxctrl._tracing.loops import batch_max

# No step covers more of the horizon than this.
_LONGEST = 0.13
# Where a pulse may hide, one that lasts this part of the horizon covers a point of some step.
_SHORTEST_PULSE = 1e-3
# A step grows by up to this part of itself to reach the end of its piece.
_STRETCH = 1 / 64
# Noise in u can hide that longer steps would do. After this many they are tried anyway, and
# after each such try that fails, the wait doubles.
_PATIENCE = 16


class Evidence(NamedTuple):
    """What a step reports of itself. Of the states, row 0 is the solution and row 1 the probe."""

    share: Float[Array, ""]  # of the horizon
    blur: Float[Array, ""]  # the rounding of a time, over the length of the step
    solved: Bool[Array, ""]  # if not, a shorter step may be
    state_tail: Float[Array, "2 N"]
    state_peak: Float[Array, "2 N"]
    state_floor: Float[Array, "2 1"]  # a tail that is too small to matter
    state_noise: Float[Array, "2 N"]
    input_gain: Float[Array, "N m"]
    # These may go on, after the m inputs, with other signals that must be resolved.
    input_tail: Float[Array, " signals"]
    input_peak: Float[Array, " signals"]
    input_range: Float[Array, " signals"]


class Ledger(NamedTuple):
    """What is remembered from step to step, whether they were kept or not."""

    outcome: Int[Array, ""]
    attempts: Int[Array, ""]
    next_try: Int[Array, ""]
    # The attempts that this member of a batch would not have let be longer.
    demanded: Int[Array, ""]
    input_peak: Float[Array, " signals"]
    worst_tail: Float[Array, ""]

    @staticmethod
    def open(outcome: Int[Array, ""], input_peak: Float[Array, " signals"]) -> "Ledger":
        zero = jnp.zeros((), int)
        return Ledger(
            outcome, zero, zero + _PATIENCE, zero, input_peak, jnp.zeros((), input_peak.dtype)
        )


def longest_step(
    problem: InitialValueProblem, start: Float[Array, ""], variant: Float[Array, ""]
) -> Float[Array, ""]:
    """The longest step in the piece that holds `start`, as a part of that piece."""
    if len(problem.edges) == 2:  # Most problems have one piece, and need not compile the rest.
        return variant / math.ceil(1 / _longest_share(problem))
    edges = lax.stop_gradient(problem.edges)
    left, right = lax.dynamic_slice_in_dim(edges, start.astype(int), 2)
    share = (right - left) / jnp.where(edges[-1] > 0, edges[-1], jnp.inf)
    count = jnp.ceil(jnp.minimum(share, 1) / _longest_share(problem)).astype(int)
    return variant / batch_max(jnp.maximum(count, 1)).astype(variant.dtype)


def forced_steps(problem: InitialValueProblem) -> int:
    """Room for the steps that `longest_step` alone asks for, which `max_steps` does not count."""
    pieces = len(problem.edges) - 1
    # Each piece may be the long one for some member of a batch.
    return 2 * (pieces + math.ceil(min(pieces, 16) / _longest_share(problem)))


def _longest_share(problem: InitialValueProblem) -> float:
    if not problem.may_pulse:
        return _LONGEST
    gap = float(np.diff(radau.tableau(problem.start.dtype).points).max())
    return _SHORTEST_PULSE / (gap * (1 + 2 * _STRETCH))


def adapt(
    problem: InitialValueProblem,
    step: Evidence,
    ledger: Ledger,
    span: Float[Array, "2"],
    variant: Float[Array, ""],
) -> tuple[Bool[Array, ""], Float[Array, ""], Float[Array, ""], Ledger]:
    """Whether to keep the step over `span`, the ends of the next one, and the new ledger.

    In these times, the k-th piece between jumps is [k, k + 1].
    """
    (t0, t1), error_order = span, len(radau.tableau(problem.start.dtype).a) - 1
    eps, solved = epsilon(t0.dtype), step.solved > 0  # Diffrax makes it a float
    input_peak = jnp.maximum(ledger.input_peak, jnp.where(solved, step.input_peak, 0))
    excess = jnp.where(solved, _excess(step, input_peak), jnp.inf)

    halvings = jnp.clip(jnp.ceil(jnp.log2(excess) / error_order), 0, 4).astype(int)
    hopeful = ledger.attempts >= ledger.next_try
    halvings = jnp.where(excess < jnp.where(hopeful, 0.1, 0.5 / 2**error_order), -1, halvings)
    shortest = 32 * eps * jnp.maximum(t1, eps)
    too_short = (t1 - t0 < 2 * shortest) | (step.blur > 1 / 32)
    halvings = jnp.where(too_short, jnp.minimum(halvings, 0), halvings)

    demanded = ledger.demanded + (halvings >= 0)
    finite = jnp.isfinite(step.state_peak[0]).all() & jnp.isfinite(step.state_tail).all()
    outcome = jnp.where(demanded > problem.max_steps, Outcome.STEP_LIMIT, Outcome.DONE)
    outcome = jnp.where(finite | ~solved, outcome, Outcome.NOT_FINITE)
    outcome = jnp.where(too_short & ~solved, Outcome.BREAKDOWN, outcome)
    outcome = jnp.where(ledger.outcome == Outcome.DONE, outcome, ledger.outcome)
    running = outcome == Outcome.DONE

    halvings = batch_max(jnp.where(running, halvings, -1))
    keep = halvings <= 0
    start = jnp.where(keep, t1, t0)
    length = jnp.maximum((t1 - t0) * 2 / (1 << (halvings + 1)).astype(t0.dtype), shortest)
    piece, longest = jnp.floor(start), longest_step(problem, start, variant)
    length = jnp.where(keep & (start == piece), longest, jnp.minimum(length, longest))
    end = jnp.where(start + length * (1 + _STRETCH) < piece + 1, start + length, piece + 1)

    # A state that the input holds at rest against a force is all rounding, which is no failure.
    pushed = 4 * eps * (step.input_gain @ input_peak[: step.input_gain.shape[1]]).max(initial=0)
    tail = jnp.where(keep, step.state_tail[0].max() - pushed, 0)
    worst_tail = jnp.maximum(ledger.worst_tail, tail)
    next_try = jnp.where(hopeful & ~keep, 2 * ledger.attempts, ledger.next_try)
    ledger = Ledger(outcome, ledger.attempts + 1, next_try, demanded, input_peak, worst_tail)
    return keep, start, end, ledger


def _excess(step: Evidence, input_peak: Float[Array, " signals"]) -> Float[Array, ""]:
    """The largest tail over what is allowed, leaving out what rounding alone explains."""
    dtype = input_peak.dtype
    eps, tol = epsilon(dtype), 4e-9 if is_double(dtype) else 1e-4
    underflow = float(jnp.finfo(dtype).tiny) / eps

    input_noise = eps * input_peak + step.blur * step.input_range
    inputs = (step.input_tail - 4 * input_noise) * step.share / (tol * input_peak + underflow)

    driven = step.input_gain @ input_noise[: step.input_gain.shape[1]]
    noise = step.state_noise.at[0].add(driven)
    # Each state is held to its own size, whatever its unit.
    allowed = tol * step.state_peak + step.state_floor + underflow
    states = (step.state_tail - 4 * noise) / allowed
    return jnp.maximum(states.max(initial=0), jnp.nan_to_num(inputs).max(initial=0))
