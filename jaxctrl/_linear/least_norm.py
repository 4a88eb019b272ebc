"""The shortest c with C(E x0 + Lc) = x1, and how far it really misses.

The equations are solved by singular value decomposition, in two ways. First each is divided by
the size at which rounding acts on it, so that the units of the states do not matter and the
singular values of noise lie near eps. That can fail on a target whose tiniest entries are
themselves rounding noise, so the equations are also solved as they stand.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._linalg import compensated, factorisations
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._linear.doubling import Interval, Ladder
from jaxctrl._plans.goal import Goal
from jaxctrl._plans.status import Status, first_failure
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.derivatives import variation
from jaxctrl._tracing.loops import zeros_unless

# In units of eps, what may be rounding: in a scaled singular value, in each entry of a state, and
# in a target as a whole. The scale of the first is one sample, which may be small by chance.
MODEL_NOISE = 512
STATE_NOISE = 16
TARGET_NOISE = 1024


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


class _Equations(NamedTuple):
    """What depends on the system and C but not on the states. All that costs n³ is here."""

    # C[E, L], the same from ordinary arithmetic minus it, and CSC*.
    response: Compensated
    error: Inexact[Array, "p 2N"]
    remainder: Inexact[Array, "p p"]
    # For both ways: Z and V of `Solution`, the scaled singular value of each direction, and how
    # far a unit step along it moves the final state.
    Z: Inexact[Array, "2 k p"]
    V: Inexact[Array, "2 N k"]
    strengths: Float[Array, "2 k"]
    effects: Float[Array, "2 k"]
    singular_values: Float[Array, " k"]


def solve(ladder: Ladder, goal: Goal, tol: Float[Array, ""]) -> tuple[Solution, Outcome]:
    goal, tol = lax.stop_gradient((goal, tol))
    eps = epsilon(tol.dtype)
    equations = _decompose(ladder, goal.C)
    slacks = jnp.minimum(tol, np.array([math.sqrt(eps), TARGET_NOISE * eps], tol.dtype)) / 16
    both = _Equations(None, None, None, 0, 0, 0, 0, None)  # pyright: ignore[reportArgumentType]
    attempts = jax.vmap(_attempt, (both, None, 0))(equations, goal, slacks)
    used, coordinates, figures = attempts
    misses, residuals, roundings = figures.T

    # The second way counts as landing only if what it ignores is rounding. Otherwise it would
    # pass off the energy to a nearby, far cheaper target as the answer.
    faithful = residuals[1] <= TARGET_NOISE * eps + 8 * roundings[1]
    rescues = (misses[0] > tol) & (misses[1] < misses[0]) & (faithful | (misses[1] > tol))
    # The first way can also land, but spend most of its energy on that rounding.
    fragile = (used[0] & (equations.strengths[0] < eps ** (1 / 3))).any()
    saves = (residuals[1] <= TARGET_NOISE * eps) & (2 * roundings[1] < roundings[0])
    second = rescues | (fragile & saves & (misses[1] <= tol))
    miss, residual, rounding = jnp.where(second, figures[1], figures[0])

    failures = {
        Status.INVALID_INPUT: ~(ladder.schedule.valid & goal.valid & (tol > 0)),
        Status.HORIZON_TOO_LONG: ~ladder.schedule.covers,
        Status.OVERFLOW: ~ladder.finite | jnp.isinf(miss),
    }
    broken = functools.reduce(operator.or_, failures.values())
    failures[Status.UNREACHABLE] = (miss > tol) & (residual > jnp.maximum(miss / 2, 16 * rounding))
    failures[Status.ILL_CONDITIONED] = miss > tol

    chosen = (jnp.stack([~second, second]) & ~broken)[:, None]
    solution = Solution(equations.Z, equations.V, used & chosen, jnp.where(chosen, coordinates, 0))
    costate = solution.costate(goal)
    energy = squared_norm(solution.c) + jnp.vdot(costate, ladder.whole.S @ costate).real
    sigma = equations.singular_values
    full_rank = len(sigma) == len(goal.C) and sigma[-1] > 0
    condition = jnp.where(full_rank, (sigma[0] / sigma[-1]) ** 2, jnp.inf)
    miss = jnp.where(broken, jnp.inf, miss)
    return solution, Outcome(energy, miss, first_failure(failures), condition, rounding)


def _decompose(ladder: Ladder, C: Inexact[Array, "p N"]) -> _Equations:
    (p, N), eps = C.shape, epsilon(C.dtype)
    E, L, S = ladder.whole
    response = compensated.graded_product(Compensated.of(C), compensated.hstack([E, L]))
    rough = jnp.hstack([ladder.rough.E + jnp.eye(N, dtype=C.dtype), ladder.rough.L])
    error = C @ rough - response.high
    forced = response.map(lambda part: part[:, N:])

    size = abs(C) @ norm(L.high, axis=1) + norm(error[:, N:], axis=1) / eps
    sizes = jnp.stack([size, jnp.full_like(size, size.max())])
    weights = jnp.where(sizes > np.finfo(C.dtype).tiny / eps**2, 1 / sizes, 0)
    scaled = jnp.nan_to_num(weights[:, :, None] * forced.high)
    U, sigma, _ = jax.vmap(factorisations.svd)(scaled)
    visible = sigma > eps * jnp.maximum(4 * sigma[:, :1], _doubt(C))
    Z = jnp.where(visible, 1 / sigma, 0)[:, :, None] * adjoint(U) * weights[:, None, :]
    # Not the SVD's own V: c must agree with the costate to more digits than that has.
    V = compensated.graded_product(Compensated.of(Z.reshape(-1, p)), forced).high.reshape(2, -1, N)
    effects = norm(sizes[:, :, None] * U, axis=1) * sigma
    remainder = C @ S @ adjoint(C)
    return _Equations(
        response, error, remainder, Z, adjoint(V), sigma, effects, sigma[1] * size.max()
    )


def _attempt(equations: _Equations, goal: Goal, slack: Float[Array, ""]) -> tuple[Array, ...]:
    """Solve one way. Returns the directions used, the coordinates, and three relative misses."""
    response, error, remainder, Z, V, strengths, effects, singular_values = equations
    _, x0, x1, scale, _ = goal
    free, eps = response.high[:, : len(x0)], epsilon(x0.dtype)
    first = abs(Z @ (x1 - free @ x0))
    # A direction that may be noise would cost energy at random: use it only if it is needed.
    needed = first * effects > slack * scale
    used = (Z != 0).any(axis=1) & (needed | (strengths > MODEL_NOISE * eps))
    # So would a distance along it that is only the rounding of the states.
    moved = used & (
        needed | (first > STATE_NOISE * eps * (abs(Z) @ (abs(x1) + abs(free) @ abs(x0))))
    )

    def refine(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        coordinates = state[0] + jnp.where(moved, Z @ state[1], 0)
        reached = response @ jnp.concatenate([x0, V @ coordinates])
        residual = (x1 - reached.high) - reached.low - remainder @ (adjoint(Z) @ coordinates)
        return (coordinates, residual), None

    start = jnp.zeros(len(Z), Z.dtype), jnp.zeros_like(x1)
    (coordinates, residual), _ = lax.scan(refine, start, length=5)

    # Evaluating the input rounds it, and the compensated response is not exact either. A plan must
    # also stand the rounding of an integrator in the working precision, which `error` samples;
    # of that an eighth counts, since the promise to integrators is ten times the tolerance.
    motion = jnp.concatenate([x0, V @ coordinates])
    rounding = epsilon(x0.dtype) / 2 * singular_values[0] * norm(coordinates)
    bound = _doubt(goal.C) * (abs(error) + epsilon(x0.dtype) * abs(response.high)) @ abs(motion)
    distances = norm(jnp.stack([residual, bound, error @ motion / 8]), axis=1)
    miss = distances.sum() + rounding
    miss = jnp.where(jnp.isfinite(miss + squared_norm(coordinates)), miss, jnp.inf)
    return used, coordinates, jnp.stack([miss, distances[0], rounding]) / scale


def _doubt(C: Inexact[Array, "p N"]) -> float:
    """The error of compensated arithmetic over that of ordinary arithmetic, with a margin."""
    return 2.0 ** min(3 - compensated.extra_bits(C.dtype, 2 * C.shape[1]), 0)


def vary_solution(
    solution: Solution, whole: Interval, goal: Goal
) -> tuple[Float[Array, ""], Inexact[Array, " N"], Inexact[Array, " N"]]:
    """The energy, c and the costate λ, with their derivatives.

    The optimality condition is C(LL* + S)C*ν = x1 - CEx0. With ν = Z*μ, and multiplied by the
    frozen Z, its matrix is the identity up to rounding, so no derivative meets cond(W).
    """
    reached = whole.E @ zeros_unless(solution.used.any(), goal.x0)

    def one_way(solution: Solution) -> tuple[Array, Array, Array]:
        Z, V, used = solution.Z, solution.V, solution.used
        ZC = Z @ goal.C
        forced, gap = variation(ZC @ whole.L), variation(Z @ goal.x1 - ZC @ reached)

        def expand(mu: Array) -> tuple[Array, Array]:
            return V @ mu + adjoint(forced) @ mu, adjoint(ZC) @ mu

        def whitened_gramian(mu: Array) -> Array:
            c, costate = expand(jnp.where(used, mu, 0))
            return jnp.where(used, adjoint(V) @ c + forced @ c + ZC @ (whole.S @ costate), mu)

        def iterate(apply: Callable[[Array], Array], right: Array) -> Array:
            return lax.fori_loop(0, 3, lambda _, mu: mu + (right - apply(mu)), right)

        right = lax.stop_gradient(whitened_gramian(solution.coordinates))
        right += jnp.where(used, gap, 0)
        mu = lax.custom_linear_solve(whitened_gramian, right, iterate, iterate)
        return jnp.vdot(right, mu).real, *expand(mu)

    energy, c, costate = jax.vmap(one_way)(solution)
    return energy.sum(), c.sum(0), costate.sum(0)
