"""The roots of the weights of a cost, and how fast they make a motion."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg.balancing import balance
from jaxctrl._linalg.norms import adjoint, norm_bound
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.weights import Roots
from jaxctrl._tracing.derivatives import variation


def fastest_rate(system: TimeInvariantSystem, roots: Roots) -> Float[Array, ""]:
    """A bound on how fast optimal motions change: the norm of the balanced Hamiltonian matrix."""
    form = lax.stop_gradient(system).first_order()
    blocks = form.B @ roots.whitener, adjoint(roots.F)
    sizes = jnp.stack([abs(block).max() for block in blocks])
    # The unit of the costate is free, so only the product of the two sizes matters.
    G, S = (
        sizes.prod() * (scaled := block / jnp.where(size > 0, size, 1)) @ adjoint(scaled)
        for block, size in zip(blocks, sizes, strict=True)
    )
    hamiltonian = jnp.block([[form.A, G], [S, -adjoint(form.A)]])
    scaling = balance(hamiltonian)
    return norm_bound(hamiltonian * (scaling / scaling[:, None]))


def anchored(value: Any, formula: Any) -> Any:
    """`value`, with the derivatives of a `formula` that gives it less accurately."""
    return jax.tree.map(lambda known, varied: known + variation(varied), value, formula)


def rewhiten(basis: Inexact[Array, "k k"], form: Inexact[Array, "k k"]) -> Inexact[Array, "k k"]:
    """A frozen basis in which `form` is the identity, varied so that it remains so.

    This is the series of (I + Δ)^(-1/2) at Δ = 0, so three orders of derivative are exact.
    """
    change = variation(adjoint(basis) @ form @ basis)
    identity = jnp.eye(len(basis), dtype=basis.dtype)
    return basis - basis @ change @ (identity / 2 - change @ (3 / 8 * identity - 5 / 16 * change))
