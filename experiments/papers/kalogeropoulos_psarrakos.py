"""Kalogeropoulos and Psarrakos (2004): the example, with its two input vectors."""

from collections.abc import Iterator

import numpy as np

import jaxctrl as jc

from .comparison import Comparison

A0, A1, A2 = np.array([[[1, -1], [-1, -1]], [[0, 1], [1, 0]], [[1, 0], [0, 1]]])
P1 = [
    [-2, 0, 1, 0, -1, 0],
    [2, 1, 0, -1, 1, 0],
    [-1, 0, 1, 1, 0, 0],
    [0, 1, 0, 0, 0, 0],
    [1, 0, 0, 0, 0, 0],
]
P2 = [
    [-2, 0, 1, 0, 1, 0],
    [2, 1, -1, 1, 0, 0],
    [-1, -1, 0, 0, -1, 0],
    [0, 0, 0, -1, 0, 0],
    [1, 0, 0, 0, 0, 0],
]


def comparisons() -> Iterator[Comparison]:
    s = 3  # the value of λ at which the published polynomials are compared
    determinant = s**4 - s**2 + 2 * s - 2
    minors = [determinant, s**3 + s, s**2 + 1, s**2 - s, s - 1, 0]
    yield from case("System (12)", [0, 1], s, minors, P1, rank=5, stuck_modes=[])
    minors = [determinant, s - s**2, 1 - s, s - s**3, 1 - s**2, 0]
    yield from case("System (13)", [1, 0], s, minors, P2, rank=4, stuck_modes=[1])


def case(
    name: str, B: list, s: int, minors: list, P: list, rank: int, stuck_modes: list
) -> Iterator[Comparison]:
    system = jc.HigherOrderSystem([A0, A1, A2], B)
    pbh = jc.controllability(system, method="pbh")
    yield Comparison(f"{name}: controllable by Theorem 1", not stuck_modes, pbh.controllable)
    if stuck_modes:
        modes = np.real_if_close(pbh.uncontrollable_modes)
        yield Comparison(f"{name}: the λ at which [L(λ), B] loses rank", stuck_modes, modes)
    pencil = np.column_stack([A2 * s**2 + A1 * s + A0, np.multiply(B, s), B])
    yield Comparison(f"{name}: the minors at λ = {s}", [minors], jc.compound_matrix(pencil, 2))
    yield Comparison(f"{name}: the Plücker matrix", P, jc.plucker_matrix(system))
    # The Plücker matrix's rank is one more than the controllable dimension.
    dimension = jc.controllability(system, method="plucker").rank
    yield Comparison(f"{name}: its rank", rank, dimension + 1)
