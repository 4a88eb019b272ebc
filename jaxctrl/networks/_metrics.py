"""Average and modal controllability of each node (Gu et al., Nature Communications 2015)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._linear.gramians import gramian_and_status
from jaxctrl._linear.schedule import explain_uncovered
from jaxctrl._plans.status import Status
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import epsilon, is_traced
from jaxctrl._tracing.compilation import compiled, full_precision
from jaxctrl._tracing.loops import batch_max
from jaxctrl.networks._system import read_first_order, usual_horizon


def average_controllability(system: Any, T: Any = None) -> Float[Array, " n"]:
    """For each node, the trace of the Gramian when that node alone is driven.

    That is ∫₀ᵀ‖e^(At)eᵢ‖²dt, or Σ‖Aᵗeᵢ‖² over the steps t = 0, …, T - 1: how much activity an
    impulse at node i causes. It depends on A alone, not on the system's drivers. The relative
    error is about eps·‖A‖T, and the cost O(n³ log(‖A‖T)).

    Args:
        system: A first-order linear system, such as `networks.system` gives.
        T: The horizon. As in nctpy, the default is 1 in continuous time and `inf` in discrete.

    Returns:
        One value for each node. Under a JAX transformation they are NaN where a plain call raises.

    Raises:
        ValueError: If T is `inf` and the system is not stable, or the values overflow.

    Example:
        >>> import jaxctrl as jc
        >>> chain = jc.networks.system([[0, 0], [2, 0]], discrete=True)  # from node 0 to node 1
        >>> print(jc.networks.average_controllability(chain))
        [5. 1.]
    """
    system = read_first_order(system, "average_controllability")
    T = read_horizon(system, usual_horizon(system, T), infinite=True)
    # All n traces are on the diagonal of one Gramian: that of A* with every node driven.
    W, status = gramian_and_status(_dual(system), T, factor=False)
    if is_traced(W) or int(status) == Status.OK:
        return jnp.diag(W).real
    if status == Status.HORIZON_TOO_LONG:
        raise ValueError(explain_uncovered(system, float(T)))
    raise ValueError("The response is not finite; check the entries of A, or shorten the horizon.")


def modal_controllability(system: Any) -> Float[Array, " n"]:
    """For each node, Σⱼ (1 - |λⱼ|²)|vᵢⱼ|²: how well it reaches the modes that decay fast.

    The λⱼ are the eigenvalues of A, and the vⱼ its left eigenvectors of unit length, which say how
    strongly an input at node i moves mode j. For an undirected network, or any normal A, this is
    1 - Σⱼ|Aᵢⱼ|², exact to rounding. Otherwise it has at least half the digits, and costs O(n³).

    The measure is meant for discrete time. As in nctpy, the same formula is applied to the A of a
    continuous system, which for an undirected network without loops gives the same values minus 1.

    Args:
        system: A first-order linear system, such as `networks.system` gives. Only A matters.

    Returns:
        One value for each node. Under a JAX transformation they are NaN where a plain call raises.
        At a normal A, derivatives hold for changes that keep it normal.

    Raises:
        ValueError: If A is not normal and has a repeated eigenvalue, so that the eigenvectors, and
            with them the measure, are not defined.

    Example:
        >>> import jaxctrl as jc
        >>> pair = jc.networks.system([[0, 1], [1, 0]], discrete=True)
        >>> print(jc.networks.modal_controllability(pair))
        [0.75 0.75]
    """
    A = read_first_order(system, "modal_controllability").A
    if not is_traced(A) and np.array_equal(A, np.conj(A).T):
        return jax.device_put(1 - (abs(np.asarray(A)) ** 2).sum(axis=1))
    values = _modal(A)
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(
            "Modal controllability is not defined for this directed network, whose eigenvalues "
            "repeat or nearly so; use average_controllability, or make the network undirected."
        )
    return values


@compiled()
def _dual(system: LinearSystem) -> LinearSystem:
    matrices = adjoint(system.A), jnp.eye(system._size, dtype=system._dtype)
    return eqx.tree_at(lambda s: (s.A, s.B), system, matrices)


@compiled()
def _modal(A: Inexact[Array, "n n"]) -> Float[Array, " n"]:
    n, fixed = len(A), lax.stop_gradient(A)
    # The diagonal's mean changes no eigenvector, and would hide the asymmetry of weak edges.
    centred = fixed - jnp.trace(fixed) / n * jnp.eye(n)
    commutator = centred @ adjoint(centred) - adjoint(centred) @ centred
    normal = norm(commutator) <= 16 * epsilon(A.dtype) * squared_norm(centred)
    plain = 1 - (squared_norm(A, axis=0) + squared_norm(A, axis=1)) / 2

    def general() -> Array:
        # Distinct eigenvalues stand in for a normal matrix, whose own would put NaN in gradients.
        stand_in = jnp.diag(jnp.arange(n)).astype(A.dtype)
        return jnp.where(normal, plain, _from_modes(jnp.where(normal, stand_in, A)))

    return lax.cond(batch_max(~normal), general, lambda: plain)


def _from_modes(A: Inexact[Array, "n n"]) -> Float[Array, " n"]:
    values, vectors = _eigen(adjoint(A).astype(np.result_type(A.dtype, np.complex64)))
    vectors = vectors / norm(vectors, axis=0)
    result = (vectors * vectors.conj()).real @ (1 - (values * values.conj()).real)

    # To first order, rounding A turns each eigenvector towards the others by this much.
    A, values, vectors = lax.stop_gradient((A, values, vectors))
    conditions = norm(factorisations.inverse(vectors), axis=1)
    turns = epsilon(A.dtype) * abs(A).max() * (abs(_inverse_gaps(values)) @ conditions)
    return jnp.where(turns.max() <= math.sqrt(epsilon(A.dtype)), result, jnp.nan)


@jax.custom_jvp
def _eigen(matrix: Complex[Array, "n n"]) -> tuple[Complex[Array, " n"], Complex[Array, "n n"]]:
    """Eigenvalues and eigenvectors. Derivatives are right up to the scale of each vector."""
    return factorisations.one_at_a_time(lambda matrix: tuple(jnp.linalg.eig(matrix)))(matrix)


@_eigen.defjvp
@full_precision
def _eigen_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
    values, vectors = _eigen(primals[0])
    change = factorisations.inverse(vectors) @ tangents[0] @ vectors
    return (values, vectors), (jnp.diag(change), vectors @ (_inverse_gaps(values) * change))


def _inverse_gaps(values: Complex[Array, " n"]) -> Complex[Array, "n n"]:
    """1/(λⱼ - λᵢ) at [i, j], and zero on the diagonal."""
    same = jnp.eye(len(values), dtype=bool)
    return jnp.where(same, 0, 1 / jnp.where(same, 1, values - values[:, None]))
