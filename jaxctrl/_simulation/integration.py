"""Continuous-time simulation: Radau IIA collocation as a Diffrax solver.

Diffrax is slow to import, so this module is imported only when it is used.
"""

import warnings
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, Real

from jaxctrl._linalg.norms import squared_norm
from jaxctrl._simulation import newton, radau
from jaxctrl._simulation.problem import InitialValueProblem, Outcome, Run
from jaxctrl._simulation.sensitivity import Sensitivity
from jaxctrl._simulation.step_control import Evidence, Ledger, TailController
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.derivatives import variation
from jaxctrl._tracing.loops import batch_max


class _State(NamedTuple):
    # The solution, and a probe: the free response from a state that excites every mode. Steps
    # that resolve the probe cannot damp out a faint unstable or oscillating mode, and they suit
    # the derivatives too, even where the solution is zero.
    x: Inexact[Array, "2 N"]
    peak: Float[Array, "2 N"]
    samples: Inexact[Array, "times N"]
    energy: Float[Array, ""]


class _Arguments(NamedTuple):
    problem: InitialValueProblem
    times: Real[Array, " times"]
    sensitivities: Sensitivity | None


class _Radau(diffrax.AbstractSolver):
    """The solver's time is in pieces between jumps, so that no step crosses one."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    stages: int

    def error_order(self, terms: Any) -> int:
        return self.stages - 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> radau.Resolvents:
        shapes = jax.eval_shape(radau.resolvents, *args.problem.system._coefficients(t0), t0)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return blank._replace(h=-jnp.ones_like(t0))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, evidence, resolvents = _step(
            *args, lax.stop_gradient(jnp.stack([t0, t1])), y0, solver_state
        )
        return y1, evidence, {"y0": y0, "y1": y1}, resolvents, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        raise NotImplementedError("The solver reads the system from `args`.")


def integrate(
    problem: InitialValueProblem,
    times: Real[Array, " times"],
    first_step: Float[Array, ""],
    outcome: Int[Array, ""],
    sensitivities: Sensitivity | None,
    *,
    differentiable: bool,
) -> Run:
    """Integrate from 0 to T, unless `outcome` is already a failure.

    Steps are `first_step` of a piece, over a power of two. They also resolve `sensitivities`.
    """
    start, zero = problem.start, jnp.zeros_like(first_step)
    probe = np.cos(np.arange(len(start)) ** 2).astype(start.dtype)
    x = jnp.stack([start, jnp.where(outcome == Outcome.DONE, probe, 0)])
    state = _State(x, abs(lax.stop_gradient(x)), jnp.tile(start, (len(times), 1)), zero)
    extra = 0 if sensitivities is None else jax.eval_shape(sensitivities, zero, start).size
    signals = problem.system._inputs + extra
    ledger = Ledger.open(outcome, jnp.zeros(signals, zero.dtype))
    with warnings.catch_warnings():
        # It is about Diffrax's own solvers and controllers.
        warnings.filterwarnings("ignore", "Complex dtype support in Diffrax")
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: y),  # required, but `_Radau` does not call it
            _Radau(len(radau.tableau(start.dtype).a)),
            t0=zero,
            t1=zero + (len(problem.edges) - 1),
            dt0=None,
            y0=state,
            args=_Arguments(problem, times, sensitivities),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=TailController(ledger, first_step, problem.max_steps),
            adjoint=diffrax.DirectAdjoint() if differentiable else diffrax.ForwardMode(),
            # Room for the rest of a batch after one member has used up its steps.
            max_steps=2 * problem.max_steps,
            throw=False,
        )
    state, ledger = jax.tree.map(lambda saved: saved[0], solution.ys), solution.controller_state
    # Steps that could be no shorter were kept. Only now is it known whether that mattered.
    resolved = ledger.worst_tail <= epsilon(zero.dtype) ** (1 / 3) * state.peak[0].max()
    outcome = jnp.where(resolved, Outcome.DONE, Outcome.UNRESOLVED)
    outcome = jnp.where(solution.result == diffrax.RESULTS.successful, outcome, Outcome.STEP_LIMIT)
    outcome = jnp.where(ledger.outcome == Outcome.DONE, outcome, ledger.outcome)
    return Run(state.x[0], state.samples, state.energy, outcome)


@jax.jit  # Diffrax traces a step several times
def _step(
    problem: InitialValueProblem,
    times: Real[Array, " times"],
    sensitivities: Sensitivity | None,
    span: Float[Array, "2"],
    state: _State,
    kept: radau.Resolvents,
) -> tuple[_State, Evidence, radau.Resolvents]:
    eps = epsilon(span.dtype)
    piece = jnp.floor(span[0])
    left, right = lax.dynamic_slice_in_dim(problem.edges, piece.astype(int), 2)
    # Only the ends of a piece move, or a derivative in T would move the jumps that are not listed.
    inner = lax.stop_gradient(left + (span - piece) * (right - left))
    t0, t1 = jnp.where(span == piece + 1, right, jnp.where(span == piece, left, inner))
    h = t1 - t0
    unit = jnp.where(h > 0, h, 1)

    nodes, U = _inputs(problem, t0, h, left, right)
    step = newton.Step(problem.system, nodes, U, state.x, h)
    Z, doubt, kept, solved = _linear(step, kept) if problem.is_constant else newton.collocate(step)
    energy = state.energy + h * (radau.tableau(U.dtype).a[-1] @ squared_norm(U[1:], axis=1))

    inside = (t0 <= times) & (times <= t1) & (h > 0)

    def sampled() -> Array:
        rise = radau.interpolate(Z[:, 0], jnp.where(inside, times - t0, 0) / unit)
        return jnp.where(inside[:, None], state.x[0] + rise, state.samples)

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
    evidence = Evidence(
        share=h / problem.edges[-1],
        blur=eps * t1 / unit * (h > 0),
        solved=solved,
        state_tail=radau.tail(rises) + doubt,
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
    return _State(x, peak, samples, energy), lax.stop_gradient(evidence), kept


def _linear(step: newton.Step, kept: radau.Resolvents) -> newton.Increments:
    """A step with constant matrices, which reuses the resolvents while its length stays."""
    (A, B), h = step.system._coefficients(step.times[0]), step.h
    stale = batch_max(~(abs(h - kept.h) <= epsilon(h.dtype) ** 0.4 * h))
    kept = lax.cond(stale, lambda: radau.resolvents(A, B, h), lambda: kept)
    forcing = step.U[1:] @ B.T
    forcing = jnp.stack([forcing, jnp.zeros_like(forcing)], axis=1)
    Z, correction = radau.collocate(A, step.x, forcing, h, kept.inverses)
    return newton.Increments(Z, abs(correction).max(0), kept, jnp.array(True))


def _inputs(
    problem: InitialValueProblem, t0: Array, h: Array, left: Array, right: Array
) -> tuple[Float[Array, " s+1"], Inexact[Array, "s+1 m"]]:
    """The times of a step's points, and u at them."""
    method, limits = radau.tableau(problem.start.dtype), jnp.finfo(h.dtype)
    wanted = t0 + h * method.points
    # Stay inside the piece, whichever side u takes at a jump.
    low, high = left * (1 + 4 * limits.eps) + limits.tiny, right * (1 - 4 * limits.eps)
    times = lax.stop_gradient(jnp.minimum(jnp.maximum(wanted, low), high))
    nodes = times + variation(wanted)
    U = jax.vmap(problem.u)(nodes)
    # Where huge inputs cancel, the rounding of the times is the largest error. Take it back out.
    offsets = lax.stop_gradient(method.points - (times - t0) / jnp.where(h > 0, h, 1))
    return nodes, U + jnp.clip(offsets, -1e-3, 1e-3)[:, None] * (method.differentiate @ U)
