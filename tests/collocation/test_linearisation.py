"""The linearised intervals, against the linear system that has the force in its matrix."""

import jax
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._collocation.collocation import Grid, interval_maps
from jaxctrl._collocation.linearisation import linearise
from tests.reference import relative_error


@jax.jit
def both_ways(A, D):
    grid, n = Grid.of(np.array([0, 0.4, 1]), 1.0), len(A)
    B, X = np.ones(n), np.zeros((2, 12, n))
    maps = interval_maps(jc.SemilinearSystem(jc.LinearSystem(A, B), lambda t, x: x), grid)
    linearised = linearise(maps, X, X, D + X[..., None])
    exact = interval_maps(jc.LinearSystem(A + D, B), grid)
    return jax.tree.map(lambda M: M[..., :-1], linearised), exact


@pytest.mark.parametrize("n", [2, 5])
@pytest.mark.parametrize("size", [0, 1e-6, 0.02, 0.1, 3])
def test_weak_and_strong_forces_are_eliminated_to_rounding(n, size):
    A, D = np.random.default_rng(n).normal(size=(2, n, n))
    for found, expected in zip(*both_ways(A, size * D), strict=True):
        assert relative_error(found, expected) < 1e-13
