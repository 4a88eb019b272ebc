"""An independent check that a plan lands."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._linalg.norms import norm
from jaxctrl._plans.causes import entry_text, violation_text
from jaxctrl._plans.landing import (
    entry_misses,
    force_floor,
    lands,
    largest_slopes,
    miss_scale,
    motion_rounding,
    worst_entry,
)
from jaxctrl._plans.plan import Plan, require_landing, require_one_plan
from jaxctrl._plans.replayed import Watch, sample_count
from jaxctrl._plans.status import Entry, SteeringError
from jaxctrl._simulation.problem import CAUSES, Outcome, Run
from jaxctrl._simulation.running import (
    MAX_STEPS,
    explicit_first,
    pose,
    read_max_steps,
    require_done,
    run_twice,
)
from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.nonlinear import NonlinearSystem
from jaxctrl._systems.options import read_tolerance
from jaxctrl._systems.states import Task
from jaxctrl._systems.summaries import batch_summary, energy_text, is_printable, summary
from jaxctrl._systems.units import system_in_units
from jaxctrl._tracing.arrays import epsilon, is_traced, real_dtype

# The distance between two runs is one sample of their error, and may be small by chance.
_SAFETY = 2
# A plan that is `ok` promises an accurate integrator this many times its own limits.
_PROMISE = 10


class _Breach(NamedTuple):
    """The violation with the integration's error added, and with it taken off, and where it is."""

    most: Float[Array, ""]
    least: Float[Array, ""]
    place: Int[Array, ""]


