"""The inverse of a Cholesky factor, with derivatives that need no further factorisation."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint
from jaxctrl._tracing.compilation import full_precision


@jax.custom_jvp
def whitener(G: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The lower triangular R with RGR* = I. Unless G is positive definite it is zero.

    NaN would spoil the derivatives of whatever replaces a failed result.
    """
    R = factorisations.inverse_cholesky(G)
    return jnp.where(jnp.isfinite(R[-1, -1]), R, 0)


@whitener.defjvp
@full_precision
def _whitener_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # With dR = -PR and P lower triangular, RGR* = I gives P + P* = R dG R*.
    R = whitener(primals[0])
    both = R @ tangents[0] @ adjoint(R)
    return R, -((jnp.tril(both) + jnp.tril(both, -1)) / 2) @ R
