"""An independent check that a plan lands."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._linalg.norms import norm
from jaxctrl._plans.causes import entry_text
from jaxctrl._plans.landing import entry_misses, lands, miss_scale, motion_rounding, worst_entry
from jaxctrl._plans.plan import Plan, require_landing, require_one_plan
from jaxctrl._plans.status import Entry, SteeringError
from jaxctrl._simulation.problem import CAUSES, Outcome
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
from jaxctrl._systems.options import read_tolerance
from jaxctrl._systems.states import Task
from jaxctrl._systems.summaries import batch_summary, energy_text, is_printable, summary
from jaxctrl._systems.units import in_units
from jaxctrl._tracing.arrays import epsilon, is_traced, real_dtype

# The distance between two runs is one sample of their error, and may be small by chance.
_SAFETY = 2
# A plan that is `ok` promises an accurate integrator this many times its own limits.
_PROMISE = 10


class Verification(eqx.Module):
    """What `verify` found by integrating a plan's input.

    Attributes:
        miss: The distance from the target at T, over max(‖x0‖, ‖x1‖), in the units of the plan's
            `scale` if it has one. It is `inf` if the integration failed.
        energy: ∫‖u‖²dt, or Σ‖u‖² in discrete time. It is `inf` if the integration failed.
        error: An estimate of the integration's own error in `miss`.
        tol: The largest miss that counts as landing.

    Example:
        >>> import jaxctrl as jc
        >>> plan = jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1)
        >>> print(jc.verify(plan, jc.SecondOrderSystem(0, 1, M=1.25)))
        Verification: misses
          miss       2.0e-01 ± ... (tolerance 1.0e-05)
          energy     12
    """

    miss: Float[Array, ""]
    energy: Float[Array, ""]
    error: Float[Array, ""]
    tol: Float[Array, ""]
    _outcome: Int[Array, ""]
    # The entry that is missed most, with the integration's error added, and with it taken off.
    _entry: Entry
    _least_entry_miss: Float[Array, ""]
    _width: int | None = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the input is shown to land: `miss + error <= tol`, and so for each entry.

        An entry is held to `tol` of its own largest size, or to the rounding of the whole state.
        """
        return lands(self.miss + self.error, self.tol) & lands(self._entry.miss, self.tol)

    @property
    def conclusive(self) -> Bool[Array, ""]:
        """Whether the input is shown either to land or to miss by more than `tol + error`."""
        return self.ok | (self.miss - self.error > self.tol) | (self._least_entry_miss > self.tol)

    def __repr__(self) -> str:
        if not is_printable(self, self._outcome):
            return "Verification(...)"
        if self.miss.ndim:
            undecided = np.sum(~self.conclusive)
            rest = f", {undecided} inconclusive" if undecided else ""
            return batch_summary("verifications", self.ok) + rest
        if (outcome := Outcome(int(self._outcome))) != Outcome.DONE:
            return f"Verification: failed: {CAUSES[outcome]}"
        verdict = "ok" if self.ok else "misses"
        if not self.conclusive:
            verdict = "inconclusive: the integration's own error hides whether the plan lands"
        elif not self.ok and lands(self.miss + self.error, self.tol):
            verdict += f": {entry_text(self._width, self._entry, self.tol)}"
        return summary(
            f"Verification: {verdict}",
            miss=f"{self.miss:.1e} ± {self.error:.0e} (tolerance {self.tol:.1e})",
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

    Args:
        plan: A plan from `steer` or `refine`.
        system: The plant to apply the input to, with the same states and inputs as the plan's
            system, which is the default. It may be of another kind, such as a semilinear plant
            for a linear plan. An output target keeps the plan's matrix C.
        tol: The largest miss that counts as landing. The default is `10 * plan.tol`, which is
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
    result, outcome = _verify(
        plant, plan._path.T, task=plan._task, plan=plan._prepared(), tol=tol, max_steps=max_steps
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


@explicit_first("max_steps")
def _verify(
    plant: System, T: Array, task: Task, plan: Plan, tol: Array, max_steps: int, is_explicit: bool
) -> tuple[Verification, Int[Array, ""]]:
    real = real_dtype(plant._dtype)
    start, T = task.start.astype(plant._dtype), T.astype(real)
    junctions = plan._path.junction_times().astype(real)
    first, second = run_twice(pose(plant, start, plan.u, T, junctions, max_steps), is_explicit)
    outcome = jnp.maximum(first.outcome, second.outcome)
    done = outcome == Outcome.DONE
    finals = jnp.where(done, jnp.stack([first.final, second.final]), 0)
    peaks, (rows, width), scale = first.peak, task.target.shape, plan._path.units()[0]
    if scale is not None:
        (plant, task), finals, peaks = in_units(plant, task, scale), finals / scale, peaks / scale
    C, target = task.selector(), task.target.reshape(-1)
    reached, again = finals @ C.T

    size = miss_scale(norm(task.start), norm(task.target))
    miss = norm(reached - target) / size
    error = _SAFETY * norm(reached - again) + epsilon(real) * norm(reached)
    error = lax.stop_gradient(error / size)
    miss, energy, error = (jnp.where(done, part, jnp.inf) for part in (miss, first.energy, error))

    gap, doubt = lax.stop_gradient((abs(reached - target), _SAFETY * abs(reached - again)))
    # An output's peak is not recorded, so the bound that those of the states give stands for it.
    sizes = lax.stop_gradient(jnp.maximum(abs(C) @ peaks, abs(target)))
    rounding = _PROMISE * motion_rounding(plant, T, C, peaks, first.energy)
    most, least = (
        jnp.where(done, entry_misses(errors, 0, sizes, rounding, lax.stop_gradient(tol)), 0)
        for errors in (gap + doubt, jnp.maximum(gap - doubt, 0))
    )
    entries = worst_entry(most), least.max(), width if rows > 1 else None
    return Verification(miss, energy, error, tol, outcome, *entries), outcome
