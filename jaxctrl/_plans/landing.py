"""The one rule for `ok`. Each method measures its errors in its own way, and asks here.

1. The miss, which is the distance from the target over max(‖x0‖, ‖x1‖), is at most `tol`.
2. Each entry of the target is met within `tol` of the largest size that it has at the ends or
   along the motion, or else within the rounding that the whole state and the forces on it leave.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._linalg.norms import norm
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Entry, Status, first_failure
from jaxctrl._systems.base import System
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import epsilon

# How many roundings of the whole state, and of the inputs' push on it, rule 2 allows an entry.
ROUNDINGS = 64


def lands(miss: Any, tol: Any) -> Any:
    """For numbers or arrays, on the host or the device. A miss that is NaN does not land."""
    return miss <= tol


def miss_scale(start: Float[Array, "..."], target: Float[Array, "..."]) -> Float[Array, "..."]:
    """What a miss is relative to, from the lengths of x0 and x1."""
    scale = jnp.maximum(start, target)
    return jnp.where(scale > 0, scale, 1)


def entry_misses(measured: Any, estimated: Any, sizes: Any, rounding: Any, tol: Any) -> Any:
    """Rule 2 as a number for each entry, which `lands` judges like a miss. NumPy arrays will do.

    The error has a measured part and an estimated one. An estimate does not know which entries the
    motion leaves alone, so it does not count for one that never rises above the rounding.
    """
    xp = measured.__array_namespace__()
    errors = measured + xp.where(sizes > rounding, estimated, 0)
    allowed = xp.maximum(sizes, rounding / tol)
    return errors / xp.where(errors == 0, 1, allowed)


def worst_entry(misses: Float[Array, "p ..."]) -> Entry:
    return Entry(jnp.argmax(misses, axis=0).astype(np.int32), misses.max(axis=0))


def motion_rounding(
    system: System,
    T: Float[Array, ""],
    C: Inexact[Array, "p N"],
    peaks: Float[Array, " N"],
    energy: Float[Array, ""],
    strengths: Float[Array, " p"] | float = np.inf,
) -> Float[Array, " p"]:
    """For each entry of Cx(T), the rounding that the whole state and the forces on it leave.

    `peaks` is the largest size of each state, and `strengths` how far an input of unit energy can
    move each entry. A nonlinear force is left out: it either moves the state, or cancels one of
    these.
    """
    if isinstance(system, BilinearSystem):
        return ROUNDINGS * epsilon(T.dtype) * norm(C, axis=1) * norm(peaks)
    if isinstance(system._linear_part, TimeInvariantSystem):
        A, B = map(abs, system._coefficients(T))
    else:
        times = T * np.linspace(0.03, 0.97, 7, dtype=T.dtype)
        A, B = (abs(M).max(axis=0) for M in jax.vmap(system._coefficients)(times))
    rows = norm(C, axis=1)
    push = jnp.minimum(rows * norm(B) * jnp.sqrt(T), strengths) * jnp.sqrt(energy)
    pull = T * abs(C) @ (A @ peaks)
    return lax.stop_gradient(epsilon(T.dtype) * (ROUNDINGS * (rows * norm(peaks) + push) + pull))


class Landing(NamedTuple):
    """How near the target an input ends, with all distances relative to `miss_scale`."""

    # The miss includes the rounding. The residual is by how much the solve itself fell short.
    miss: Float[Array, "..."]
    residual: Float[Array, "..."]
    rounding: Float[Array, "..."]
    tol: Float[Array, ""]
    entry: Entry
    # Whether the solve itself fell short in an entry, by far more than that entry's rounding.
    entry_is_short: Bool[Array, "..."] | bool = False

    @property
    def misses(self) -> Bool[Array, "..."]:
        return ~(lands(self.miss, self.tol) & lands(self.entry.miss, self.tol))

    def is_unreachable(self, margin: float) -> Bool[Array, "..."]:
        """Whether the solve fell short by more than `margin` times the rounding."""
        is_short = self.residual > jnp.maximum(self.miss / 2, margin * self.rounding)
        return jnp.where(lands(self.miss, self.tol), self.misses & self.entry_is_short, is_short)

    def is_conclusive(self, G: Inexact[Array, "p k"], growth: Array) -> Bool[Array, "..."]:
        """Whether falling short shows that no input of a linear system can do better.

        A free response that grows may drown what the inputs do in other directions. It hides
        nothing of an entry whose row of the forced response G is zero.
        """
        is_cut_off = ~G.any(axis=1)[self.entry.place] & ~lands(self.entry.miss, self.tol)
        return is_cut_off | (growth < epsilon(self.tol.dtype) ** -0.5)

    def status(self, failures: dict[Status, Bool[Array, "..."]]) -> Int[Array, "..."]:
        """The first of a method's own failures that holds. A miss is one whatever they say."""
        status = first_failure(failures)
        unexplained = (status == Status.OK) & self.misses
        return jnp.where(unexplained, np.int32(Status.ILL_CONDITIONED), status)

    def plan(
        self,
        path: Path,
        status: Int[Array, ""],
        *,
        energy: Float[Array, ""],
        condition: Float[Array, ""],
        iterations: Int[Array, ""] | int = 0,
        step_sizes: Float[Array, " kept"] | None = None,
        attempted: Bool[Array, ""] | None = None,
    ) -> Plan:
        """The plan that reports it. Unless the input was `attempted`, the miss is infinite."""
        attempted = status != Status.INVALID_INPUT if attempted is None else attempted
        status = jnp.where(status == Status.OK, self.status({}), status)
        step_sizes = jnp.zeros(0, energy.dtype) if step_sizes is None else step_sizes
        return Plan(
            energy=jnp.where(status == Status.OK, energy, jnp.inf),
            miss=jnp.where(attempted & ~jnp.isnan(self.miss), self.miss, jnp.inf),
            tol=self.tol,
            _condition=condition,
            iterations=jnp.asarray(iterations, np.int32),
            status=status,
            _step_sizes=jnp.nan_to_num(step_sizes, nan=-1),
            _path=path,
            _entry=self.entry._replace(miss=jnp.nan_to_num(self.entry.miss)),
        )
