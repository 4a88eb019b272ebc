"""The motion of a system under a given input."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, Real

from jaxctrl._simulation.problem import CAUSES, InitialValueProblem, Outcome, Run
from jaxctrl._simulation.running import (
    MAX_STEPS,
    explicit_first,
    pose,
    read_max_steps,
    require_done,
    run,
)
from jaxctrl._simulation.signals import read_signal
from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.options import read_derivative
from jaxctrl._systems.states import numbers_of, read_start
from jaxctrl._systems.summaries import batch_summary, horizon_text, is_printable, summary
from jaxctrl._systems.times import clip_sample_time, read_horizon, read_jumps, read_sample_times
from jaxctrl._tracing.arrays import cast, common_dtype, is_traced, real_dtype
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.sampling import chunk_length, sample_in_chunks

# Outside a trace, times are padded to a power of two and to at least this many, so that
# `simulate` and most calls of `x` share one compiled program.
_FEWEST_SAMPLES = 1024


class Trajectory(eqx.Module):
    """The motion of a system from a first state under an input.

    `simulate` makes trajectories. A trajectory is a pytree, and `x(t)` and `u(t)` can be
    differentiated. In a batch from `vmap`, the batch axes come first in everything.

    Attributes:
        system: The system that moves.

    Example:
        >>> import jaxctrl as jc
        >>> fall = jc.simulate(jc.SecondOrderSystem(0, 1), 20, 2, lambda t: -10)
        >>> print(fall.x([0, 1]).round(9).ravel(), fall.x(2, derivative=1).round(9))
        [20. 15.] [-20.]
    """

    system: System
    _problem: InitialValueProblem
    _final: Inexact[Array, " N"]
    _outcome: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the simulation reached T. If not, `x` is NaN at all times."""
        return self._outcome == Outcome.DONE

    @property
    def T(self) -> Float[Array, ""]:
        """The horizon. In discrete time it is the number of steps, as an integer."""
        T = self._problem.edges[..., -1]
        return T.astype(np.int32) if self.system.discrete else T

    # Properties, because `jax.jit` cannot hash a method that is bound to arrays.
    @property
    def u(self) -> Callable[[Any], Inexact[Array, "*times m"]]:
        """`u(t)`: the input at a time, or at a 1-D array of times along the first axis.

        Times lie in [0, T]. Others raise `ValueError`, or give NaN when they are traced. In
        discrete time they are whole steps, and the input at step T, which acts on nothing, is
        zero.
        """
        return jax.tree_util.Partial(_input, self)

    @property
    def x(self) -> Callable[..., Inexact[Array, "*times n"]]:
        """`x(t, derivative=0)`: the state, or above order one the position, at times as for `u`.

        In continuous time, `derivative` may be anything up to the order of the system. Each call
        runs the simulation again, so ask for all the times at once.
        """
        return jax.tree_util.Partial(_position, self)

    def _sample(self, t: Any, derivative: int | None) -> Array:
        T = self._problem.edges[..., -1]
        times = read_sample_times(self.system, t, T)
        sample = functools.partial(_sample, derivative=derivative)
        for _ in range(T.ndim):
            sample = jax.vmap(sample, (0, None))
        length = chunk_length(times, self._final.shape[-1], T.size)
        if derivative is not None:
            # Each chunk would run the simulation again.
            length = _padded_length(times.size, length if T.ndim else _FEWEST_SAMPLES)
        return sample_in_chunks(sample, self, times, length)

    def __repr__(self) -> str:
        if not is_printable(self, self._outcome):
            return "Trajectory(...)"
        if self._outcome.ndim:
            return batch_summary("trajectories", self.ok)
        verdict = "ok" if self.ok else f"failed: {CAUSES[Outcome(int(self._outcome))]}"
        final = np.asarray(self._final)[: self.system._size]
        return summary(
            f"Trajectory: {verdict}",
            system=self.system,
            horizon=horizon_text(self.system, self.T),
            **{"x(T)": np.array2string(final, precision=6, threshold=6, max_line_width=200)},
        )


def _input(trajectory: Trajectory, t: Any) -> Array:
    return trajectory._sample(t, None)


def _position(trajectory: Trajectory, t: Any, derivative: int = 0) -> Array:
    return trajectory._sample(t, read_derivative(trajectory.system, derivative))