class Verification(eqx.Module):
    """What `verify` found by integrating a plan's input.

    Attributes:
        miss: The distance from the target at T, over max(‖x0‖, ‖x1‖), in the units of the plan's
            `scale` if it has one. It is 0 for a free end, and `inf` if the integration failed.
        violation: The most by which one of the plan's constraints is broken, over the size of what
            it constrains. It is 0 without constraints, and has no derivative.
        energy: ∫‖u‖²dt, or Σ‖u‖² in discrete time. It is `inf` if the integration failed.
        error: An estimate of the integration's own error in `miss`.
        tol: The largest miss, and the largest violation, that is `ok`.

    Example:
        >>> import jaxctrl as jc
        >>> plan = jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1)
        >>> print(jc.verify(plan, jc.SecondOrderSystem(0, 1, M=1.25)))
        Verification: misses
          miss       2.0e-01 ± ... (tolerance 1.0e-05)
          energy     12
    """

    miss: Float[Array, ""]
    violation: Float[Array, ""]
    energy: Float[Array, ""]
    error: Float[Array, ""]
    tol: Float[Array, ""]
    _outcome: Int[Array, ""]
    # The entry that is missed most, with the integration's error added, and with it taken off.
    _entry: Entry
    _least_entry_miss: Float[Array, ""]
    _breach: _Breach
    _width: int | None = eqx.field(static=True)
    _constraints: tuple[str, ...] = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the input is shown to land: `miss + error <= tol`, and so for each entry.

        An entry is held to `tol` of its own largest size, or to the rounding of the whole state.
        The `violation`, with the integration's error in it, must be at most `tol` too.
        """
        return self._lands & lands(self._breach.most, self.tol)

    @property
    def conclusive(self) -> Bool[Array, ""]:
        """Whether the input is shown to be `ok`, or to fail by more than the error hides."""
        return self.ok | self._misses | (self._breach.least > self.tol)

    @property
    def _lands(self) -> Bool[Array, ""]:
        return lands(self.miss + self.error, self.tol) & lands(self._entry.miss, self.tol)

    @property
    def _misses(self) -> Bool[Array, ""]:
        return (self.miss - self.error > self.tol) | (self._least_entry_miss > self.tol)

    def _verdict(self) -> str:
        if self.ok:
            return "ok"
        faults = ["misses"] if self._misses else []
        if faults and lands(self.miss + self.error, self.tol):
            faults[0] += f": {entry_text(self._width, self._entry, self.tol)}"
        if self._breach.least > self.tol:
            faults.append(violation_text(self._constraints[self._breach.place], self.violation))
        doubt = "keeps its constraints" if self._lands else "lands"
        unknown = f"inconclusive: the integration's own error hides whether the plan {doubt}"
        return ", and ".join(faults) or unknown

    def __repr__(self) -> str:
        if not is_printable(self, self._outcome):
            return "Verification(...)"
        if self.miss.ndim:
            undecided = np.sum(~self.conclusive)
            rest = f", {undecided} inconclusive" if undecided else ""
            return batch_summary("verifications", self.ok) + rest
        if (outcome := Outcome(int(self._outcome))) != Outcome.DONE:
            return f"Verification: failed: {CAUSES[outcome]}"
        return summary(
            f"Verification: {self._verdict()}",
            miss=f"{self.miss:.1e} ± {self.error:.0e} (tolerance {self.tol:.1e})",
            **({"violation": f"{self.violation:.1e}"} if self._constraints else {}),
            energy=energy_text(self.energy),
        )


def verify(
    plan: Plan,
    system: Any = None,
    *,
    tol: Any = None,
    max_steps: int = MAX_STEPS,
    throw: bool = True,
) -> Verification:
    """Integrate `plan.u` from the plan's first state, and measure how far it ends from the target.

    The integration is that of `simulate`. It uses no matrix exponential, and nothing of the
    plan's own motion. It runs twice with different steps, to estimate its own error. A plain
    call compiles a small explicit solver, and the implicit one only if the plant is stiff.

    The plan's constraints are checked at 4096 evenly spaced times, at the plan's own junctions and
    at the named jumps. In discrete time they are checked at every step. Where a trace hides a T
    of more than 4095 steps, only that many are checked, and the result cannot be `ok`.

    Args:
        plan: A plan from `steer` or `refine`.
        system: The plant to apply the input to, with the same states and inputs as the plan's
            system, which is the default. It may be of another kind, such as a semilinear plant
            for a linear plan. An output target keeps the plan's matrix C or function.
        tol: The largest miss or violation that is `ok`. The default is `10 * plan.tol`, which is
            what a plan that says `ok` promises.
        max_steps: The most steps to try, as for `simulate`.
        throw: Whether an integration that fails raises. Otherwise its `miss` is `inf`, and it is
            neither `ok` nor `conclusive`. A miss is a result and never raises.

    Returns:
        A `Verification`. Its error is near eps times the largest state on the way, over
        max(‖x0‖, ‖x1‖), times whatever an unstable plant makes of that. Under `vmap` over plants
        the input is evaluated once for all of them.

    Raises:
        ValueError: If the plant does not fit the plan, or `tol` is not a positive number.
        SteeringError: If the integration fails, for one of the causes given for `simulate`.

    Example:
        >>> import jaxctrl as jc
        >>> check = jc.verify(jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1))
        >>> print(check.ok, check.miss < 1e-14, f"{check.energy:.10f}")
        True True 12.0000000000
    """
    require_one_plan(plan, "verify")
    if throw and not is_traced(plan.miss) and not np.isfinite(plan.miss):
        require_landing(plan)  # It has no input, and knows why.
    plant = plan.system if system is None else _read_plant(system, plan.system)
    tol = _promised(plan) if tol is None else read_tolerance(tol, plan.tol.dtype)
    max_steps = read_max_steps(max_steps)
    options = {"tol": tol, "max_steps": max_steps, "count": sample_count(plan)}
    result, outcome = _verify(
        plant, plan._path.T, task=plan._task, plan=plan._prepared(), **options
    )
    return require_done(result, outcome, "The check", SteeringError) if throw else result


def _promised(plan: Plan) -> Float[Array, ""]:
    """Ten times the plan's tolerance. JAX would compile even this product."""
    if is_traced(plan.tol):
        return _PROMISE * plan.tol
    return jax.device_put(_PROMISE * np.asarray(plan.tol))


def _read_plant(system: Any, nominal: System) -> System:
    def describe(system: System) -> str:
        time = "discrete" if system.discrete else "continuous"
        return (
            f"{system.order * system._size} state(s) and {system._inputs} input(s) in {time} time"
        )

    plant = as_system(system)
    if describe(plant) != describe(nominal):
        raise ValueError(
            f"The system must have {describe(nominal)} like the plan's, but has {describe(plant)}."
        )
    # The plan's precision, since its input is known no better and only at times of that precision.
    is_complex = jnp.issubdtype(plant._dtype, jnp.complexfloating)
    return plant._astype(np.result_type(nominal._dtype, np.complex64 if is_complex else np.float32))


