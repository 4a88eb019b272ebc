"""How a horizon is built from one short step.

Each level joins two intervals. The later one is the interval built so far. The earlier one is
a copy of it (a doubling) or, in discrete time, possibly one more step.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._linalg.balancing import balance
from jaxctrl._linalg.compensated import power_of_two
from jaxctrl._linalg.norms import norm_bound
from jaxctrl._linear.polynomials import polynomial_count
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.times import is_valid_horizon, most_steps
from jaxctrl._tracing.arrays import epsilon, is_double, real_dtype
from jaxctrl._tracing.loops import batch_max, zeros_unless


class Schedule(eqx.Module):
    """The step, the levels, and the units of the states. It has no derivative."""

    # The balanced state is the first-order state over `scaling`.
    scaling: Float[Array, " N"]
    # The step lasts T * fraction + fixed.
    fraction: Float[Array, ""]
    fixed: Float[Array, ""]
    count: Int[Array, ""]
    # For each level, the steps in the later interval, and whether the earlier one has as many.
    spans: Float[Array, " depth"]
    doubles: Bool[Array, " depth"]
    # Whether the system and T are usable, and whether the levels cover the horizon.
    valid: Bool[Array, ""]
    covers: Bool[Array, ""]

    def step(self, T: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(self.valid & (self.fraction > 0), T, 1) * self.fraction + self.fixed

    def at_most(self, depth: int) -> "Schedule":
        """The same with room for fewer levels. It covers no horizon that needs more."""
        fits = self.count <= depth
        return dataclasses.replace(
            self,
            count=jnp.where(fits, self.count, 0),
            spans=self.spans[:depth],
            doubles=self.doubles[:depth],
            covers=self.covers & fits,
        )

    def balanced(self, matrix: Inexact[Array, "N N"]) -> Inexact[Array, "N N"]:
        """A map from states to states in balanced units, or zero for an invalid system."""
        return zeros_unless(self.valid, matrix) * (self.scaling / self.scaling[:, None])

    def balanced_columns(self, matrix: Inexact[Array, "N m"]) -> Inexact[Array, "N m"]:
        return zeros_unless(self.valid, matrix) / self.scaling[:, None]


def most_doublings(dtype: np.dtype) -> int:
    """Past this, rounding ‖A‖T once moves a response by more than any useful tolerance."""
    return 40 if is_double(dtype) else 22


def make_schedule(
    system: TimeInvariantSystem,
    T: Float[Array, ""],
    *,
    endless: bool,
    least_rate: Float[Array, ""] | float = 0.0,
) -> Schedule:
    """With `endless`, a horizon that no levels cover ends where the response has died out.

    The step also resolves `least_rate`, for inputs that change faster than the system does.
    """
    system, T = lax.stop_gradient((system, T))
    form = system.first_order()
    valid = jnp.isfinite(form.A).all() & jnp.isfinite(form.B).all() & is_valid_horizon(system, T)
    A, T = zeros_unless(valid, form.A), jnp.where(valid, T, 1)
    scaling = balance(A)
    ratios = scaling / scaling[:, None]
    # A common factor brings B near 1, so that nothing is larger than the energy requires.
    scaling *= power_of_two(abs(zeros_unless(valid, form.B) / scaling[:, None]).max())
    if system.discrete:
        covers = jnp.isfinite(T)
        count, spans, doubles = binary_levels(jnp.where(covers, T, 1))
        fraction, fixed = jnp.zeros_like(T), jnp.ones_like(T)
    else:
        rate, depth = jnp.fmax(norm_bound(A * ratios), least_rate), most_doublings(T.dtype)
        powers = jnp.asarray(2.0 ** np.arange(depth + 1), T.dtype)
        # No logarithms: the compiler may copy a sum and round the copies differently, so that
        # `count` and `fraction` would disagree where ‖A‖T is a power of two.
        needed = (powers < rate * T).sum(dtype=np.int32)
        covers = (needed <= depth) & jnp.isfinite(T)
        count = jnp.where(covers, jnp.maximum(needed, _least_doublings(form.A)), 0)
        spans, doubles = powers[:-1], jnp.ones(depth, bool)
        fraction = jnp.where(covers, 1 / powers[count], 0)
        fixed = jnp.where(covers | (rate == 0), 0, 1 / rate)
    if endless:
        levels, died = lax.cond(
            batch_max(~covers),
            lambda: _levels_to_die_out(
                (A if system.discrete else system._propagator(fixed)) * ratios, len(spans)
            ),
            lambda: (count, covers),
        )
        count, doubles = jnp.where(covers, count, levels), doubles | ~covers
        covers |= died
    count = jnp.where(valid & covers, count, 0)
    return Schedule(scaling, fraction, fixed, count, spans, doubles, valid, covers)


def binary_levels(
    steps: Float[Array, ""],
) -> tuple[Int[Array, ""], Float[Array, " depth"], Bool[Array, " depth"]]:
    """The doublings and single steps that take 1 to `steps`, read off its binary digits."""
    digits = most_steps(steps.dtype).bit_length()
    prefixes = steps.astype(np.int32) >> np.arange(digits - 2, -1, -1, dtype=np.int32)
    # Each digit after the first doubles, and a one then adds a step.
    spans = jnp.stack([prefixes >> 1, prefixes - 1], axis=1).ravel()
    used = jnp.stack([prefixes > 1, (prefixes > 1) & (prefixes % 2 == 1)], axis=1).ravel()
    order = jnp.nonzero(used, size=len(used))[0]
    return used.sum(dtype=np.int32), spans[order].astype(real_dtype(steps.dtype)), order % 2 == 0


def explain_uncovered(system: TimeInvariantSystem, T: float) -> str:
    """Why no levels cover a horizon."""
    if np.isinf(T):
        return (
            "T = inf needs a stable system, but this one has a mode that grows, persists or "
            "decays too slowly to resolve; give a finite horizon."
        )
    return (
        f"T = {T:g} is over 2^{most_doublings(system._dtype)} times the system's fastest time "
        "scale; shorten the horizon or remove the fastest modes."
    )


def _least_doublings(A: Array) -> int:
    """One step reaches only as many states of a chain as it has polynomials.

    A chain too long for four steps is, over so short a time, beyond the working precision.
    """
    return min(max(math.ceil(math.log2(2 * len(A) / polynomial_count(A.dtype))), 0), 2)


def _levels_to_die_out(E: Array, depth: int) -> tuple[Array, Array]:
    def alive(E: Array) -> Array:
        return ~(abs(E).max() <= epsilon(E.dtype) ** 2)

    levels, E = lax.while_loop(
        lambda state: alive(state[1]) & (state[0] < depth),
        lambda state: (state[0] + 1, state[1] @ state[1]),
        (jnp.int32(0), E),
    )
    # A nilpotent E vanishes before its derivatives do.
    return jnp.minimum(levels + 3, depth), ~alive(E)