def simulate(
    system: Any,
    x0: Any,
    T: Any,
    u: Any = None,
    *,
    jumps: Any = None,
    max_steps: int = MAX_STEPS,
    throw: bool = True,
) -> Trajectory:
    """Follow a system from x0 over [0, T] under the input u.

    Continuous time is integrated by adaptive Radau IIA collocation, of order 23 (15 in single
    precision). A plain call solves the steps explicitly, which compiles quickly, and turns to an
    implicit solver if the system is stiff. Discrete time is stepped.

    Args:
        system: Any system, or an object that `as_system` takes.
        x0: The first state. Above order one it is the position, or rows of position, velocity
            and so on. Rows left out are zero.
        T: The horizon, or in discrete time the number of steps.
        u: A function of one time t, written with `jax.numpy`, that returns a number for each
            input; for example `plan.u`. None is no input. In discrete time t is an integer, and
            u may also be an array of shape (T, m).
        jumps: Times at which u or one of its derivatives jumps. The system's own `jumps` are
            added to them. Jumps that are not named are found at a cost of some hundred steps
            each, but a pulse shorter than T/1000 can be missed. A derivative with respect to the
            time of a jump needs it named.
        max_steps: The most steps that accuracy may ask for in continuous time. It costs no
            memory. One period of the fastest lasting oscillation takes three to six steps.
        throw: Whether a simulation that fails raises. Otherwise `ok` is false and `x` is NaN.

    Returns:
        A `Trajectory`. For a smooth input, each state is accurate to about 1e-9 of the largest
        value it has had (1e-4 in single precision), and at T usually to rounding. A step costs
        O(n²). In the implicit solver a change of step length costs O(n³), as does each step of a
        time-varying or nonlinear system. Memory does not grow with the number of steps.

    Raises:
        ValueError: If an argument has the wrong shape or is not finite, or u cannot be traced.
        RuntimeError: If the state overflows or blows up, u, A(t), B(t) or f is not finite, or the
            steps run out.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.simulate(jc.LinearSystem([[-1, 0], [0, -1]]), [1, 1], 1))
        Trajectory: ok
          system     LinearSystem: 2 state(s), 0 input(s), continuous time, float64
          horizon    1
          x(T)       [0.367879 0.367879]
    """
    system = as_system(system)
    start = read_start(system, x0)
    system = system._astype(common_dtype(numbers_of(system), start))
    T = read_horizon(system, T)
    signal, inputs = read_signal(system, u, T)
    system = system._astype(common_dtype(numbers_of(system), inputs._replace(precision=None)))
    jumps = _read_jumps(system, jumps)
    start, max_steps = cast(start, system._dtype), read_max_steps(max_steps)
    problem = _pose(system, start, signal, T, jumps, max_steps, is_users_input=u is not None)
    final, _, outcome = _states(problem, np.zeros(0, T.dtype))
    trajectory = Trajectory(system, problem, final, outcome)
    return require_done(trajectory, outcome, "The simulation") if throw else trajectory


def _read_jumps(system: System, jumps: Any) -> Real[Array, " jumps"]:
    if system.discrete and jumps is not None:
        raise ValueError("jumps has no meaning in discrete time; leave it out.")
    dtype = real_dtype(system._dtype)
    times = read_jumps(jumps, dtype)
    return jax.device_put(np.zeros(0, dtype)) if times is None else times


_pose = compiled("max_steps", "is_users_input")(pose)


def _padded_length(count: int, least: int) -> int:
    return max(least, 1 << (count - 1).bit_length())


def _states(problem: InitialValueProblem, times: Any) -> tuple[Array, Array, Array]:
    """The final state, the states at a vector of times with some rows more, and the outcome."""
    if not is_traced((problem, times)):
        size = _padded_length(len(times), _FEWEST_SAMPLES)
        times = jax.device_put(np.pad(times, (0, size - len(times))))
    result, outcome = _run(problem.system, problem.edges, problem=problem, times=times)
    return result.final, result.samples, outcome


@explicit_first()
def _run(
    _system: System,
    _edges: Array,
    problem: InitialValueProblem,
    times: Real[Array, " times"],
    is_explicit: bool,
) -> tuple[Run, Int[Array, ""]]:
    result = run(problem, times, is_explicit)
    return result, result.outcome


def _sample(trajectory: Trajectory, t: Real[Array, "*times"], derivative: int | None) -> Array:
    """The input if `derivative` is None, and otherwise that derivative of the position."""
    times, valid = _clip(trajectory, t)
    states = None if derivative is None else _states(trajectory._problem, times)[1]
    return _assemble(trajectory, times, valid, states, derivative)


@compiled()
def _clip(trajectory: Trajectory, t: Real[Array, "*times"]) -> tuple[Array, Array]:
    times, valid = clip_sample_time(trajectory.system, t, trajectory._problem.edges[-1])
    return times.reshape(-1), valid


@compiled("derivative")
def _assemble(
    trajectory: Trajectory, times: Array, valid: Array, states: Any, derivative: int | None
) -> Array:
    system, problem = trajectory.system, trajectory._problem
    if derivative is None:
        # Step T is not passed to u, which need not be defined there.
        acts = (times < problem.edges[-1]) | (not system.discrete)
        values = jnp.where(acts[:, None], jax.vmap(problem.u)(jnp.where(acts, times, 0)), 0)
    elif derivative < system.order:
        values = jnp.split(states[: len(times)], system.order, axis=1)[derivative]
    else:
        values = jax.vmap(problem.rate)(times, states[: len(times)])[:, -system._size :]
    return jnp.where(valid[..., None], values.reshape(*valid.shape, values.shape[1]), jnp.nan)
