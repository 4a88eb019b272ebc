"""The result of steering."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._plans.causes import Failed, diagnose
from jaxctrl._plans.status import Entry, Status, fail_at_run_time, failure
from jaxctrl._systems.base import System
from jaxctrl._systems.options import read_derivative
from jaxctrl._systems.specification import Constraints, Specification
from jaxctrl._systems.states import Task
from jaxctrl._systems.summaries import (
    batch_summary,
    energy_text,
    horizon_text,
    is_printable,
    summary,
)
from jaxctrl._systems.times import clip_sample_time, read_sample_times
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.compilation import compiled, without_debugging
from jaxctrl._tracing.sampling import chunk_length, sample_in_chunks


class Path(eqx.Module):
    """A motion, in whatever form the method that found it keeps it."""

    system: System
    task: Task
    T: Float[Array, ""]

    @abc.abstractmethod
    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        """The input at one time in [0, T]."""

    @abc.abstractmethod
    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        """The first-order state at one time in [0, T]."""

    @abc.abstractmethod
    def input_energy(self) -> Float[Array, " m"]:
        """The energy of each input."""

    def cost(self) -> Float[Array, ""] | None:
        """What the motion minimises, if it `has_cost`."""
        return None

    def has_cost(self) -> bool:
        """Whether it minimises something other than its energy."""
        return False

    def condition(self, known: Float[Array, ""]) -> Float[Array, ""]:
        """The Gramian's condition number. A method may put off computing it until it is read."""
        return known

    def prepared(self) -> "Path":
        """The same motion, in the form that is cheapest to sample many times."""
        return self

    def junction_times(self) -> Float[Array, " junctions"]:
        """Times that an integrator should not step across, since the input's slope may jump."""
        return jnp.zeros(0, self.T.dtype)

    def units(self) -> tuple[Float[Array, " N"] | None, "Path"]:
        """The `scale` of the states, if one was given, and the same motion in those units."""
        return None, self


