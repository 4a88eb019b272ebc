"""The orthogonal staircase test."""

import numpy as np

from jaxctrl._controllability.model import Model
from jaxctrl._tracing.arrays import epsilon


def staircase_rank(model: Model, steps: int | None) -> int:
    """The number of states on the stairs of the balanced pair, in O(N³).

    Each stair rotates the states that are left, so that the last stair drives as few of them as
    possible. It ends where that coupling is below rounding.
    """
    from scipy.linalg import get_lapack_funcs, qr

    A, coupling, _ = model.balanced
    N, rank = model.dimension, 0
    tolerance = max(model.level, N * epsilon(model.dtype))
    (reflect,) = get_lapack_funcs(("ormqr",), (A,))  # pyright: ignore[reportGeneralTypeIssues]
    for _ in range(steps or N):
        directions, strengths, _ = np.linalg.svd(coupling, full_matrices=False)
        driven = int(np.sum(strengths > tolerance))
        rank += driven
        if not driven or rank == N:
            break
        reflectors = qr(directions[:, :driven], mode="raw")[0]
        A = reflect("L", "C" if np.iscomplexobj(A) else "T", *reflectors, A, 64 * N)[0]
        A = reflect("R", "N", *reflectors, A, 64 * N)[0]
        A, coupling = A[driven:, driven:], A[driven:, :driven]
    return rank
