"""Greedy choice of the nodes to drive.

The Gramian of a set of drivers is the sum of their own, and each of those has a low rank to within
rounding. So the search works with thin factors, whose width depends on the data; it runs on the
host, in double precision.
"""

import heapq
import math
from typing import Any

import numpy as np
from jaxtyping import Inexact, Int

from jaxctrl._linear.schedule import explain_uncovered, most_doublings
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import is_traced, is_whole
from jaxctrl.networks._drivers import read_drivers
from jaxctrl.networks._system import read_first_order, usual_horizon

# Relative to the strongest response: the weakest that a plan can use, and what is rounding.
_FLOOR, _NOISE = 1e-10, 1e-14
# With ‖A‖h ≤ 1, these integrate the Gramian of one step to far below the floor's square.
_GAUSS_NODES, _TAYLOR_TERMS = 12, 20

_Factors = Inexact[np.ndarray, "candidates n width"]


def select_drivers(
    system: Any, count: int, T: Any = None, *, candidates: Any = None
) -> Int[np.ndarray, " count"]:
    """Choose nodes to drive, one at a time, each the one that adds most to log det(I + W/δ).

    W is the Gramian of the nodes chosen so far, so the objective is the logarithm of the volume
    that unit energy reaches. δ is 1e-20 times the largest eigenvalue that one candidate gives.
    Weaker directions are beyond double precision and add nothing, which keeps the objective
    meaningful while W is singular. It is submodular, so the choice attains at least 1 - 1/e of
    the best value for that count. That does not say that every target can be reached with it.

    Time is about O(n³·width·log(‖A‖T)) and memory O(n²·width), where the width is the numerical
    rank of one node's Gramian: near 10 for a normalised network and T = 1. It cannot be traced.

    Args:
        system: A first-order linear system, such as `networks.system` gives. Only A matters.
        count: How many nodes to choose.
        T: The horizon. The default is 1 in continuous time and `inf` in discrete.
        candidates: The nodes to choose from, as indices or a mask. All by default.

    Returns:
        Indices from 0, in the order chosen, so that the first few are the choice for a smaller
        count. For a graph they are positions in `list(graph)`.

    Example:
        >>> import jaxctrl as jc
        >>> chain = jc.networks.system([[0, 1, 0], [0, 0, 1], [0, 0, 0]])  # from 2 to 1 to 0
        >>> print(jc.networks.select_drivers(chain, 1))
        [2]
    """
    if is_traced((system, count, T, candidates)):
        raise ValueError("select_drivers cannot be traced; call it outside jit, vmap and grad.")
    system = read_first_order(system, "select_drivers")
    read_horizon(system, T := usual_horizon(system, T), infinite=True)
    nodes = _read_candidates(candidates, system._size)
    if not is_whole(count) or not 1 <= count <= len(nodes):
        raise ValueError(f"count must be a whole number from 1 to {len(nodes)}, but is {count!r}.")
    return nodes[_greedy(_node_factors(system, nodes, float(T)), count)]


def _read_candidates(candidates: Any, size: int) -> np.ndarray:
    B = read_drivers(candidates, size).values
    if B.dtype != bool:
        raise ValueError("candidates must be integer indices or a boolean mask, not weights.")
    return np.flatnonzero(B.any(axis=1))


def _greedy(factors: _Factors, count: int) -> list[int]:
    """Gains only fall as nodes are added, so an old gain that is not the largest can wait."""
    # The matrix M with M(δI + W)M* = I.
    whitener = np.eye(factors.shape[1]) / (_FLOOR * np.linalg.norm(factors, 2, (1, 2)).max())
    queue, chosen = [(-math.inf, node, -1) for node in range(len(factors))], []
    while len(chosen) < count:
        _, node, age = heapq.heappop(queue)
        whitened = whitener @ factors[node]
        if age < len(chosen):
            gain = np.log1p(np.linalg.svd(whitened, compute_uv=False) ** 2).sum()
            heapq.heappush(queue, (-gain, node, len(chosen)))
            continue
        U, sigma, _ = np.linalg.svd(whitened, full_matrices=False)
        whitener = whitener - (U * (1 - 1 / np.hypot(1, sigma))) @ (U.conj().T @ whitener)
        chosen.append(node)
    return chosen


def _node_factors(system: LinearSystem, nodes: np.ndarray, T: float) -> _Factors:
    """For each node, a thin F with FF* the Gramian of that node alone."""
    A = np.asarray(system.A, np.result_type(system._dtype, np.float64))
    if not np.isfinite(A).all():
        raise ValueError("A has entries that are not finite.")
    most = most_doublings(A.dtype)
    if system.discrete:
        step = A, np.eye(len(A))[nodes, :, None]
        digits = "0" * most if math.isinf(T) else f"{int(T):b}"[1:]
    else:
        rate = math.sqrt(np.linalg.norm(A, 1)) * math.sqrt(np.linalg.norm(A, np.inf)) or 1.0
        digits = "0" * (most if math.isinf(T) else max(math.ceil(math.log2(rate * T)), 0))
        step = _step(A, nodes, 1 / rate if math.isinf(T) else math.ldexp(T, -len(digits)))

    E, factors = step
    for digit in digits:
        if abs(E).max() < _NOISE / len(A):
            return factors
        E, factors = _join((E, factors), (E, factors))
        if digit == "1":
            E, factors = _join(step, (E, factors))
        if not abs(E).max() < 1e100:
            break
    if math.isinf(T):
        raise ValueError(explain_uncovered(system, T))
    if not abs(E).max() < 1e100:
        raise ValueError(f"The response overflows at T = {T:g}; shorten the horizon.")
    return factors


def _step(A: np.ndarray, nodes: np.ndarray, h: float) -> tuple[np.ndarray, _Factors]:
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    E, term, columns = np.zeros_like(A), np.eye(len(A), dtype=A.dtype), []
    for k in range(_TAYLOR_TERMS):
        E += term
        columns.append(term.T[nodes])
        term = term @ A * (h / (k + 1))
    powers = ((points + 1) / 2) ** np.arange(_TAYLOR_TERMS)[:, None]
    return E, np.stack(columns, axis=2) @ (powers * np.sqrt(weights * h / 2))


def _join(earlier: tuple[Any, _Factors], later: tuple[Any, _Factors]) -> tuple[Any, _Factors]:
    wide = np.concatenate([later[0] @ earlier[1], later[1]], axis=2)
    U, sigma, _ = np.linalg.svd(wide, full_matrices=False)
    width = (sigma > _NOISE * sigma.max()).sum(axis=1).max()
    return later[0] @ earlier[0], U[:, :, :width] * sigma[:, None, :width]
