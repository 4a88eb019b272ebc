"""The solver for any plant, stiff or not: Radau IIA collocation by Newton's method, in Diffrax.

Diffrax is slow to import, so this module is imported only when it is used.
"""

import functools
import warnings
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Real

from jaxctrl._simulation import newton, radau
from jaxctrl._simulation.problem import InitialValueProblem, Outcome, Run
from jaxctrl._simulation.sensitivity import Sensitivity
from jaxctrl._simulation.step import State, conclude, first_state, take_step
from jaxctrl._simulation.step_control import Evidence, Ledger, adapt
from jaxctrl._tracing.loops import batch_max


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


class _TailController(diffrax.AbstractStepSizeController):
    """`adapt`, as Diffrax calls it."""

    ledger: Ledger
    first_step: Float[Array, ""]
    max_steps: int = eqx.field(static=True)

    def wrap(self, direction: Any) -> "_TailController":
        return self

    def init(self, terms: Any, t0: Any, *_: Any, **__: Any) -> tuple[Array, Ledger]:
        return t0 + self.first_step, self.ledger

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Ledger,
    ) -> tuple[Bool[Array, ""], Array, Array, bool, Ledger, diffrax.RESULTS]:
        step, ledger, t0, t1 = lax.stop_gradient((y_error, controller_state, t0, t1))
        keep, start, end, ledger = adapt(
            step, ledger, t0, t1, self.first_step, error_order, self.max_steps
        )
        results: Any = diffrax.RESULTS
        running = batch_max(ledger.outcome == Outcome.DONE)
        result = results.where(running, results.successful, results.nonfinite)
        return keep, start, end, False, ledger, result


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
            y0=first_state(problem, times, outcome),
            args=_Arguments(problem, times, sensitivities),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=_TailController(ledger, first_step, problem.max_steps),
            adjoint=diffrax.DirectAdjoint() if differentiable else diffrax.ForwardMode(),
            # Room for the rest of a batch after one member has used up its steps.
            max_steps=2 * problem.max_steps,
            throw=False,
        )
    state, ledger = jax.tree.map(lambda saved: saved[0], solution.ys), solution.controller_state
    return conclude(state, ledger, solution.result == diffrax.RESULTS.successful)


@jax.jit  # Diffrax traces a step several times
def _step(
    problem: InitialValueProblem,
    times: Real[Array, " times"],
    sensitivities: Sensitivity | None,
    span: Float[Array, "2"],
    state: State,
    kept: radau.Resolvents,
) -> tuple[State, Evidence, radau.Resolvents]:
    constant = functools.partial(newton.collocate_constant, kept=kept)
    collocate = constant if problem.is_constant else newton.collocate
    return take_step(collocate, problem, times, sensitivities, span, state)
