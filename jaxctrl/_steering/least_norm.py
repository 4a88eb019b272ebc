"""The shortest c with C(E x0 + Lc) = x1, and how far it really misses.

The equations are solved by singular value decomposition, in two ways. First each is divided by
the size at which rounding acts on it, so that the units of the states do not matter and the
singular values of noise lie near eps. That can fail on a target whose tiniest entries are
themselves rounding noise, so the equations are also solved as they stand.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._linalg import twofold
from jaxctrl._linalg.arrays import epsilon
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._linalg.tracing import variation, zeros_unless
from jaxctrl._linalg.twofold import Twofold
from jaxctrl._response.doubling import Interval, Ladder
from jaxctrl._steering.status import Status
from jaxctrl._systems.states import Task

# In units of eps: scaled singular values below the first may be rounding in the model, and a
# residual below the second may be rounding in the target.
_MODEL_NOISE = 32
_TARGET_NOISE = 1024


class Goal(NamedTuple):
    """A task in balanced units: C x(T) = x1 from x0."""

    C: Inexact[Array, "p N"]
    x0: Inexact[Array, " N"]
    x1: Inexact[Array, " p"]
    # What a miss is measured against, and whether the task was finite. If not, it is now zero.
    scale: Float[Array, ""]
    valid: Bool[Array, ""]

    @staticmethod
    def of(task: Task, scaling: Float[Array, " N"]) -> "Goal":
        parts = task.selector(), task.start.ravel(), task.target.ravel()
        finite = [jnp.isfinite(part).all() for part in parts]
        C, x0, x1 = map(zeros_unless, finite, parts)
        scale = jnp.maximum(norm(x0), norm(x1))
        valid = jnp.stack(finite).all()
        return Goal(C * scaling, x0 / scaling, x1, jnp.where(scale > 0, scale, 1), valid)


class Solution(eqx.Module):
    """Both ways of solving, along the first axis of each array. It has no derivative."""

    # Z·CL = V* on the directions that rounding leaves visible, and Z is zero on the others.
    Z: Inexact[Array, "2 k p"]
    V: Inexact[Array, "2 N k"]
    # c = V·coordinates. Only the way that was chosen uses any direction.
    used: Bool[Array, "2 k"]
    coordinates: Inexact[Array, "2 k"]

    @property
    def c(self) -> Inexact[Array, " N"]:
        return jnp.einsum("wik,wk->i", self.V, self.coordinates)

    def costate(self, goal: Goal) -> Inexact[Array, " N"]:
        """The λ with c = L*λ."""
        return adjoint(goal.C) @ jnp.einsum("wkp,wk->p", self.Z.conj(), self.coordinates)


class Outcome(NamedTuple):
    """What is known of a solution. `rounding` is the miss that one eps of error in c can cause."""

    energy: Float[Array, ""]
    miss: Float[Array, ""]
    status: Int[Array, ""]
    condition: Float[Array, ""]
    rounding: Float[Array, ""]


def solve(ladder: Ladder, goal: Goal, tol: Float[Array, ""]) -> tuple[Solution, Outcome]:
    """All that costs n³ here depends on the system and C alone, and not on the states."""
    goal, tol = lax.stop_gradient((goal, tol))
    C, x0, x1, scale, _ = goal
    N, eps = len(x0), epsilon(x0.dtype)
    response = Twofold.of(C) @ twofold.hstack(ladder.whole)
    free, forced = jnp.split(response.high, 2, axis=1)

    # Twofold arithmetic errs like ordinary arithmetic, by a factor 2^-bits. Four bits are margin.
    doubt = 2.0 ** min(4 - twofold.extra_bits(x0.dtype, 2 * N), 0)
    noise = norm(C @ ladder.rough.L - forced, axis=1)
    size = abs(C) @ norm(ladder.whole.L.high, axis=1) + noise / eps
    sizes = jnp.stack([size, jnp.full_like(size, size.max())])
    weights = jnp.where(sizes > np.finfo(x0.dtype).tiny / eps**2, 1 / sizes, 0)
    U, sigma, Vh = jnp.linalg.svd(jnp.nan_to_num(weights[:, :, None] * forced), full_matrices=False)
    visible = sigma > eps * jnp.maximum(4 * sigma[:, :1], doubt)
    gains = jnp.where(visible, 1 / sigma, 0)
    Z, V = gains[:, :, None] * adjoint(U) * weights[:, None, :], adjoint(Vh)
    strength = sigma[1, 0] * size.max()
    # How far a unit coordinate moves the final state.
    effects = norm(sizes[:, :, None] * U, axis=1) * sigma

    def attempt(Z: Array, V: Array, sigma: Array, effect: Array, slack: Array) -> tuple[Array, ...]:
        # A direction that may be noise would cost energy at random: use it only if it is needed.
        needed = abs(Z @ (x1 - free @ x0)) * effect > slack * scale
        used = (Z != 0).any(axis=1) & ((sigma > _MODEL_NOISE * eps) | needed)

        def refine(coordinates: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            reached = response @ jnp.concatenate([x0, V @ coordinates])
            residual = (x1 - reached.high) - reached.low
            return coordinates + jnp.where(used, Z @ residual, 0), (coordinates, norm(residual))

        coordinates, residual = lax.scan(refine, jnp.zeros(len(Z), Z.dtype), length=4)[1]
        return used, coordinates[-1], residual[-1] / scale

    slacks = jnp.minimum(tol / 16, jnp.array([eps**0.5, _TARGET_NOISE * eps / 16], tol.dtype))
    used, coordinates, residuals = jax.vmap(attempt)(Z, V, sigma, effects, slacks)

    # Evaluating the input rounds it, and the twofold response is not exact either.
    lengths = norm(coordinates, axis=1)
    rounding = eps * strength * lengths / scale
    free_error = norm(C @ (ladder.rough.E @ x0) - free @ x0) + eps * norm(abs(free) @ abs(x0))
    misses = residuals + rounding + doubt * (norm(noise) * lengths + free_error) / scale
    misses = jnp.where(jnp.isnan(misses), jnp.inf, misses)

    # The second way counts as landing only if what it ignores is rounding. Otherwise it would
    # pass off the energy to a nearby, far cheaper target as the answer.
    lands = (misses <= tol) & jnp.array([True, False]).at[1].set(
        residuals[1] <= _TARGET_NOISE * eps + 4 * rounding[1]
    )
    second = ~lands[0] & (lands[1] | ((misses[1] > tol) & (misses[1] < misses[0])))
    miss, residual, rounding, length = (
        jnp.where(second, each[1], each[0]) for each in (misses, residuals, rounding, lengths)
    )
    schedule = ladder.schedule
    failures = {
        Status.INVALID_INPUT: ~(schedule.valid & goal.valid & (tol > 0)),
        Status.HORIZON_TOO_LONG: ~schedule.covers,
        Status.OVERFLOW: ~(ladder.finite & jnp.isfinite(miss) & jnp.isfinite(length**2)),
    }
    broken = jnp.stack(list(failures.values())).any()
    failures[Status.UNREACHABLE] = (miss > tol) & (residual > 0.9 * miss)
    failures[Status.ILL_CONDITIONED] = miss > tol
    status = jnp.select(list(failures.values()), [np.int32(each) for each in failures], np.int32(0))

    chosen = (jnp.stack([~second, second]) & ~broken)[:, None]
    solution = Solution(Z, V, used & chosen, jnp.where(chosen, coordinates, 0))
    full_rank = len(C) <= N and sigma[1, -1] > 0
    condition = jnp.where(full_rank, (sigma[1, 0] / sigma[1, -1]) ** 2, jnp.inf)
    miss = jnp.where(broken, jnp.inf, miss)
    return solution, Outcome(squared_norm(solution.c), miss, status, condition, rounding)


def vary_solution(
    solution: Solution, whole: Interval, S: Inexact[Array, "N N"], goal: Goal
) -> tuple[Float[Array, ""], Inexact[Array, " N"], Inexact[Array, " N"]]:
    """The energy, c and the costate λ, with their derivatives.

    The optimality condition is C(LL* + S)C*ν = x1 - CEx0. Multiplied by the frozen Z on both
    sides its matrix is the identity, up to variations, so no derivative meets cond(W).
    """
    C = goal.C
    forced, remainder = variation(C @ whole.L), C @ S @ adjoint(C)
    gap = variation(goal.x1 - C @ (whole.E @ zeros_unless(solution.used.any(), goal.x0)))

    def one_way(solution: Solution) -> tuple[Array, Array, Array]:
        Z, V, used = solution.Z, solution.V, solution.used

        def expand(mu: Array) -> tuple[Array, Array]:
            nu = adjoint(Z) @ mu
            return nu, adjoint(forced) @ nu

        def whitened_gramian(mu: Array) -> Array:
            kept = jnp.where(used, mu, 0)
            nu, shift = expand(kept)
            change = adjoint(V) @ shift + Z @ (forced @ (V @ kept + shift) + remainder @ nu)
            return mu + jnp.where(used, change, 0)

        def identity(_: object, right: Array) -> Array:
            return right

        right = solution.coordinates + jnp.where(used, Z @ gap, 0)
        mu = lax.custom_linear_solve(whitened_gramian, right, identity, identity)
        nu, shift = expand(mu)
        return jnp.vdot(right, mu).real, V @ mu + shift, adjoint(C) @ nu

    energy, c, costate = jax.vmap(one_way)(solution)
    return energy.sum(), c.sum(0), costate.sum(0)
