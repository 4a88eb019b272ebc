"""The examples are the papers' own."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxctrl as jc


def test_example_6_1_has_the_printed_matrices_and_the_known_energy():
    problem = jc.examples.sharma_george_linear()
    K, B = np.asarray(problem.system.K), np.asarray(problem.system.B)
    root = np.array([[1, -2, 0], [-2, 1, -1], [0, -2, 1]])
    assert_array_equal(K, root @ root)
    assert_array_equal(np.hstack([B, K @ B, K @ K @ B]), [[0, 2, 24], [0, -2, -28], [1, 3, 25]])
    assert jc.steer(*problem).energy == pytest.approx(1673.5110958, abs=1e-7)
