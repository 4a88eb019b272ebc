"""One step of Radau IIA collocation for x' = f(t, x, u).

The equations of `radau` are solved by simplified Newton sweeps: each takes the Jacobians at the
nodes, factors one matrix and iterates with it. Whether that converged is left to the step control.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._simulation import radau
from jaxctrl._simulation.problem import jacobians
from jaxctrl._simulation.step import Increments, Step
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max, select

_MOST_SWEEPS = 4
# Up to this many states, all stages are factored together, which follows stiff directions that
# turn. Above it that costs too much, and one Jacobian stands for all, with more iterations.
_MOST_COUPLED_STATES = 32
_SPLIT_ITERATIONS = 16


def collocate(step: Step) -> Increments:
    """Solve a step. Only the last sweep, which starts from the solution, is differentiated."""
    frozen, eps = lax.stop_gradient(step), epsilon(step.h.dtype)

    def size(Z: Array) -> Array:
        return abs(frozen.x[0] + Z[:, 0]).max(0)

    def unsettled(state: tuple[Array, Array, Array]) -> Array:
        count, Z, change = state
        return (count == 0) | (count < _MOST_SWEEPS) & batch_max(change > eps**0.5 * size(Z))

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        Z, correction, _, _ = _sweep(frozen, state[1])
        return state[0] + 1, Z, abs(correction[:, 0]).max(0)

    Z = jnp.zeros((len(step.times) - 1, *step.x.shape), step.x.dtype)
    _, Z, change = lax.while_loop(unsettled, sweep, (jnp.zeros((), int), Z, size(Z)))
    solved = jnp.isfinite(Z).all() & (change.max() <= size(Z).max() / 100)

    # A step that is too long may overflow or leave the domain of f. It will be rejected, but a
    # zero cotangent would not cancel its NaN.
    Z, correction, defect, resolvents = _sweep(select(solved, step, frozen), Z)
    # No node would see a jump in A, B or f that comes before the first. Stiff modes forget it.
    unseen = radau.tableau(Z.dtype).points[1] * abs(
        defect.astype(resolvents.inverses.dtype) @ resolvents.inverses[0].T
    )
    doubt = lax.stop_gradient(abs(correction).max(0) + unseen)
    solved &= jnp.isfinite(doubt).all()
    Z, doubt = jnp.where(solved, Z, 0), jnp.where(solved, doubt, jnp.inf)
    rounding = frozen.system._rounding(*frozen.middle(lax.stop_gradient(Z)))
    noise = jnp.where(solved, frozen.h * abs(resolvents.inverses[0]) @ rounding, 0)
    return Increments(Z, doubt, resolvents, solved, noise)


def collocate_constant(step: Step, kept: radau.Resolvents) -> Increments:
    """A step with constant matrices, which reuses the resolvents while its length stays."""
    (A, B), h = step.system._coefficients(step.times[0]), step.h
    stale = batch_max(~(abs(h - kept.h) <= epsilon(h.dtype) ** 0.4 * h))
    kept = lax.cond(stale, lambda: radau.resolvents(A, B, h), lambda: kept)
    forcing = step.U[1:] @ B.T
    forcing = jnp.stack([forcing, jnp.zeros_like(forcing)], axis=1)
    Z, correction = radau.collocate(A, step.x, forcing, h, kept.inverses)
    return Increments(Z, abs(correction).max(0), kept, jnp.array(True))


def _sweep(step: Step, Z: Inexact[Array, "s 2 N"]) -> tuple[Array, Array, Array, radau.Resolvents]:
    """A better Z, the last correction, h times the defect at the step's start, and resolvents."""
    system, times, U, x, h = step
    method = radau.tableau(x.dtype)

    def states(Z: Array) -> Array:
        return x[None] + jnp.pad(Z, ((1, 0), (0, 0), (0, 0)))

    J, B = jax.vmap(jacobians, (None, 0, 0, 0))(system, times, states(Z)[:, 0], U)

    def rates(Z: Array) -> Array:
        solution, probe = states(Z).swapaxes(0, 1)
        rate = jax.vmap(system._rate)(times, solution, U)
        return jnp.stack([rate, jnp.einsum("sij,sj->si", J, probe)], axis=1)

    middle = len(times) // 2
    resolvents = radau.resolvents(J[middle], B[middle], h)
    if x.shape[1] <= _MOST_COUPLED_STATES:
        solve, count = _coupled_solver(J[1:], lax.stop_gradient(h)), radau.ITERATIONS
    else:
        solve, count = functools.partial(radau.solve_split, resolvents.inverses), _SPLIT_ITERATIONS
    Z, correction = radau.improve(lambda Z: rates(Z)[1:], solve, Z, h, count)
    defect = h * rates(Z)[0] - jnp.tensordot(method.differentiate[0, 1:], Z, 1)
    return Z, correction, lax.stop_gradient(defect), resolvents


def _coupled_solver(J: Inexact[Array, "s N N"], h: Float[Array, ""]) -> Callable[[Array], Array]:
    """Solve with the matrix whose block (i, j) is δ_ij I - h a_ij J_j."""
    s, N, _ = J.shape
    blocks = h * radau.tableau(J.dtype).a[:, None, :, None] * J.swapaxes(0, 1)[None]
    solve = factorisations.solver(jnp.eye(s * N, dtype=J.dtype) - blocks.reshape(s * N, s * N))
    return lambda right: solve(right.mT.reshape(s * N, -1)).reshape(s, N, -1).mT
