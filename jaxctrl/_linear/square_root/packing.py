"""How two responses are packed into one (Stillfjord and Tronarp, arXiv:2310.13462).

Two intervals in a row respond to their two vectors c through a wide matrix. Its QR factorisation
gives a Q with orthonormal columns that packs both vectors into one:

    wide = LQ* + R,    RQ = 0.

Q is only a choice of basis. Whatever it is, the Gramian is exactly LL* + RR*. This is used twice.

- L is carried in compensated arithmetic, so it describes the very inputs that the rounded Q stands
  for, and a miss can be measured. R is then the rounding of the QR factorisation.
- A QR factorisation has no derivative where it loses rank. Derivatives freeze Q instead, and let
  L and R follow the system through products alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.norms import adjoint
from jaxctrl._tracing.derivatives import variation


class Packing(NamedTuple):
    Q: Inexact[Array, "wide N"]
    R: Inexact[Array, "N wide"]


def pack(wide: Compensated) -> tuple[Compensated, Packing]:
    """The square L of a wide matrix, and the packing that gives it."""
    Q = factorisations.qr(adjoint(wide.high))[0]
    L = wide @ Q
    kept = L @ adjoint(Q)
    # Q is orthonormal only to rounding, which is the size of R, so project once more.
    _, R = _project((wide.high - kept.high) + (wide.low - kept.low), Q)
    return L, Packing(Q, R)


def repack(change: Array, packing: Packing) -> tuple[Array, Packing]:
    """The change in L, and the packing with the changed R, when the wide matrix changes."""
    L, R = _project(change, packing.Q)
    return L, Packing(packing.Q, packing.R + R)


def rewhiten(basis: Inexact[Array, "k k"], form: Inexact[Array, "k k"]) -> Inexact[Array, "k k"]:
    """A frozen basis in which `form` is the identity, varied so that it remains so.

    This is the series of (I + Δ)^(-1/2) at Δ = 0, so three orders of derivative are exact.
    """
    change = variation(adjoint(basis) @ form @ basis)
    identity = jnp.eye(len(basis), dtype=basis.dtype)
    return basis - basis @ change @ (identity / 2 - change @ (3 / 8 * identity - 5 / 16 * change))


def _project(wide: Array, Q: Array) -> tuple[Array, Array]:
    packed = wide @ Q
    return packed, wide - packed @ adjoint(Q)
