"""Run an initial value problem of either kind of time, and differentiate the run."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, Real

from jaxctrl._simulation import explicit
from jaxctrl._simulation.pieces import cut, varies
from jaxctrl._simulation.problem import CAUSES, InitialValueProblem, Outcome, Run, finite_part
from jaxctrl._simulation.sensitivity import Sensitivity, sensitivity
from jaxctrl._simulation.signals import Signal
from jaxctrl._simulation.stepping import iterate
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.times import is_valid_horizon
from jaxctrl._tracing.arrays import is_traced, is_whole
from jaxctrl._tracing.compilation import compiled, full_precision
from jaxctrl._tracing.loops import guarded, select, zeros_unless
from jaxctrl._tracing.low_optimisation import lightly_compiled

Result = TypeVar("Result")
Runner = Callable[..., tuple[Any, Int[Array, ""]]]

MAX_STEPS = 2**15


def read_max_steps(max_steps: Any) -> int:
    if not is_whole(max_steps) or max_steps < 1:
        raise ValueError(f"max_steps must be a positive Python integer, but is {max_steps!r}.")
    return int(max_steps)


def pose(
    system: System,
    start: Inexact[Array, "order n"],
    signal: Signal,
    T: Real[Array, ""],
    jumps: Real[Array, " jumps"],
    max_steps: int,
    *,
    is_users_input: bool = False,
) -> InitialValueProblem:
    """The first-order problem, which stops at `jumps` and at those of the system.

    A horizon that is not valid becomes NaN. Only a user's input is searched for pulses.
    """
    form = system.first_order() if isinstance(system, TimeInvariantSystem) else system
    T = jnp.where(is_valid_horizon(system, T) & jnp.isfinite(T), T, jnp.nan)
    x0 = start.reshape(-1)

    def drivers(t: Array) -> Any:
        return form._rate(t, x0, signal(t) if is_users_input else jnp.zeros(form._inputs, x0.dtype))

    may_pulse = not system.discrete and varies(drivers, T.dtype)
    return InitialValueProblem(form, x0, signal, *cut(system, T, jumps), max_steps, may_pulse)


def explicit_first(*static: str) -> Callable[[Runner], Runner]:
    """Compile `function(system, ends, ..., is_explicit)`, and choose its solver at each call.

    `ends` is T, or the edges up to T. The function returns a result and an outcome. A plain call
    tries the explicit solver, and compiles the implicit one only if that fails. A trace cannot know
    whether it would, and so takes the implicit solver alone. All other arguments go by keyword: the
    size of the system, and not of these, says whether the code is worth optimising.
    """

    def decorate(function: Runner) -> Runner:
        quick = lightly_compiled("is_explicit", *static)(function)
        general = compiled("is_explicit", *static)(function)

        @functools.wraps(function)
        def call(system: System, ends: Array, **rest: Any) -> Any:
            is_plain = _is_plain((system, ends, rest))
            if is_plain and explicit.is_worth_trying(system, float(np.asarray(ends).max())):
                result, outcome = quick(system, ends, **rest, is_explicit=True)
                if int(outcome) == Outcome.DONE:
                    return result, outcome
            return general(system, ends, **rest, is_explicit=False)

        return call

    return decorate


def run(problem: InitialValueProblem, times: Real[Array, " times"], is_explicit: bool) -> Run:
    """The states at `times` and T, which are NaN if the implicit solver fails."""
    value = _evaluate(problem, times, jnp.ones((), times.dtype), is_explicit)
    return _differentiable(value, problem, times)


def run_twice(
    problem: InitialValueProblem, is_explicit: bool, times: Real[Array, " times"] | None = None
) -> tuple[Run, Run]:
    """Two runs that take different steps and round differently. The second has no derivative."""
    times = jnp.zeros(0, problem.edges.dtype) if times is None else times
    variants = jnp.array([1, 0.7], times.dtype)
    both = lax.map(lambda variant: _evaluate(problem, times, variant, is_explicit), variants)
    first, second = (Run(*parts) for parts in zip(*both, strict=True))
    return _differentiable(first, problem, times), second


def require_done(
    result: Result, outcome: Int[Array, ""], action: str, error: type[Exception] = RuntimeError
) -> Result:
    """Raise for a run that failed: now if that is known, or else when the result is computed."""
    messages = {failure: f"{action} failed: {cause}." for failure, cause in CAUSES.items()}
    if is_traced(outcome):
        return guarded(result, outcome, list(messages.values()))
    if (failure := Outcome(int(outcome))) != Outcome.DONE:
        raise error(messages[failure])
    return result


def _is_plain(arguments: Any) -> bool:
    # Inside `jit`, even a new constant is traced.
    return not is_traced((arguments, jax.device_put(np.False_)))


def _evaluate(
    problem: InitialValueProblem, times: Array, variant: Float[Array, ""], is_explicit: bool
) -> Run:
    # A formula may rightly hold inf, so a system that varies is checked as it runs.
    matrices = problem.system._coefficients(problem.edges[0]) if problem.is_constant else ()
    data = (*matrices, problem.start, problem.edges)
    valid = jnp.stack([jnp.isfinite(array).all() for array in data]).all()
    outcome = jnp.where(valid, Outcome.DONE, Outcome.INVALID)
    return _solve(*lax.stop_gradient((problem, times)), variant, outcome, is_explicit=is_explicit)


def _solve(
    problem: InitialValueProblem,
    times: Array,
    variant: Array,
    outcome: Array,
    sensitivities: Sensitivity | None = None,
    *,
    is_explicit: bool = False,
    differentiable: bool = False,
) -> Run:
    # A problem that is known to fail stays at rest, so that no NaN reaches the gradients of its
    # batch. A and the times must not depend on `sound`, or a batch could no longer share them.
    sound = outcome == Outcome.DONE
    data = finite_part(problem.edges), zeros_unless(sound, problem.start)
    problem = eqx.tree_at(lambda p: (p.edges, p.start), problem, data)
    if problem.is_constant:
        A, B = problem.system._coefficients(problem.edges[0])
        data = finite_part(A), zeros_unless(sound, B)
        problem = eqx.tree_at(lambda p: (p.system.A, p.system.B), problem, data)
    if problem.system.discrete:
        result = iterate(problem, times, variant, differentiable=differentiable)
    elif is_explicit:
        result = explicit.integrate(problem, times, variant, outcome)
    else:
        from jaxctrl._simulation.implicit import integrate

        result = integrate(
            problem, times, variant, outcome, sensitivities, differentiable=differentiable
        )
    outcome = jnp.where(sound, result.outcome, outcome)
    if is_explicit:
        # A failure is not kept, and NaN would stop a user who has asked JAX to look for it.
        return result._replace(outcome=outcome)
    values = result[:3]
    lost = jax.tree.map(lambda value: jnp.full_like(value, jnp.nan), values)
    return Run(*select(outcome == Outcome.DONE, values, lost), outcome, result.peak)


# A loop that reverse mode can pass through is slow, so it runs only under differentiation.
@eqx.filter_custom_jvp
def _differentiable(value: Run, problem: InitialValueProblem, times: Array) -> Run:
    return value


@_differentiable.def_jvp
@full_precision
def _differentiable_rule(primals: Any, tangents: Any) -> tuple[Run, Run]:
    value, problem, times = primals
    one = jnp.ones((), times.dtype)
    sensitivities = sensitivity(problem, tangents[1])

    def smooth(problem: InitialValueProblem, times: Array) -> tuple[Array, ...]:
        again = _solve(problem, times, one, value.outcome, sensitivities, differentiable=True)
        # If only this run fails, the derivative must be NaN rather than zero.
        mark = jnp.where(again.outcome == value.outcome, one, jnp.nan)
        return tuple(mark * part for part in again[:3])

    _, tangent = eqx.filter_jvp(smooth, (problem, times), tuple(tangents[1:]))
    return _differentiable(*primals), Run._make([*tangent, None, None])