@explicit_first("max_steps", "count")
def _verify(
    plant: System,
    T: Array,
    task: Task,
    plan: Plan,
    tol: Array,
    max_steps: int,
    count: int,
    is_explicit: bool,
) -> tuple[Verification, Int[Array, ""]]:
    real = real_dtype(plant._dtype)
    start, T = task.start.astype(plant._dtype), T.astype(real)
    problem = pose(plant, start, plan.u, T, plan._path.junction_times().astype(real), max_steps)
    watch = Watch.of(plan, problem.edges, count)
    runs = run_twice(problem, is_explicit, watch and watch.state_times)
    outcome = jnp.maximum(runs[0].outcome, runs[1].outcome)
    done = outcome == Outcome.DONE
    miss, error, most, least = _arrival(plant, T, task, plan, runs, done, lax.stop_gradient(tol))
    violation, breach = _breach(watch, plan, runs, done)
    figures = miss, violation, runs[0].energy, error
    miss, violation, energy, error = (jnp.where(done, part, jnp.inf) for part in figures)
    rows, width = task.target.shape
    names = () if watch is None else tuple(watch.constraints.names())
    hidden = worst_entry(most), least.max(initial=0), breach, width if rows > 1 else None, names
    return Verification(miss, violation, energy, error, tol, outcome, *hidden), outcome


def _arrival(
    plant: System, T: Array, task: Task, plan: Plan, runs: tuple[Run, Run], done: Array, tol: Array
) -> tuple[Array, Array, Array, Array]:
    """Rules 1 and 2: the miss and its error, and the most and least that each entry may miss by."""
    scale, first = plan._path.units()[0], runs[0]
    finals = jnp.where(done, jnp.stack([run.final for run in runs]), 0)
    start, target, peaks = task.start.ravel(), task.target.ravel(), first.peak
    floor = force_floor(plan.system, start, T, scale)
    reached, again, at_start = jax.vmap(task.reached)(jnp.vstack([finals, start]))
    C, slopes = lax.stop_gradient(task.jacobian(finals[0])), None
    is_nonlinear = isinstance(plant, NonlinearSystem)
    if scale is not None:
        lengths = norm(C * scale, axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        reached, again, at_start, target = (y / lengths for y in (reached, again, at_start, target))
        start, finals, peaks = (z / scale for z in (start, finals, peaks))
        plant, C = system_in_units(plant, scale), C * scale / lengths[:, None]

    size = miss_scale(norm(start), norm(target), floor)
    miss = norm(reached - target) / size
    error = _SAFETY * norm(reached - again) + epsilon(T.dtype) * norm(reached)

    gap, doubt = lax.stop_gradient((abs(reached - target), _SAFETY * abs(reached - again)))
    # An output's peak is not recorded, so the bound that those of the states give stands for it.
    sizes = lax.stop_gradient(jnp.stack([abs(C) @ peaks, abs(target), abs(at_start)]).max(axis=0))
    if is_nonlinear:
        ends = jnp.stack([0 * T, T - plant.discrete])
        slopes = largest_slopes(plant, ends, jnp.stack([start, finals[0]]), plan.u(ends))
    rounding = _PROMISE * motion_rounding(plant, T, C, peaks, first.energy, np.inf, slopes, floor)
    most, least = (
        jnp.where(done, entry_misses(errors, 0, sizes, rounding, tol), 0)
        for errors in (gap + doubt, jnp.maximum(gap - doubt, 0))
    )
    return miss, lax.stop_gradient(error / size), most, least


def _breach(
    watch: Watch | None, plan: Plan, runs: tuple[Run, Run], done: Array
) -> tuple[Float[Array, ""], _Breach]:
    """Rule 3."""
    if watch is None:
        zero = jnp.zeros_like(runs[0].energy)
        return zero, _Breach(zero, zero, jnp.int32(0))
    broken, again = jnp.where(done, watch.violations(plan, runs), 0)
    doubt = jnp.where(broken == again, 0, _SAFETY * abs(broken - again))
    most = jnp.where(watch.has_gaps, jnp.inf, (broken + doubt).max())
    least = jnp.where(broken > doubt, broken - doubt, 0).max()
    return broken.max(), _Breach(most, least, broken.argmax().astype(np.int32))
