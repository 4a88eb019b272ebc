"""Diffrax's loop of adaptive steps, for a method that brings its own steps and its own verdicts.

This asks three things of Diffrax that its manual does not promise, and each has a test:

- Whatever record a solver returns as `y_error` reaches the controller, with NaN turned into inf.
- The term, which Diffrax requires, is never evaluated.
- `DirectAdjoint` passes derivatives of any order. Diffrax advises against it for its cost, but no
  other adjoint serves both modes, and a rule for derivatives cannot know which will be asked for.

Diffrax is slow to import, so this module should be imported only when it is used.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


class Verdict(NamedTuple):
    """Whether a step is kept, the ends of the next one, and whether to take it."""

    keep: Bool[Array, ""]
    start: Float[Array, ""]
    end: Float[Array, ""]
    go_on: Bool[Array, ""]


class Method(eqx.Module):
    """A way to step, and to judge a step."""

    @abc.abstractmethod
    def step(self, span: Float[Array, "2"], state: Any, cache: Any) -> tuple[Any, Any, Any]:
        """The new state, a report on the step, and a cache for the next if this one is kept."""

    @abc.abstractmethod
    def judge(self, span: Float[Array, "2"], report: Any, memory: Any) -> tuple[Verdict, Any]:
        """The verdict, and the new memory, which outlives a rejected step too."""


def adaptive_loop(
    method: Method,
    times: tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]],
    first: tuple[Any, Any, Any],
    most_steps: int,
    *,
    differentiable: bool,
) -> tuple[Any, Any, Bool[Array, ""]]:
    """The last state and memory, and whether the loop reached its end.

    `times` are the start, the end of the first step, and the end. `first` is a state of inexact
    arrays, a cache and a memory. The times of the steps have no derivatives.
    """
    (start, first_end, end), (state, cache, memory) = times, first
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(_no_rate),
        _Solver(method, cache),
        t0=start,
        t1=end,
        dt0=None,
        y0=_as_real(state),
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=_Controller(method, first_end, memory),
        adjoint=diffrax.DirectAdjoint() if differentiable else diffrax.ForwardMode(),
        max_steps=most_steps,
        throw=False,
    )
    last = _as_complex(jax.tree.map(lambda saved: saved[0], solution.ys))
    return last, solution.controller_state, solution.result == diffrax.RESULTS.successful


class _Parts(NamedTuple):
    """A complex array. Diffrax warns of those, for the sake of its own solvers."""

    real: Array
    imag: Array


def _as_real(tree: Any) -> Any:
    return jax.tree.map(lambda z: _Parts(z.real, z.imag) if jnp.iscomplexobj(z) else z, tree)


def _as_complex(tree: Any) -> Any:
    def is_split(node: Any) -> bool:
        return isinstance(node, _Parts)

    return jax.tree.map(lambda z: lax.complex(*z) if is_split(z) else z, tree, is_leaf=is_split)


def _no_rate(t: Any, y: Any, args: Any) -> Any:
    """Diffrax checks the shape of this. If it ever used the value, every result would show it."""
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), y)


class _Solver(diffrax.AbstractSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    method: Method
    cache: Any

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.cache

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        span = lax.stop_gradient(jnp.stack([t0, t1]))
        state, report, cache = _step(self.method, span, _as_complex(y0), solver_state)
        y1 = _as_real(state)
        return y1, report, {"y0": y0, "y1": y1}, cache, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        raise NotImplementedError("A method is known only by its steps.")


@jax.jit  # Diffrax traces a step several times
def _step(method: Method, span: Array, state: Any, cache: Any) -> tuple[Any, Any, Any]:
    return method.step(span, state, cache)


class _Controller(diffrax.AbstractStepSizeController):
    method: Method
    first_end: Float[Array, ""]
    memory: Any

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, *_: Any, **__: Any) -> tuple[Array, Any]:
        return self.first_end, self.memory

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> tuple[Bool[Array, ""], Array, Array, bool, Any, diffrax.RESULTS]:
        method, *facts = lax.stop_gradient(
            (self.method, jnp.stack([t0, t1]), y_error, controller_state)
        )
        (keep, start, end, go_on), memory = method.judge(*facts)
        results: Any = diffrax.RESULTS
        result = results.where(go_on, results.successful, results.nonfinite)
        return keep, start, end, False, memory, result
