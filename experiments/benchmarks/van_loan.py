"""The usual way to the least energy: one block exponential (Van Loan, 1978) and a solve."""

from typing import Any

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import scipy.linalg


def in_jax(A: Any, B: Any, x0: Any, x1: Any) -> jax.Array:
    """For one system over T = 1. The states are vectors, or have a column for each transition."""
    return _energy(jnp, jax.scipy.linalg, A, B, x0, x1)


def in_scipy(A: Any, B: Any, x0: Any, x1: Any) -> np.ndarray:
    return _energy(np, scipy.linalg, A, B, x0, x1)


def stacked_in_scipy(A: Any, B: Any, x0: Any, x1: Any) -> np.ndarray:
    """For a stack of systems, which NumPy solves faster than SciPy's Cholesky does."""
    E, W = response(np, scipy.linalg, A, B)
    gap = x1[..., None] - E @ x0[..., None]
    return (gap * np.linalg.solve(W, gap)).sum((1, 2))


@mpmath.workdps(50)
def exact_energy(*problem: np.ndarray) -> float:
    """To 50 digits, as a reference."""
    A, B, x0, x1 = (mpmath.matrix(part.tolist()) for part in problem)
    n, block = A.rows, mpmath.zeros(2 * A.rows)
    block[:n, :n], block[:n, n:], block[n:, n:] = A, B * B.T, -A.T
    block = mpmath.expm(block)
    gap = x1 - block[:n, :n] * x0
    return float((gap.T * mpmath.lu_solve(block[:n, n:] * block[:n, :n].T, gap))[0])


def _energy(xp: Any, linalg: Any, A: Any, B: Any, x0: Any, x1: Any) -> Any:
    E, W = response(xp, linalg, A, B)
    gap = x1 - E @ x0
    return (gap * linalg.cho_solve(linalg.cho_factor(W), gap)).sum(0)


def response(xp: Any, linalg: Any, A: Any, B: Any) -> tuple[Any, Any]:
    n = A.shape[-1]
    block = linalg.expm(xp.block([[A, B @ B.mT], [xp.zeros_like(A), -A.mT]]))
    return block[..., :n, :n], block[..., :n, n:] @ block[..., :n, :n].mT