class Plan(eqx.Module):
    """An input that steers a system, the motion that it causes, and how well it lands.

    `steer` makes plans. A plan is a pytree, and `energy`, `input_energy`, `cost`, `u(t)` and
    `x(t)` can be differentiated. In a batch of plans from `vmap`, the batch axes come first in
    everything.

    Attributes:
        energy: ∫‖u‖²dt, or Σ‖u‖² in discrete time. It is `inf` unless the plan is `ok`.
        miss: The distance from the target over max(‖x0‖, ‖x1‖), with rounding included. With
            `scale`, it and the states are divided by that first. It is 0 for a free end.
        tol: The largest miss, and the largest `violation`, that is `ok`.
        iterations: How many iterations the method took. Linear systems need none.
        status: How steering ended, as an integer that compares with `Status`.

    Example:
        >>> import jaxctrl as jc
        >>> plan = jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1)
        >>> print(plan.u([0, 0.25, 1]).round(12).ravel(), plan.x(0.5, derivative=1).round(12))
        [ 6.  3. -6.] [1.5]
    """

    energy: Float[Array, ""]
    miss: Float[Array, ""]
    tol: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    # Padded with -1, since NaN in a result would stop a user who has asked JAX to look for it.
    _step_sizes: Float[Array, " iterations"]
    _condition: Float[Array, ""]
    _path: Path
    _entry: Entry
    _specification: Specification | None = eqx.field(default=None, kw_only=True)
    _violation: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    # Which of the constraints' `names` is broken most, if there is a choice.
    _broken: Int[Array, ""] | None = eqx.field(default=None, kw_only=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `miss` and `violation` are at most `tol`, and each entry of the target is met."""
        return self.status == Status.OK

    @property
    def violation(self) -> Float[Array, ""]:
        """The most by which a constraint is broken, over the size of what it constrains.

        Times between the nodes of the mesh count too. Without constraints it is zero.
        """
        if self._violation is None:
            return jax.device_put(np.zeros(self.miss.shape, self.miss.dtype))
        return self._violation

    @property
    @without_debugging
    def step_sizes(self) -> Float[Array, " iterations"]:
        """For a semilinear system, how far each of the first 64 iterations moved the position.

        NaN follows the last one. Where the paper's iteration stalls, the later ones are Newton's.
        It is empty for a linear system.
        """
        return jnp.where(self._step_sizes < 0, jnp.nan, self._step_sizes)

    @property
    def condition(self) -> Float[Array, ""]:
        """The condition number of the Gramian of what is aimed at."""
        return _condition(self)

    @property
    def system(self) -> System:
        """The system that is steered."""
        return self._path.system

    @property
    def T(self) -> Float[Array, ""]:
        """The horizon, as given or as found for a `FreeTime`. In discrete time it counts steps."""
        return self._path.T.astype(np.int32) if self.system.discrete else self._path.T

    @property
    def x0(self) -> Inexact[Array, "*order n"]:
        """The first state. Above order one it has a row for the position and each derivative."""
        return _without_lone_row(self._task.start)

    @property
    def x1(self) -> Inexact[Array, "*rows p"] | None:
        """The target, or None for a free end. It has rows if derivatives are prescribed too."""
        return None if self._task.is_free else _without_lone_row(self._task.target)

    @property
    def output(self) -> Inexact[Array, "p n"] | Callable[[Any], Array] | None:
        """The matrix C or the function of x that the target is the value of, or None."""
        return self._task.output

    @property
    def scale(self) -> Float[Array, "*order n"] | None:
        """The typical size of each state that `steer` was given, in the form of `x0`, or None."""
        scale = self._path.units()[0]
        return None if scale is None else _without_lone_row(scale.reshape(self._task.start.shape))

    @property
    def input_energy(self) -> Float[Array, " m"]:
        """Each input's share of `energy`, never negative. All are `inf` unless the plan is `ok`."""
        return _input_energy(self._prepared())

    @property
    def cost(self) -> Float[Array, ""]:
        """The value of the `cost` given to `steer`, or else `energy`. It is `inf` unless `ok`."""
        return _cost(self._prepared()) if self._has_cost else self.energy

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        """The times at which u or its slope may jump, in order. It is empty if u is smooth.

        Pass them to `simulate` as `jumps=`, or stop another integrator at each. They lie inside
        (0, T), except that under a trace or in a batch, where their number is fixed, some may
        repeat or lie at an end.
        """
        times, T = _jumps(self._path), self._path.T
        if is_traced((times, T)) or T.ndim:
            return times
        times = np.unique(times)
        return jax.device_put(times[(times > 0) & (times < np.asarray(T))])

    @property
    def root_locus(self) -> Any:
        """How Tie's algorithm found a bilinear plan. It is None for any other plan.

        Its fields are `q`, `K`, `least_K`, `shift`, `mu`, `zeros`, `poles` and `controls`.
        """
        return None

    # Properties, because `jax.jit` cannot hash a method that is bound to arrays.
    @property
    def u(self) -> Callable[[Any], Inexact[Array, "*times m"]]:
        """`u(t)`: the input at a time, or at a 1-D array of times along the first axis.

        Times lie in [0, T]. Others raise `ValueError`, or give NaN when they are traced. In
        discrete time they are whole steps, and the input at step T, which acts on nothing, is
        zero. For a time-invariant linear system, each time costs O(n² log(‖A‖T)).
        """
        return jax.tree_util.Partial(_input, self._prepared())

    @property
    def x(self) -> Callable[..., Inexact[Array, "*times n"]]:
        """`x(t, derivative=0)`: the state, or above order one the position, at times as for `u`.

        In continuous time, `derivative` may be anything up to the order of the system.
        """
        return jax.tree_util.Partial(_position, self._prepared())

    @property
    def _task(self) -> Task:
        return self._path.task

    @property
    def _constraints(self) -> Constraints | None:
        return None if self._specification is None else self._specification.constraints

    @property
    def _has_cost(self) -> bool:
        return self._path.has_cost()

    def _prepared(self) -> "Plan":
        path = self._path.prepared()
        return self if path is self._path else dataclasses.replace(self, _path=path)

    def _cause(self, status: Status) -> str:
        path = self._path
        problem = path.system, path.task, path.T, self.tol, path.units()[0] is not None
        broken = self._constraints, self._violation, self._broken

        def motion(times: np.ndarray) -> tuple[Array, Array]:
            plan = lax.stop_gradient(self)
            return plan.x(times), plan.u(times)

        return diagnose(status, Failed(*problem, self.miss, self._entry, *broken), motion)

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return "Plan(...)"
        if self.status.ndim:
            return batch_summary("plans", self.ok)
        status = Status(int(self.status))
        verdict = "ok" if status == Status.OK else f"failed: {self._cause(status)}"
        has_target, tolerance = not self._task.is_free, f"(tolerance {self.tol:.1e})"
        is_timed = self._specification is None or self._specification.free_time is None
        lines = {
            "system": self.system,
            "horizon": horizon_text(self.system, self.T) + ("" if is_timed else " (free)"),
            "energy": energy_text(self.energy),
            "cost": self._has_cost and energy_text(self.cost),
            "end": not has_target and "free",
            "miss": has_target and f"{self.miss:.1e} {tolerance}",
            "violation": self._constraints is not None and f"{self.violation:.1e} {tolerance}",
            "condition": has_target and f"{self.condition:.1e}",
            "iterations": int(self.iterations),
        }
        return summary(f"Plan: {verdict}", **{name: line for name, line in lines.items() if line})


def require_one_plan(plan: Any, verb: str) -> None:
    """Refuse whatever is not a plan, and a batch of them."""
    if not isinstance(plan, Plan):
        raise ValueError(f"{verb} takes a plan from steer, but got a {type(plan).__name__}.")
    if plan.status.ndim:
        raise ValueError(f"This is a batch of plans; pass it to jax.vmap(jaxctrl.{verb}).")


def require_landing(plan: Plan) -> Plan:
    """Raise for a plan that failed: now if that is known, or else when it is used."""
    dtype = plan.system._dtype
    status = lax.stop_gradient(plan.status)
    if is_traced(status):
        # Every use of a plan goes through one of these. Guarding the rest too would copy it for
        # each member of a batch.
        def figures(plan: Plan) -> tuple[Array, ...]:
            return plan.energy, plan.miss, plan.status

        return eqx.tree_at(figures, plan, fail_at_run_time(figures(plan), plan.status, dtype))
    if (status := Status(int(status))) != Status.OK:
        raise failure(status, plan.miss, plan.tol, dtype, plan, plan._cause(status))
    return plan


def _input(plan: Plan, t: Any) -> Array:
    return _sample(plan, read_sample_times(plan.system, t, plan._path.T), None)


def _position(plan: Plan, t: Any, derivative: int = 0) -> Array:
    times = read_sample_times(plan.system, t, plan._path.T)
    return _sample(plan, times, read_derivative(plan.system, derivative))


def _sample(plan: Plan, t: Float[Array, "*times"], derivative: int | None) -> Array:
    """The input if `derivative` is None, and otherwise that derivative of the position."""
    length = chunk_length(t, plan.system.order * plan.system._size, plan.status.size)
    return sample_in_chunks(lambda plan, t: _evaluate(plan, t, derivative), plan, t, length)


@compiled("derivative")
def _evaluate(plan: Plan, t: Float[Array, "*times"], derivative: int | None) -> Array:
    def at(path: Path, t: Float[Array, ""]) -> Array:
        system = path.system
        t, valid = clip_sample_time(system, t, path.T)
        if derivative is None:
            value = path.input(t)
        elif derivative < system.order:
            value = path.state(t).reshape(system.order, -1)[derivative]
        else:
            value = system._highest_derivative(t, path.state(t), path.input(t))
        return jnp.where(valid, value, jnp.nan)

    sample = jax.vmap(at, (None, 0)) if t.ndim else at
    values = _over_batch(sample, plan._path, t)
    # Without a finite miss there was no attempt, and so there is no input to show.
    attempted = jnp.isfinite(plan.miss).reshape(plan.miss.shape + (1,) * (t.ndim + 1))
    return jnp.where(attempted, values, jnp.nan)


@compiled()
def _input_energy(plan: Plan) -> Array:
    energies = _over_batch(lambda path: path.input_energy(), plan._path)
    return jnp.where(plan.ok[..., None], energies, jnp.inf)


@compiled()
def _cost(plan: Plan) -> Array:
    return jnp.where(plan.ok, _over_batch(lambda path: path.cost(), plan._path), jnp.inf)


@compiled()
def _jumps(path: Path) -> Array:
    return jnp.sort(_over_batch(lambda path: jnp.clip(path.junction_times(), 0, path.T), path))


@compiled()
def _condition(plan: Plan) -> Array:
    def condition(path: Path, known: Array) -> Array:
        return jax.vmap(condition)(path, known) if known.ndim else path.condition(known)

    return condition(*lax.stop_gradient((plan._path, plan._condition)))


def _over_batch(function: Callable[..., Any], path: Path, *shared: Array) -> Array:
    for _ in range(path.T.ndim):
        function = jax.vmap(function, (0, *[None] * len(shared)))
    return function(path, *shared)


def _without_lone_row(rows: Array) -> Array:
    return rows[..., 0, :] if rows.shape[-2] == 1 else rows
