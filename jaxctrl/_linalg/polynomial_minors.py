"""The largest minors of [L(λ), B], for a matrix polynomial L with integer coefficients."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxctrl._linalg.integers import cramer, interpolate

Columns = tuple[int, ...]


def polynomial_minors(
    coefficients: Shaped[np.ndarray, "l+1 n n"], B: Shaped[np.ndarray, "n m"]
) -> dict[Columns, Shaped[np.ndarray, " n*l+1"]]:
    """For each choice of n columns, the coefficients of their determinant, lowest power first.

    The leading coefficient of L must not be singular.
    """
    degree = len(B) * (len(coefficients) - 1)
    samples = itertools.islice(_samples(coefficients, B), degree + 1)
    points, determinants, solved = zip(*samples, strict=True)
    minors = dict(_minors(np.array(determinants, object), np.stack(solved, axis=-1)))
    table = interpolate(points, np.stack(list(minors.values()), axis=-1))
    return dict(zip(minors, table.T, strict=True))


def _samples(coefficients: np.ndarray, B: np.ndarray) -> Iterator[tuple[int, Any, np.ndarray]]:
    """λ, det L(λ) and adj L(λ) B at 0, 1, -1, 2, …, except where the determinant vanishes."""
    # It has at most nl roots, since the leading coefficient is not singular.
    for count in range(1, 2 * len(B) * len(coefficients)):
        point = count // 2 * (-1) ** count
        L = np.sum([A * point**power for power, A in enumerate(coefficients)], axis=0)
        if (solution := cramer(L, B)) is not None:
            yield point, *solution


def _minors(
    determinant: Shaped[np.ndarray, " points"], solved: Shaped[np.ndarray, "n m points"]
) -> Iterator[tuple[Columns, Shaped[np.ndarray, " points"]]]:
    """Every minor, from those that exchange at most one column of L for one of B.

    By Sylvester's identity, exchanging r columns gives an r×r minor of `solved`, divided by the
    power r - 1 of the determinant. Each is expanded along its first row.
    """
    n, m, _ = solved.shape
    yield tuple(range(n)), determinant
    smaller: dict[tuple[Columns, Columns], np.ndarray] = {((), ()): determinant}
    for r in range(1, min(n, m) + 1):
        current = {}
        for dropped in itertools.combinations(range(n), r):
            kept = tuple(column for column in range(n) if column not in dropped)
            # The new columns stand at the end, not in the places of those that they replace.
            sign = (-1) ** sum(column > other for column in kept for other in dropped)
            for added in itertools.combinations(range(m), r):
                total = np.zeros_like(determinant)
                for k, column in enumerate(added):
                    cofactor = smaller[dropped[1:], added[:k] + added[k + 1 :]]
                    total += (-1) ** k * solved[dropped[0], column] * cofactor
                current[dropped, added] = minor = total // determinant
                yield kept + tuple(n + column for column in added), sign * minor
        smaller = current
