"""One step of a continuous-time simulation, whichever solver finds its stages."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int, Real

from jaxctrl._linalg.norms import squared_norm
from jaxctrl._simulation import radau
from jaxctrl._simulation.problem import InitialValueProblem, Outcome, Run
from jaxctrl._simulation.sensitivity import Sensitivity
from jaxctrl._simulation.step_control import Evidence, Ledger
from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.derivatives import variation
from jaxctrl._tracing.loops import batch_max


class State(NamedTuple):
    """What the steps carry forward."""

    # The solution, and a probe: the free response from a state that excites every mode. Steps
    # that resolve the probe cannot damp out a faint unstable or oscillating mode, and they suit
    # the derivatives too, even where the solution is zero.
    x: Inexact[Array, "2 N"]
    peak: Float[Array, "2 N"]
    samples: Inexact[Array, "times N"]
    energy: Float[Array, ""]


class Step(NamedTuple):
    """The data of a step. Row 0 of x is the solution, and row 1 follows its linearisation."""

    system: System
    times: Float[Array, " s+1"]
    U: Inexact[Array, "s+1 m"]
    x: Inexact[Array, "2 N"]
    h: Float[Array, ""]

    def middle(self, Z: Inexact[Array, "s 2 N"]) -> tuple[Array, Array, Array]:
        """The time, the solution and the input at the middle point."""
        k = len(self.times) // 2
        return self.times[k], self.x[0] + Z[k - 1, 0], self.U[k]


class Increments(NamedTuple):
    """Z, which is zero unless `solved`, and the part of its error that its tail does not show."""

    Z: Inexact[Array, "s 2 N"]
    doubt: Float[Array, "2 N"]
    resolvents: radau.Resolvents
    solved: Bool[Array, ""]
    # How far the rounding inside a user's f can move the solution.
    noise: Float[Array, " N"] | float = 0.0


Collocate = Callable[[Step], Increments]


def first_state(
    problem: InitialValueProblem, times: Real[Array, " times"], outcome: Int[Array, ""]
) -> State:
    """The state at time 0. A problem that is known to fail gets no probe."""
    start = problem.start
    probe = np.cos(np.arange(len(start)) ** 2).astype(start.dtype)
    x = jnp.stack([start, jnp.where(outcome == Outcome.DONE, probe, 0)])
    samples = jnp.broadcast_to(start, (len(times), len(start)))
    return State(x, abs(lax.stop_gradient(x)), samples, jnp.zeros((), problem.edges.dtype))


def conclude(state: State, ledger: Ledger, arrived: Bool[Array, ""]) -> Run:
    """The run that has ended in this state, at T if it has `arrived`."""
    # Steps that could be no shorter were kept. Only now is it known whether that mattered.
    resolved = ledger.worst_tail <= epsilon(state.energy.dtype) ** (1 / 3) * state.peak[0].max()
    outcome = jnp.where(resolved, Outcome.DONE, Outcome.UNRESOLVED)
    # The step control takes maxima, and on a CPU that of a large batch may drop a NaN.
    outcome = jnp.where(jnp.isfinite(state.x[0]).all(), outcome, Outcome.NOT_FINITE)
    outcome = jnp.where(arrived, outcome, Outcome.STEP_LIMIT)
    outcome = jnp.where(ledger.outcome == Outcome.DONE, outcome, ledger.outcome)
    return Run(state.x[0], state.samples, state.energy, outcome, state.peak[0])


def take_step(
    collocate: Collocate,
    problem: InitialValueProblem,
    times: Real[Array, " times"],
    sensitivities: Sensitivity | None,
    span: Float[Array, "2"],
    state: State,
) -> tuple[State, Evidence, radau.Resolvents]:
    """The step over `span`, in a time in which the k-th piece between jumps is [k, k + 1]."""
    eps = epsilon(span.dtype)
    piece = jnp.floor(span[0])
    left, right = lax.dynamic_slice_in_dim(problem.edges, piece.astype(int), 2)
    # Only the ends of a piece move, or a derivative in T would move the jumps that are not listed.
    inner = lax.stop_gradient(left + (span - piece) * (right - left))
    t0, t1 = jnp.where(span == piece + 1, right, jnp.where(span == piece, left, inner))
    h = t1 - t0
    unit = jnp.where(h > 0, h, 1)

    nodes = input_nodes = _nodes(t0, h, left, right)
    if problem.passed is not None:
        last = problem.passed[piece.astype(int)]
        nodes, input_nodes = (_nodes(t0, h, left, right, jump) for jump in last)
    U = _inputs(problem, input_nodes, t0, h)
    Z, doubt, kept, solved, noise = collocate(Step(problem.system, nodes, U, state.x, h))
    energy = state.energy + h * (radau.tableau(U.dtype).a[-1] @ squared_norm(U[1:], axis=1))

    inside = (t0 <= times) & (times <= t1) & (h > 0)

    def sampled() -> Array:
        rise = radau.interpolate(Z[:, 0], jnp.where(inside, times - t0, 0) / unit)
        return jnp.where(inside[:, None], state.x[0] + rise, state.samples)

    samples = state.samples
    if len(times):
        samples = lax.cond(batch_max(inside.any()), sampled, lambda: state.samples)

    size = abs(state.x + Z).max(0)
    peak = jnp.maximum(state.peak, size)
    # For states that start from zero like a high power of t, which no step can resolve.
    floor = eps**2 * peak.max(1, keepdims=True)
    if not problem.is_constant:
        # What has decayed may grow back, so the probe is held to its present size.
        peak, floor = peak.at[1].set(size[1]), floor.at[1].set(0)
    rises, signals = jnp.pad(Z, ((1, 0), (0, 0), (0, 0))), U
    if sensitivities is not None:
        points = lax.stop_gradient((nodes, state.x[:1] + rises[:, 0]))
        signals = jnp.hstack([U, jax.vmap(sensitivities)(*points)])
    tail = radau.tail(rises) + doubt
    evidence = Evidence(
        share=h / problem.edges[-1],
        blur=eps * t1 / unit * (h > 0),
        solved=solved,
        state_tail=tail.at[0].set(jnp.maximum(tail[0] - 4 * noise, 0)),
        state_peak=peak,
        state_floor=floor,
        state_noise=(eps * size) @ kept.state_gain.T,
        input_gain=kept.input_gain,
        input_tail=radau.tail(signals),
        input_peak=abs(signals).max(0),
        input_range=abs(signals - signals[0]).max(0),
    )
    # The probe must not overflow where the solution does not.
    shrink = lax.stop_gradient(jnp.stack([jnp.ones_like(h), jnp.maximum(1, size[1].max())]))
    x, peak = (state.x + Z[-1]) / shrink[:, None], lax.stop_gradient(peak) / shrink[:, None]
    return State(x, peak, samples, energy), lax.stop_gradient(evidence), kept


def _nodes(
    t0: Array, h: Array, left: Array, right: Array, passed: Array | None = None
) -> Float[Array, " s+1"]:
    """The times of a step's points. They lie after the jump `passed`, even in an empty piece."""
    limits = jnp.finfo(h.dtype)
    wanted = t0 + h * radau.tableau(h.dtype).points
    # Stay inside the piece, whichever side a function takes at a jump.
    low, high = left * (1 + 4 * limits.eps) + limits.tiny, right * (1 - 4 * limits.eps)
    times = jnp.minimum(jnp.maximum(wanted, low), high)
    if passed is not None:
        times = jnp.maximum(times, passed * (1 + 4 * limits.eps))
    return lax.stop_gradient(times) + variation(wanted)


def _inputs(
    problem: InitialValueProblem, times: Float[Array, " s+1"], t0: Array, h: Array
) -> Inexact[Array, "s+1 m"]:
    """u at the points of a step, which `times` miss by rounding."""
    method, U = radau.tableau(problem.start.dtype), jax.vmap(problem.u)(times)
    # Where huge inputs cancel, the rounding of the times is the largest error. Take it back out.
    offsets = lax.stop_gradient(method.points - (times - t0) / jnp.where(h > 0, h, 1))
    return U + jnp.clip(offsets, -1e-3, 1e-3)[:, None] * (method.differentiate @ U)
