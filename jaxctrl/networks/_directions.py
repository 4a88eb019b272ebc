"""States in coordinates in which the Gramian is the identity, found from its factor."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import compensated, factorisations
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.norms import adjoint, norm
from jaxctrl._linalg.whitening import whitener
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.derivatives import variation


class Forcing(NamedTuple):
    """The Gramian LL* + S in the user's units. Derivatives come with S and `change` alone."""

    L: Compensated
    S: Inexact[Array, "n n"]
    # L from ordinary arithmetic minus L, which samples the effect of rounding the model.
    error: Inexact[Array, "n N"]
    change: Inexact[Array, "n N"]


class Directions(NamedTuple):
    """Some vectors, a row each, split along the directions in which the inputs act."""

    # The squared norm of a row is the energy to the part of that vector that can be reached.
    coordinates: Compensated
    unreached: Compensated
    # What a relative error of 1 in the entries of each vector could do to its coordinates.
    noise: Float[Array, "vectors n"]
    # For each direction, its scaled singular value (zero if rounding hides it), how far a unit
    # step along it moves the final state, and the error in that (NaN if the split has failed).
    strengths: Float[Array, " n"]
    effects: Float[Array, " n"]
    errors: Float[Array, " n"]


def split(
    forcing: Forcing, vectors: Compensated, magnitudes: Float[Array, "n vectors"], sizes: Array
) -> Directions:
    """Split the columns of `vectors`, with each equation divided by its entry of `sizes`.

    Only the `high` part of the coordinates has derivatives, which `vectors.high` carries in.
    """
    eps, n = epsilon(sizes.dtype), len(sizes)
    alive = sizes > math.sqrt(np.finfo(sizes.dtype).tiny)
    sizes = compensated.power_of_two(jnp.where(alive, sizes, sizes.max()))[:, None]
    L = forcing.L.map(lambda part: jnp.where(alive[:, None], part / sizes, 0))
    U, sigma, _ = factorisations.svd(L.high)
    visible = sigma > 4 * eps * sigma[0]
    Z = jnp.where(visible, 1 / sigma, 0)[:, None] * adjoint(U) * alive
    hidden = U * ~visible

    # The SVD whitens only to eps·√cond(W). A triangular correction gives the other digits, and
    # keeps what is doubtful about the weak directions out of the stronger ones.
    V = (Compensated.of(Z) @ L).high
    whitened, unscaled = V + Z @ (forcing.change / sizes), Z / sizes.T
    gramian = whitened @ adjoint(whitened) + unscaled @ forcing.S @ adjoint(unscaled)
    R = whitener(gramian + jnp.diag(~visible))
    exact = compensated.graded_product(Compensated.of(lax.stop_gradient(R)), Compensated.of(Z))

    scaled = vectors.map(lambda part: part / sizes)
    rest = Compensated.of((sizes * hidden) @ adjoint(hidden))
    both = Compensated(*map(jnp.vstack, zip(exact, rest, strict=True))) @ lax.stop_gradient(scaled)
    smooth = variation(jnp.nan_to_num(R @ (Z @ scaled.high)))
    return Directions(
        Compensated((both.high[:n] + smooth).T, both.low[:n].T),
        both.map(lambda part: part[n:].T),
        (abs(unscaled) @ magnitudes).T,
        jnp.where(visible, sigma, 0),
        norm(sizes * U, axis=0) * sigma,
        # A failed R is zero, which would make every target seem to cost nothing.
        jnp.where(R[0, 0] != 0, norm(forcing.error @ adjoint(V), axis=0), jnp.nan),
    )
