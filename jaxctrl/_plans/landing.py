"""The one rule for `ok`. Each method measures its errors in its own way, and asks here.

1. The miss, which is the distance from the target over max(‖x0‖, ‖x1‖), is at most `tol`.
2. Each entry of the target is met within `tol` of the largest size that it has at the ends or
   along the motion, or else within the rounding that the whole state and the forces on it leave.
3. The violation, which is the most by which a constraint is broken over the size of what it
   constrains, is at most `tol`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._linalg.norms import finite_size, norm
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Entry, Status, first_failure
from jaxctrl._systems.base import System
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.limits import Constraints, Waypoint
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.options import default_tolerance
from jaxctrl._systems.specification import Specification
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon, is_double

# How many roundings of the whole state, and of the inputs' push on it, rule 2 allows an entry.
ROUNDINGS = 64
# The slopes of a path constraint only set its size, so one sample in this many will do.
_STRIDE = 16


def lands(miss: Any, tol: Any) -> Any:
    """For numbers or arrays, on the host or the device. A miss that is NaN does not land."""
    return miss <= tol


def miss_scale(
    start: Float[Array, "..."], target: Float[Array, "..."], floor: Float[Array, ""] | float = 0
) -> Float[Array, "..."]:
    """What a miss is relative to, from the lengths of x0 and x1 and the `force_floor`."""
    scale = jnp.maximum(start, target)
    return jnp.where(scale > 0, jnp.where(scale < floor, floor, scale), 1)


def force_floor(
    system: System, x0: Inexact[Array, "..."], T: Array, scale: Float[Array, " N"] | None = None
) -> Float[Array, ""] | float:
    """The least size of the ends against which a system's own force lets a miss be measured.

    An input that holds a weight up cancels it only to rounding, however near the target is. Only
    a force that stays at the origin counts, and ends that are zero are measured against 1, so the
    floor is never above that.
    """
    if system._is_linear or isinstance(system, BilinearSystem):
        return 0
    system, x0, T = lax.stop_gradient((system, x0.ravel(), T))
    times, eps = T * np.linspace(0.03, 0.97, 7, dtype=T.dtype), epsilon(T.dtype)
    times, u = jnp.floor(times) if system.discrete else times, jnp.zeros(system._inputs, x0.dtype)

    def size(t: Array, z: Array) -> Array:
        # Terms that cancel inside f leave their rounding too.
        terms = jnp.maximum(abs(system._rate(t, z, u)), system._rounding(t, z, u) / eps)
        return norm(terms if scale is None else terms / scale)

    def force(z: Array) -> Array:
        return jax.vmap(size, (0, None))(times, z).max()

    least = finite_size(jnp.nanmin(jax.vmap(force)(jnp.stack([x0, 0 * x0]))))
    # A force reaches a position with T². In single precision a wide margin would loosen the
    # measure for ends of an ordinary size.
    rounding = (256 if is_double(T.dtype) else 16) * eps * T * jnp.maximum(T, 1) * least
    return jnp.minimum(rounding / default_tolerance(T.dtype), 1)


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
    if len(misses) == 0:
        misses = jnp.zeros((1, *misses.shape[1:]), misses.dtype)
    return Entry(jnp.argmax(misses, axis=0).astype(np.int32), misses.max(axis=0))


def motion_rounding(
    system: System,
    T: Float[Array, ""],
    C: Inexact[Array, "p N"],
    peaks: Float[Array, " N"],
    energy: Float[Array, ""],
    strengths: Float[Array, " p"] | float = np.inf,
    coefficients: tuple[Float[Array, "N N"], Float[Array, "N m"]] | None = None,
    floor: Float[Array, ""] | float = 0,
) -> Float[Array, " p"]:
    """For each entry of Cx(T), the rounding that the whole state and the forces on it leave.

    `peaks` is the largest size of each state, and `strengths` how far an input of unit energy can
    move each entry. A nonlinear force is left out: it either moves the state, or cancels one of
    these. A system without a linear part needs the `coefficients` that `largest_slopes` gives,
    and its `force_floor`, for forces that cancel each other.
    """
    if isinstance(system, BilinearSystem):
        return ROUNDINGS * epsilon(T.dtype) * norm(C, axis=1) * norm(peaks)
    if coefficients is not None:
        A, B = map(abs, coefficients)
    elif isinstance(system._linear_part, TimeInvariantSystem):
        A, B = map(abs, system._coefficients(T))
    else:
        times = T * np.linspace(0.03, 0.97, 7, dtype=T.dtype)
        A, B = (abs(M).max(axis=0) for M in jax.vmap(system._coefficients)(times))
    rows = norm(C, axis=1)
    push = jnp.minimum(rows * norm(B) * jnp.sqrt(T), strengths) * jnp.sqrt(energy)
    pull = T * abs(C) @ (A @ peaks)
    rounding = epsilon(T.dtype) * (ROUNDINGS * (rows * norm(peaks) + push) + pull)
    return lax.stop_gradient(rounding + rows * floor * default_tolerance(T.dtype))


def largest_slopes(
    system: System, t: Float[Array, " k"], z: Float[Array, "k N"], u: Float[Array, "k m"]
) -> tuple[Float[Array, "N N"], Float[Array, "N m"]]:
    """The largest sizes of ∂f/∂z and ∂f/∂u at some samples of a motion."""
    system, t, z, u = lax.stop_gradient((system, t, z, u))
    A, B = (finite_size(M).max(axis=0) for M in jax.vmap(system._jacobians)(t, z, u))
    return A, B


def violations(
    constraints: Constraints,
    t: Float[Array, " k"],
    z: Float[Array, "k N"],
    u: Float[Array, "k m"],
    discrete: bool,
    scale: Float[Array, " N"] | None = None,
    task: Task | None = None,
) -> Float[Array, "k q"]:
    """Rule 3: by how much each row is broken at each sample, over the size of that row.

    The samples reach to T. The size of a bound is the larger of itself and of what it bounds.
    That of a path constraint is Σ|∂g/∂v|·|v| over the states and inputs v, so that a g which is
    far below zero elsewhere hides nothing. A row that is NaN gives inf. There is no derivative.

    A `task` from zero to zero may have no motion to give a size, and like its miss it then has 1.
    """
    constraints, t, z, u = lax.stop_gradient((constraints, t, z, u))
    values, (low, high) = jax.vmap(constraints.values)(t, z, u), constraints.limits()
    below = jnp.where(jnp.isinf(low), 0, low - values)
    broken = jnp.maximum(below, jnp.where(jnp.isinf(high), 0, values - high))
    # On a CPU, jaxlib 0.10.2 drops NaN from the maximum of a large array.
    broken = jnp.where(jnp.isnan(broken), jnp.inf, jnp.maximum(broken, 0))
    if discrete:
        # No input acts at step T. The first state tells that from a g which is NaN at the last.
        T, absent = t.max(), jnp.full_like(u[0], jnp.nan)
        ends = jnp.stack([z[t.argmin()], z[t.argmax()]])
        reads_u = jnp.isnan(jax.vmap(lambda z: constraints.values(T, z, absent))(ends)).all(axis=0)
        broken = jnp.where((t == T)[:, None] & reads_u, 0, broken)
    peaks = finite_size(z).max(axis=0)
    if task is not None and not task.is_free:
        stays = ~(task.start.any() | task.target.any())
        peaks = jnp.maximum(peaks, jnp.where(stays, 1 if scale is None else scale, 0))
    least_z = _least_sizes(peaks, scale)
    least_u = _least_sizes(finite_size(u).max(axis=0))
    # Only a limit that is broken counts, since the other may be a huge stand-in for none.
    sizes = finite_size(jnp.vstack([values, jnp.clip(values, low, high)])).max(axis=0)
    bounded = constraints.bounded_rows
    sizes = jnp.maximum(sizes[:bounded], constraints.bounded(least_z, least_u))

    def size_of_paths(t: Array, z: Array, u: Array) -> Array:
        of_z, of_u = map(finite_size, jax.jacfwd(constraints.of_paths, (1, 2))(t, z, u))
        return of_z @ jnp.maximum(abs(z), least_z) + of_u @ jnp.maximum(abs(u), least_u)

    if constraints.paths:
        # A row may act only for a moment, so its worst sample is among those taken.
        taken = jnp.concatenate([np.arange(0, len(t), _STRIDE), broken[:, bounded:].argmax(axis=0)])
        slopes = jax.vmap(size_of_paths)(t[taken], z[taken], u[taken])
        of_paths = finite_size(jnp.vstack([slopes, broken[:, bounded:]])).max(axis=0)
        sizes = jnp.concatenate([sizes, of_paths])
    return broken / jnp.where(sizes > 0, sizes, 1)


def waypoint_violation(
    waypoint: Waypoint,
    z: Float[Array, " N"],
    peaks: Float[Array, " N"],
    scale: Float[Array, " N"] | None = None,
) -> Float[Array, ""]:
    """Rule 3 for a waypoint, from the state at its time and the largest size of each state."""
    waypoint, z, peaks = lax.stop_gradient((waypoint, z, peaks))
    peaks = jnp.maximum(peaks, _least_sizes(peaks, scale))
    sizes = jnp.maximum(abs(waypoint.task.jacobian(z)) @ peaks, abs(waypoint.target))
    return (abs(waypoint.reached(z) - waypoint.target) / jnp.where(sizes > 0, sizes, 1)).max()


def _least_sizes(peaks: Float[Array, " N"], scale: Float[Array, " N"] | None = None) -> Array:
    """The size below which `tol` of an entry is less than the rounding of the whole vector."""
    units = jnp.ones_like(peaks) if scale is None else scale
    return (
        ROUNDINGS
        * epsilon(peaks.dtype)
        / default_tolerance(peaks.dtype)
        * norm(peaks / units)
        * units
    )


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
    # Rule 3. A number for each row and then each waypoint lets a failure name the worst.
    violation: Float[Array, "*constraints"] | None = None

    @property
    def misses(self) -> Bool[Array, "..."]:
        """Whether any of the three rules is broken."""
        return self._misses_target | self.violates

    @property
    def violates(self) -> Bool[Array, ""] | bool:
        return self.violation is not None and ~lands(self.violation, self.tol).all()

    @property
    def _misses_target(self) -> Bool[Array, "..."]:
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
        cause = np.int32(Status.ILL_CONDITIONED)
        if self.violation is not None:
            cause = jnp.where(self._misses_target, cause, np.int32(Status.UNRESOLVED))
        return jnp.where(unexplained, cause, status)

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
        specification: Specification | None = None,
    ) -> Plan:
        """The plan that reports it. Unless the input was `attempted`, the miss is infinite."""
        attempted = status != Status.INVALID_INPUT if attempted is None else attempted
        status = jnp.where(status == Status.OK, self.status({}), status)
        step_sizes = jnp.zeros(0, energy.dtype) if step_sizes is None else step_sizes
        violation, broken = self.violation, None
        if violation is not None:
            violation = jnp.where(attempted & ~jnp.isnan(violation), violation, jnp.inf)
            broken = jnp.argmax(violation).astype(np.int32) if violation.size > 1 else None
            violation = violation.max(initial=0)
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
            _specification=specification,
            _violation=violation,
            _broken=broken,
        )
