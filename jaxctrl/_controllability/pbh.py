"""The test of Popov, Belevitch and Hautus: the rank of [L(λ), B] at each root of det L."""

import math

import numpy as np
from jaxtyping import Inexact

from jaxctrl._controllability.model import Model
from jaxctrl._linalg.jordan import clusters, triangular_form


def pbh_rank(model: Model) -> int:
    """The dimension less the order to which [L(λ), B] loses rank at each eigenvalue, in O(N⁴)."""
    coefficients, lost = _coefficients(model), 0
    T = triangular_form(model.balanced.A)[0]
    labels = clusters(T, model.level)[0]
    for label in np.unique(labels):
        cluster = T.diagonal()[labels == label]
        # The mean of a cluster is far more accurate than its members.
        lost += _order_of_zero(coefficients, cluster.mean(), len(cluster), model.level)
    return model.dimension - lost


def _coefficients(model: Model) -> Inexact[np.ndarray, "l+1 n n+m"]:
    """Those of [L(λ), B], in the units of position and time of the balanced pair."""
    n, rate = len(model.B), model.balanced.rate
    units = np.exp2(model.exponents[:n])
    L = np.stack(model.coefficients) * units
    for power in range(len(model.lower)):
        L[: power + 1] /= rate
    rows = abs(L).max((0, 2))[:, None]
    B = np.zeros((len(L), *model.B.shape), L.dtype)
    B[0] = model.B / rows
    columns = abs(B).max((0, 1))
    return np.concatenate([L / rows, B / np.where(columns > 0, columns, 1)], axis=2)


def _order_of_zero(coefficients: np.ndarray, point: complex, most: int, level: float) -> int:
    """How many uncontrollable states have this eigenvalue.

    The rank at the point counts Jordan chains only. Their lengths show in the block Toeplitz
    matrices of the Taylor coefficients, whose left null space grows until the longest chain ends.
    """
    powers = range(len(coefficients))
    taylor = [
        sum(math.comb(k, j) * point ** (k - j) * coefficients[k] for k in powers[j:])
        for j in powers
    ]
    order = 0
    for length in range(1, most + 1):
        toeplitz = sum(np.kron(np.eye(length, k=j), taylor[j]) for j in powers)
        values = np.linalg.svd(toeplitz, compute_uv=False)
        previous, order = order, int(np.sum(values <= level * max(values[0], 1)))
        if order == previous or order >= most:
            break
    return min(order, most)
