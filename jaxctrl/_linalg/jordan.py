"""The Jordan structure of a matrix that has been rounded. This runs on the host.

Rounding splits a block of size k into eigenvalues about eps^(1/k) apart, which may be complex, so
no one distance tells a split block from close neighbours. Two eigenvalues count as one here if
every point between them is an eigenvalue of some matrix within rounding of A. The mean of such a
cluster is as accurate as a simple eigenvalue.
"""

from typing import NamedTuple

import numpy as np

from jaxctrl._tracing.arrays import epsilon

# The roundings for each state that forming a matrix, as in VJV⁻¹, is taken to have cost.
_ROUNDINGS = 16
# Where the way between two eigenvalues is probed.
_PROBES = (0.5, 0.27, 0.73)


class Mode(NamedTuple):
    """One distinct eigenvalue, which has no imaginary part at all if it counts as real."""

    eigenvalue: complex
    multiplicity: int
    blocks: int
    largest_block: int


class Structure(NamedTuple):
    """The modes of A by ascending real part, and the evidence for them."""

    modes: list[Mode]
    # The least singular value that was taken to be nonzero, over the norm.
    margin: float
    # A = diag(units) @ balanced @ diag(1/units).
    balanced: np.ndarray
    units: np.ndarray
    # The size of a change to `balanced` that counts as rounding, over its norm.
    rounding: float


def jordan_structure(A: np.ndarray) -> Structure:
    """The structure of a real matrix, to the precision of its type, in O(n³)."""
    from scipy.linalg import lapack

    rounding = _ROUNDINGS * len(A) * epsilon(A.dtype)
    balanced, _, _, units, _ = lapack.dgebal(A.astype(float), scale=1, permute=0)  # pyright: ignore[reportAttributeAccessIssue]
    size = np.linalg.norm(balanced, 2)
    # A power of two, so that the eigenvalues of a triangular matrix stay exact.
    unit = np.ldexp(1.0, np.frexp(size)[1] - 1)
    size = size / unit or 1.0
    T = triangular_form(balanced / unit)[0]
    labels, margin = clusters(T, rounding * size)
    modes = []
    for label in np.unique(labels):
        members = T.diagonal()[labels == label]
        is_real = np.imag(members).min() <= 0 <= np.imag(members).max()
        mean = complex(members.mean().real if is_real else members.mean())
        blocks, largest, least = _blocks(T, labels == label, mean, rounding * size)
        modes.append(Mode(mean * unit, len(members), blocks, largest))
        margin = min(margin, least)
    modes.sort(key=lambda mode: (mode.eigenvalue.real, mode.eigenvalue.imag))
    return Structure(modes, float(min(margin / size, 1)), balanced, units, rounding)


def triangular_form(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The complex Schur form, as T and Q with A = QTQ*."""
    from scipy.linalg import rsf2csf, schur

    # By way of the real form, whose real eigenvalues get no imaginary part from rounding.
    T, Q = schur(A)[:2]
    return (T, Q) if np.iscomplexobj(T) else rsf2csf(T, Q)


def clusters(T: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """A label for each eigenvalue, and about the least change to T that joins two clusters."""
    points = T.diagonal()
    labels, margin = np.arange(len(T)), np.inf
    # Prim's algorithm: only the edges of the shortest spanning tree need a look.
    nearest, waiting = np.zeros(len(T), int), np.arange(len(T)) > 0
    while waiting.any():
        distances = abs(points - points[nearest])
        new = np.where(waiting, distances, np.inf).argmin()
        old = nearest[new]
        between = (points[old] + part * (points[new] - points[old]) for part in _PROBES)
        barrier = max(_least_singular_value(T, point) for point in between)
        if barrier <= noise:
            labels[new] = labels[old]
        else:
            margin = min(margin, barrier)
        waiting[new] = False
        nearest[abs(points - points[new]) < distances] = new
    return labels, margin


def _least_singular_value(T: np.ndarray, point: complex) -> float:
    """σ_min(T - point·I) for a triangular T, from above, by inverse iteration in O(n²)."""
    from scipy.linalg import solve_triangular

    shifted = T.copy(order="F")
    np.fill_diagonal(shifted, T.diagonal() - point)
    if not shifted.diagonal().all():
        return 0.0
    vector, growth = np.cos(np.arange(len(T))).astype(complex), 1.0
    with np.errstate(all="ignore"):
        for trans in (0, 2, 0, 2):
            vector = solve_triangular(shifted, vector, trans, check_finite=False)
            growth = np.linalg.norm(vector)
            vector = vector / growth
    return float(1 / growth) if 0 < growth < np.inf else 0.0


def _blocks(
    T: np.ndarray, members: np.ndarray, mean: complex, noise: float
) -> tuple[int, int, float]:
    """A cluster's number of blocks, the size of the largest, and the least nonzero σ met.

    This is Kublanovskaya's staircase: each pass removes the null space, which shortens every
    block by one.
    """
    from scipy.linalg import lapack

    size = members.sum()
    if size == 1:
        return 1, 1, np.inf
    ordered, *_, reciprocal_condition, _, _ = lapack.ztrsen(  # pyright: ignore[reportAttributeAccessIssue]
        members, T, T, job="E", wantq=0, lwork=max(1, 2 * size * (len(T) - size))
    )
    # Rounding in the rest of T reaches the cluster through its spectral projector.
    noise = 2 * noise / max(reciprocal_condition, noise**0.5)
    nilpotent = ordered[:size, :size] - mean * np.eye(size)
    nullities, least = [], np.inf
    while len(nilpotent):
        _, values, rows = np.linalg.svd(nilpotent)
        nullities.append(int(np.clip(np.sum(values <= noise), 1, min(nullities, default=size))))
        rank = len(values) - nullities[-1]
        least = min(least, values[:rank].min(initial=np.inf))
        nilpotent = rows[:rank] @ nilpotent @ rows[:rank].conj().T
    return nullities[0], len(nullities), least
