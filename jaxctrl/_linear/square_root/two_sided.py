"""The least energy of an unstable plant, from a form of the doubling in which nothing grows.

An interval is the relation Fx(h) = Ex(0) + Lc. Two are joined by eliminating the state between them
with an orthogonal transformation, as in the inverse-free iteration of Bai, Demmel and Gu (Numer.
Math. 76, 1997). An unstable mode then shrinks F where it would have swollen E and L, so it is in
effect run backwards from the target. The condition Cx(T) = x1 is joined on as one more relation.

No input comes of this, since none would land in open loop. It needs the outputs to be controllable.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._linalg.whitening import whitener
from jaxctrl._linear.schedule import Schedule, earlier_interval
from jaxctrl._linear.square_root.plant import Aim
from jaxctrl._linear.square_root.step import Interval, Motion
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.derivatives import variation
from jaxctrl._tracing.loops import repeat, zeros_unless


class Relation(NamedTuple):
    """Its Gramian is LL* + S, where S is zero but for its derivatives."""

    E: Inexact[Array, "p N"]
    F: Inexact[Array, "p p"]
    L: Inexact[Array, "p k"]
    S: Inexact[Array, "p p"] | None


class _Joint(NamedTuple):
    """From z = (x(0), c, x(h)) and the multiplier of a joined relation, back to its parts."""

    rows: Inexact[Array, "p N+p"]
    Q: Inexact[Array, "wide k"]
    middle: Inexact[Array, "N z"]


class Whole(NamedTuple):
    """The relation between x0 and x1, with Z·LL*·Z* = I."""

    relation: Relation
    Z: Inexact[Array, "p p"]
    # The length of each row of C, the joint with that condition, and those of the levels.
    lengths: Float[Array, "p 1"]
    last: _Joint
    joints: _Joint
    levels: Int[Array, ""]
    # The error in the relation. It is NaN if that is of no use.
    noise: Float[Array, ""]


class Columns(NamedTuple):
    """A solution. All of it adds up over a pair of columns."""

    x0: Inexact[Array, "N k"]
    c: Inexact[Array, "p k"]
    end: Inexact[Array, "N k"]
    multiplier: Inexact[Array, "p k"]


def relate(
    first: Interval, schedule: Schedule, count: Int[Array, ""], C: Array, discrete: bool
) -> Whole:
    """Join `count` levels. If the first interval has an S, the result has its derivatives."""
    (E, L, _, S), p = first, len(C)
    step = Relation(E, jnp.eye(len(E), dtype=E.dtype), L, S)

    def level(state: tuple[Relation, Array], doubles: Array) -> tuple[Any, _Joint]:
        later, worst = state
        joined, joint, loss = _join(earlier_interval(discrete, doubles, later, step), later)
        return (joined, jnp.maximum(worst, loss)), joint

    start = step, jnp.ones_like(schedule.fraction)
    (whole, worst), joints = repeat(
        level, start, schedule.doubles, count, differentiable=S is not None
    )
    lengths = lax.stop_gradient(norm(C, axis=1))[:, None]
    lengths, identity = jnp.where(lengths > 0, lengths, 1), jnp.eye(p, dtype=E.dtype)
    condition = Relation(C / lengths, identity, identity[:, :0], S if S is None else 0 * identity)
    whole, last, _ = _join(whole, condition)
    Z = _finite(factorisations.inverse(lax.stop_gradient(factorisations.at_least_square(whole.L))))
    steps = 2 * schedule.spans[jnp.maximum(count - 1, 0)]
    noise = 4 * epsilon(E.dtype) * jnp.sqrt(steps) * worst
    is_sound = (count > 0) & Z.any() & (noise * norm(Z) * jnp.maximum(norm(L), norm(whole.L)) < 0.1)
    return Whole(whole, Z, lengths, last, joints, count, jnp.where(is_sound, noise, jnp.nan))


def solve(whole: Whole, aim: Aim) -> Columns:
    (E, F, L, S), Z, x1 = whole.relation, whole.Z, aim.x1 / whole.lengths
    if S is not None:
        Z = whitener((Z @ L) @ adjoint(Z @ L) + Z @ S @ adjoint(Z)) @ Z
    c = Z @ (F @ x1 - E @ aim.x0)
    end = whole.last.middle @ jnp.vstack([aim.x0, c[: L.shape[1]], x1])
    return Columns(aim.x0, c, end, adjoint(Z) @ c)


def energy(whole: Whole, columns: Columns, tol: Array) -> tuple[Array, Bool[Array, " k"]]:
    """The energies, and whether their error, to first order, is within `tol`."""
    found = squared_norm(columns.c, axis=0)
    x0, c, end, multiplier = (norm(part, axis=0) for part in columns)
    error = 2 * multiplier * whole.noise * (x0 + end + norm(whole.relation.L) * c)
    # A gap of zero may be all rounding, which the first order does not see.
    error += (norm(whole.Z) * whole.noise * (x0 + end)) ** 2
    return found, (error <= tol * found) & jnp.isfinite(found)


def multipliers(whole: Whole, columns: Columns) -> tuple[Array, Array]:
    """The costate at time 0, and the multiplier of the condition Cx(T) = x1."""
    E, F, *_ = whole.relation
    return adjoint(E) @ columns.multiplier, adjoint(F) @ columns.multiplier / whole.lengths


def sums_over_steps(whole: Whole, columns: Columns, schedule: Schedule, discrete: bool) -> Motion:
    """Σxp* and Σcp*, for the costate p at the end of each step."""
    (x0, c, end, multiplier), L, N = columns, whole.relation.L, len(columns.x0)

    def level(state: tuple[Array, Array], row: tuple[Array, _Joint]) -> tuple[Any, None]:
        (sums, steps), (doubles, (rows, Q, middle)) = state, row
        (first, c, last), between = jnp.split(sums, 3), middle @ sums
        early = jnp.vstack([first, Q[:N] @ c, between]) @ rows[:, :N]
        late = jnp.vstack([between, Q[N:] @ c, last]) @ rows[:, N:]
        if discrete:
            early, steps = zeros_unless(doubles, early), steps + zeros_unless(~doubles, early)
        return (early + late, steps), None

    z = jnp.vstack([x0, whole.last.Q @ c[: L.shape[1]], end])
    top = z @ adjoint(multiplier) @ whole.last.rows[:, :N]
    rows = schedule.doubles, whole.joints
    sums, _ = repeat(level, (top, jnp.zeros_like(top)), rows, whole.levels, reverse=True)
    x, c, _ = jnp.split(sums[0] + sums[1], 3)
    return Motion(x, c, jnp.zeros_like(x))


def _join(earlier: Relation, later: Relation) -> tuple[Relation, _Joint, Float[Array, ""]]:
    """Also returns how much the elimination magnifies errors."""
    N, M = len(earlier.E), jnp.vstack([earlier.F, -later.E])
    frozen = lax.stop_gradient(M)
    basis, R = factorisations.qr(factorisations.at_least_square(frozen))
    inverse = _finite(factorisations.solve(R[:N, :N], adjoint(basis[:, :N])))
    rows = adjoint(basis[:, N:])
    if earlier.S is not None:
        # The rows that annihilate the varied M.
        change = variation(M)
        varied = jnp.eye(N, dtype=M.dtype) + inverse @ change
        rows -= rows @ change @ factorisations.solve(varied, inverse)
    early, late = rows[:, :N], rows[:, N:]
    wide = jnp.hstack([early @ earlier.L, late @ later.L])
    Q = factorisations.qr(adjoint(lax.stop_gradient(wide)))[0]
    L, S, k = wide @ Q, None, earlier.L.shape[1]
    if earlier.S is not None and later.S is not None:
        rest = variation(wide - L @ adjoint(Q))
        S = early @ earlier.S @ adjoint(early) + late @ later.S @ adjoint(late)
        S += rest @ adjoint(rest)
    forced = inverse @ jnp.vstack([earlier.L @ Q[:k], later.L @ Q[k:]])
    middle = jnp.hstack([inverse[:, :N] @ earlier.E, forced, -inverse[:, N:] @ later.F])
    loss = jnp.where(inverse.any(), norm(frozen) * norm(inverse) / N, jnp.inf)
    return Relation(early @ earlier.E, late @ later.F, L, S), _Joint(rows, Q, middle), loss


def _finite(matrix: Array) -> Array:
    """NaN would spoil the derivatives of whatever replaces a failed result."""
    return zeros_unless(jnp.isfinite(matrix).all(), matrix)
