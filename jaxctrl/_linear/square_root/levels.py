"""How an interval is joined from two, and split into them again.

With a cost, the later interval's ‖Fx‖² falls on the earlier one's c. A QR factorisation completes
the square: c = Kx + Md, and the cost of both is x*Hx + ‖d‖² + ‖c_later‖². Without a cost, c = d.
Then d and c_later are packed into one vector.

E and L are the response to the inputs that the rounded K, M and Q stand for. They stay bounded
where the cost holds the state, so no horizon is too long for them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxctrl._linalg import compensated, factorisations
from jaxctrl._linalg.compensated import Compensated, graded_product
from jaxctrl._linalg.norms import adjoint
from jaxctrl._linear.square_root.packing import Packing, pack, repack, rewhiten
from jaxctrl._linear.square_root.step import Interval, Motion, with_feedback
from jaxctrl._tracing.derivatives import variation


class Level(NamedTuple):
    """(d, c_later) = Qc + R*λ. The small term R*λ undoes the rounding in Q."""

    later: Interval
    packing: Packing
    K: Inexact[Array, "N N"] | None = None
    M: Inexact[Array, "N N"] | None = None


def join(earlier: Interval, later: Interval) -> tuple[Interval, Level]:
    """With E and L in compensated arithmetic, and a factor of H in its place."""
    E, L, F, K, M = earlier.E, earlier.L, later.H, None, None
    if F is not None:
        N = len(F)
        identity, zero = jnp.eye(N, dtype=F.dtype), jnp.zeros_like(F)
        rows = [[F @ L.high, F @ E.high], [identity, zero], [zero, earlier.H]]
        basis, triangle = factorisations.qr(jnp.block(rows))
        # The rows of the identity make this block of the orthogonal factor the triangle's inverse.
        M = basis[N : 2 * N, :N]
        K, F = -M @ triangle[:N, N:], triangle[N:, N:]
        E, L = with_feedback(E, L, K), graded_product(L, Compensated.of(M))
    L, packing = pack(compensated.hstack([graded_product(later.E, L), later.L]))
    S = later.E.high @ earlier.S @ adjoint(later.E.high) + later.S + packing.R @ adjoint(packing.R)
    return Interval(later.E @ E, L, F, S), Level(rounded(later), packing, K, M)


def rejoin(earlier: Interval, later: Interval, frozen: Level) -> tuple[Interval, Level]:
    """`join` with derivatives, by products alone. Its L is only the change in L.

    The rest S of an interval is of second order in a change, so (I + SH)⁻¹ = I - SH to third.
    """
    (E1, L1, H, S1), E2, (_, packing, K, M) = earlier, later.E, frozen
    if K is not None and M is not None:
        E2, H2 = (matrix - matrix @ S1 @ later.H for matrix in (later.E, later.H))
        pull = adjoint(L1) @ H2
        M = rewhiten(M, pull @ L1)
        K = K - M @ (adjoint(M) @ variation(pull @ (E1 + L1 @ K)))
        E1, L1 = E1 + L1 @ K, L1 @ M
        H += adjoint(K) @ K + adjoint(E1) @ H2 @ E1
    L, packing = repack(variation(jnp.hstack([E2 @ L1, later.L])), packing)
    S = E2 @ S1 @ adjoint(later.E) + later.S + packing.R @ adjoint(packing.R)
    return Interval(E2 @ E1, L, H, S), Level(later, packing, K, M)


def split(level: Level, earlier: Interval, motion: Motion) -> tuple[Motion, Motion]:
    """The motions over both parts of an interval, from that over the whole.

    Q is orthonormal, so the input keeps its digits, where the textbook formula B*Φ(T - t)*λ would
    lose half of them to the size of the costate λ.
    """
    (later, (Q, R), K, M), (x, c, costate) = level, motion
    early_c, late_c = jnp.split(Q @ c + adjoint(R) @ costate, 2)
    if K is not None and M is not None:
        early_c = K @ x + M @ early_c
    middle, early_costate = earlier.E @ x + earlier.L @ early_c, adjoint(later.E) @ costate
    if later.H is not None:
        early_costate -= later.H @ middle
        if earlier.S is not None:
            early_costate -= later.H @ (earlier.S @ early_costate)
    if earlier.S is not None:
        middle += earlier.S @ early_costate
    return Motion(x, early_c, early_costate), Motion(middle, late_c, costate)


def rounded(exact: Interval) -> Interval:
    H = None if exact.H is None else adjoint(exact.H) @ exact.H
    return Interval(exact.E.high, exact.L.high, H)
