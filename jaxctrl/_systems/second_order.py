"""Mechanical systems: mass, damping and stiffness."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Real

from jaxctrl._linalg.trigonometric import wave_kernels
from jaxctrl._systems import checks
from jaxctrl._systems.companion import PolynomialSystem


class SecondOrderSystem(PolynomialSystem):
    """The system Mx'' + Dx' + Kx = Bu, with the output y = Cx.

    A state is one row, the position, or two rows, the position and the velocity. Without
    damping the transition matrix comes from `wave_kernels`, which needs no square root of K.

    Args:
        K: The n×n stiffness. It may be singular, indefinite or unsymmetric.
        B: The n×m input matrix. A vector is one column, and None means no inputs.
        M: The mass, which must be invertible. None is the identity.
        D: The damping. None is no damping.
        C: The p×n output matrix, applied to the position.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.SecondOrderSystem([[8]], [1], M=[[2]]).first_order().A)
        [[ 0.  1.]
         [-4. -0.]]
    """

    K: Inexact[Array, "n n"]
    M: Inexact[Array, "n n"] | None
    D: Inexact[Array, "n n"] | None

    def __init__(self, K: Any, B: Any, *, M: Any = None, D: Any = None, C: Any = None) -> None:
        K = checks.read_square(K, "K")
        size = len(K.values)
        M = None if M is None else checks.read_square(M, "M", size)
        D = None if D is None else checks.read_square(D, "D", size)
        self.K, self.M, self.D, self.B, self.C = checks.unify(
            K, M, D, checks.read_input_matrix(B, size), checks.read_output_matrix(C, size)
        )
        self.discrete = False
        if M is not None:
            checks.require_invertible(M, self.B.dtype, "mass matrix M")

    @property
    def order(self) -> int:
        """Always 2."""
        return 2

    def _polynomial(self) -> tuple[list[Array], Array | None]:
        return [self.K, jnp.zeros_like(self.K) if self.D is None else self.D], self.M

    def _propagator(self, t: Real[Array, ""]) -> Inexact[Array, "N N"]:
        if self.D is not None:
            return super()._propagator(t)
        K = -self.first_order().A[self._size :, : self._size]
        cosine, sine = wave_kernels(K, t)
        return jnp.block([[cosine, sine], [-K @ sine, cosine]])
