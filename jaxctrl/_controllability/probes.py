"""σ_min[A - λI, B] at many points λ, at O(n²m) each after one Schur form."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Inexact

from jaxctrl._controllability.local_minima import Local, expand, probe_by_svd
from jaxctrl._linalg.jordan import triangular_form

# Up to this many states, an SVD at each point is as quick.
_SMALL = 48
_VECTORS = 6
_MOST_SWEEPS = 30

_thin_svd = functools.partial(np.linalg.svd, full_matrices=False)


class Probes:
    """With A* = QSQ*, the adjoint of the pencil is the triangle S - λ̄I above the rows B*Q.

    Folding those rows into the triangle gives R with the pencil's singular values, and inverse
    iteration on a few vectors finds the smallest.
    """

    def __init__(self, A: Inexact[np.ndarray, "n n"], B: Inexact[np.ndarray, "n m"]) -> None:
        self.A, self.B = A, B

    def rough(self, point: complex) -> Local:
        """An expansion whose σ may be too large where the next singular values are close to it."""
        return self._probe(point, converge=False)

    def accurate(self, point: complex) -> Local:
        return self._probe(point, converge=True)

    def _probe(self, point: complex, *, converge: bool) -> Local:
        point = np.complex128(point)
        local = self._iterate(point, converge) if len(self.A) > _SMALL else None
        return local or probe_by_svd(_thin_svd, self.A, self.B, point)

    @functools.cached_property
    def _reduced(self) -> tuple[np.ndarray, np.ndarray]:
        S, Q = triangular_form(self.A.conj().T)
        return np.asfortranarray(S), np.asfortranarray(self.B.conj().T @ Q)

    def _iterate(self, point: complex, converge: bool) -> Local | None:
        """None if the iteration overflows or is too slow."""
        import scipy.linalg

        lapack: Any = scipy.linalg.lapack
        (S, rows), n = self._reduced, len(self.A)
        R, diagonal = S.copy(order="F"), np.diag_indices(n)
        R[diagonal] -= np.conj(point)
        R, reflectors, blocks, _ = lapack.ztpqrt(0, min(8 + len(rows), 32), R, rows, overwrite_a=1)
        floor = np.finfo(float).eps ** 1.25
        R[diagonal] = np.where(abs(R[diagonal]) < floor, floor, R[diagonal])

        U, last = np.random.default_rng(0).standard_normal((n, _VECTORS)).astype(complex), np.inf
        for sweep in range(_MOST_SWEEPS):
            V = np.linalg.qr(lapack.ztrtrs(R, U, trans=2)[0])[0]
            image = lapack.ztrtrs(R, V)[0]
            if not np.isfinite(image).all():
                return None
            U, inverses, turn = _thin_svd(image)
            sigmas = 1 / np.maximum(inverses, inverses[0] * floor)
            if last - sigmas[0] <= 1e-13 * sigmas[0] + floor or (sweep and not converge):
                below = np.zeros((len(rows), _VECTORS), complex)
                top, below, _ = lapack.ztpmqrt(0, reflectors, blocks, U, below, trans="C")
                return expand(point, sigmas, turn @ V.conj().T @ top, below[:, 0])
            last = sigmas[0]
        return None
