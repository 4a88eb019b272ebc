"""The solver for any plant, stiff or not: Radau IIA collocation by Newton's method, in Diffrax.

Diffrax is slow to import, so this module is imported only when it is used.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Real

from jaxctrl._simulation import newton, radau
from jaxctrl._simulation.problem import InitialValueProblem, Outcome, Run
from jaxctrl._simulation.sensitivity import Sensitivity
from jaxctrl._simulation.step import State, conclude, first_state, take_step
from jaxctrl._simulation.step_control import Evidence, Ledger, adapt, forced_steps, longest_step
from jaxctrl._tracing.adaptive_loop import Method, Verdict, adaptive_loop
from jaxctrl._tracing.loops import batch_max, zeros_like


class _Radau(Method):
    """Its time is in pieces between jumps, so that no step crosses one."""

    problem: InitialValueProblem
    times: Real[Array, " times"]
    sensitivities: Sensitivity | None
    variant: Float[Array, ""]

    def step(
        self, span: Float[Array, "2"], state: State, cache: radau.Resolvents
    ) -> tuple[State, Evidence, radau.Resolvents]:
        constant = functools.partial(newton.collocate_constant, kept=cache)
        collocate = constant if self.problem.is_constant else newton.collocate
        return take_step(collocate, self.problem, self.times, self.sensitivities, span, state)

    def judge(
        self, span: Float[Array, "2"], report: Evidence, memory: Ledger
    ) -> tuple[Verdict, Ledger]:
        keep, start, end, ledger = adapt(self.problem, report, memory, span, self.variant)
        return Verdict(keep, start, end, batch_max(ledger.outcome == Outcome.DONE)), ledger


def integrate(
    problem: InitialValueProblem,
    times: Real[Array, " times"],
    variant: Float[Array, ""],
    outcome: Int[Array, ""],
    sensitivities: Sensitivity | None,
    *,
    differentiable: bool,
) -> Run:
    """Integrate from 0 to T, unless `outcome` is already a failure.

    `variant` scales the lengths that steps can have. They also resolve `sensitivities`.
    """
    zero = jnp.zeros_like(variant)
    extra = 0 if sensitivities is None else jax.eval_shape(sensitivities, zero, problem.start).size
    ledger = Ledger.open(outcome, jnp.zeros(problem.system._inputs + extra, zero.dtype))
    N, m = len(problem.start), problem.system._inputs
    matrices = (jax.ShapeDtypeStruct((N, width), problem.start.dtype) for width in (N, m))
    shapes = jax.eval_shape(radau.resolvents, *matrices, zero)
    state, ledger, arrived = adaptive_loop(
        _Radau(problem, times, sensitivities, variant),
        (zero, longest_step(problem, zero, variant), zero + (len(problem.edges) - 1)),
        (first_state(problem, times, outcome), zeros_like(shapes)._replace(h=zero - 1), ledger),
        # Room for the rest of a batch after one member has used up its steps.
        problem.max_steps + max(problem.max_steps, forced_steps(problem)),
        differentiable=differentiable,
    )
    return conclude(state, ledger, arrived)
