"""Whether a motion on a mesh lands, and if not, whether a finer mesh or the optimiser may help."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._collocation import collocation, jumps, nodal
from jaxctrl._collocation.collocation import Grid, IntervalMaps
from jaxctrl._collocation.defect import sample_defect
from jaxctrl._collocation.forces import forces
from jaxctrl._collocation.replay import replay
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._plans.goal import Attempt
from jaxctrl._plans.landing import Landing
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status, first_failure
from jaxctrl._semilinear.equations import Equations
from jaxctrl._semilinear.iteration import Search
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import epsilon

# The samples of a defect that jumps give its integral to about this part of its absolute value's.
_SAMPLING_ERROR = 1 / 8
# A search that fails is costly, so it is repeated on finer meshes only up to this size.
_MOST_IN_VAIN = 128
_NEAR = 1e-2


class Verdict(NamedTuple):
    """A result without its problem, which a loop over a batch would copy for each member."""

    # It has no path.
    plan: Plan
    inputs: Inexact[Array, "P q m"]
    states: Inexact[Array, "P q+1 N"]
    # Each interval's error over what is allowed.
    excess: Float[Array, " P"]
    # Whether there is no fixed point to be had, on this mesh or a finer one.
    needs_optimiser: Bool[Array, ""]


def judge(
    equations: Equations, halves: IntervalMaps, search: Search, tol: Array, samples: int
) -> Verdict:
    """`halves` are the maps of the halved mesh, with `samples` of the defect in each interval."""
    system, T, edges, (X, c) = equations.system, equations.T, equations.edges, search.found
    G, eps, shares = equations.sensitivity.inputs, epsilon(T.dtype), jnp.diff(edges)
    F = None if system._is_linear else forces(system, equations.grid.times, X)
    U, states, energy = equations.inputs(c), equations.states(c, F), squared_norm(equations.V @ c)
    motion = Attempt(system, T, states, energy, norm(G, axis=1))
    landing, defects = _replay(equations, halves, motion, U, c, tol, samples)
    is_short, is_stiff = landing.is_unreachable(margin=16), jnp.isnan(landing.miss)
    if system._is_linear:
        is_known = landing.is_conclusive(G, abs(equations.sensitivity.start).max())
    else:
        # A force may reach what the linear part cannot, unless no input acts at all.
        N = states.shape[-1]
        is_known = ~equations.maps.ends[..., N : N + U[0].size].any()
    is_lost = (~search.converged | is_short) & ~is_known & (not system._is_linear)
    misses = landing.misses & ~is_lost

    multiplier = adjoint(equations.whitening.Z) @ c
    noise = jnp.nan_to_num(16 * eps * norm(motion.strengths * multiplier) / norm(c))
    errors = nodal.local_errors(motion, edges, U, defects, noise, misses & ~is_short)
    aim, limit = nodal.error_limits(T.dtype)
    is_coarse = (errors > jnp.where(misses, aim, limit)).any()

    hopeless = _hopeless(equations, tol)
    is_hopeless = jnp.stack(list(hopeless.values())).any()
    is_undefined = search.undefined & ~search.converged
    hopeless[Status.NOT_FINITE] |= is_undefined
    failures = {
        Status.NOT_CONVERGED: is_lost & ~is_coarse,
        Status.UNRESOLVED: is_coarse | is_stiff,
        Status.UNREACHABLE: (is_short | ~search.converged) & is_known,
        Status.ILL_CONDITIONED: misses,
    }
    plan = landing.plan(
        None,  # pyright: ignore[reportArgumentType]
        first_failure(hopeless | failures),
        energy=energy,
        condition=nodal.condition_of(G),
        iterations=search.iterations,
        step_sizes=search.step_sizes,
        attempted=~is_hopeless & ~is_undefined,
    )

    # A search that ends near the target may only be jumping to and fro across a node.
    is_near = (landing.miss < _NEAR) & equations.whitening.visible.all()
    excess = errors / jnp.where(is_lost & ~is_near, limit, aim)
    # A miss that no interval owns up to may still be the mesh's, up to a point.
    longest = jnp.select([is_lost, is_stiff, misses], [1, 1 / 4096, 1 / 16], 1)
    excess = jnp.where(shares > longest, jnp.inf, excess)
    is_vain = is_hopeless | is_undefined | (is_lost & ((shares > 0).sum() > _MOST_IN_VAIN))
    needs_optimiser = is_lost & ~is_hopeless & (is_undefined | ~is_coarse)
    return Verdict(plan, U, states, jnp.where(is_vain, 0, excess), needs_optimiser)


def _replay(
    equations: Equations,
    halves: IntervalMaps,
    motion: Attempt,
    U: Array,
    c: Array,
    tol: Array,
    samples: int,
) -> tuple[Landing, Float[Array, "P N"]]:
    """Where the input leads on the halved mesh, and what even that leaves out of each interval."""
    system, T, goal = equations.system, equations.T, equations.goal
    edges = collocation.halve(equations.edges)
    U, states = collocation.on_halves(U), collocation.on_halves(motion.states[:, 1:])
    defect = sample_defect(system, T, edges, U, states, samples)
    X = states[..., : system._size]
    final = replay(system, Grid.of(edges, T), halves, goal.x0, U, X, jnp.nan_to_num(defect.net))
    defects = defect.total[::2] + defect.total[1::2]
    effect = jnp.einsum("ipj,pj->i", abs(equations.sensitivity.states), jnp.nan_to_num(defects))
    doubt = equations.rounding(c) + _SAMPLING_ERROR * norm(effect)
    return goal.landing(motion, final, doubt, tol), defects


def _hopeless(equations: Equations, tol: Array) -> dict[Status, Bool[Array, ""]]:
    """The failures that no mesh and no method mends."""
    system, T = equations.system, equations.T
    defined = jnp.isfinite(equations.maps.nodes).all()
    valid = equations.goal.valid & (T > 0) & jnp.isfinite(T) & (tol > 0) & jumps.are_valid(system)
    if isinstance(system._linear_part, TimeInvariantSystem):
        valid &= defined
    return {
        Status.INVALID_INPUT: ~valid,
        Status.NOT_FINITE: ~defined,
        Status.OVERFLOW: ~jnp.isfinite(equations.sensitivity.start).all(),
    }
