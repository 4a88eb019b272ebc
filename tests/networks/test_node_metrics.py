"""Average and modal controllability of directed networks."""

import jax
import numpy as np
import pytest
import scipy.linalg
from nctpy.metrics import ave_control, modal_control
from numpy.testing import assert_allclose

import jaxctrl as jc
from jaxctrl.networks import average_controllability, modal_controllability, system

DIRECTED = np.random.default_rng(0).random((5, 5)) * (1 - np.eye(5))


def modal_by_definition(A):
    values, left = scipy.linalg.eig(A, left=True, right=False)
    return abs(left) ** 2 @ (1 - abs(values) ** 2)


def test_average_controllability_is_what_an_impulse_at_the_node_causes():
    network = system(DIRECTED, [0], discrete=True)
    A = np.asarray(network.A)
    powers = [np.linalg.matrix_power(A, t) for t in range(200)]
    assert_allclose(average_controllability(network, 5), np.square(powers[:5]).sum((0, 1)), 1e-14)
    assert_allclose(average_controllability(network), np.square(powers).sum((0, 1)), 1e-14)
    assert_allclose(average_controllability(network), ave_control(A, "discrete"), 1e-13)
    with pytest.raises(ValueError, match="stable"):
        average_controllability(jc.LinearSystem(2 * A, np.eye(5, 1), discrete=True))
    with pytest.raises(ValueError, match="shorten"):
        average_controllability(jc.LinearSystem(2 * A, np.eye(5, 1), discrete=True), 10**5)


def test_modal_controllability_unlike_nctpy_s_ignores_the_order_of_the_nodes():
    A = np.asarray(system(DIRECTED, discrete=True).A)
    for matrix, order in ((A, slice(None)), (A[::-1, ::-1], slice(None, None, -1))):
        found = np.asarray(modal_controllability(jc.LinearSystem(matrix, discrete=True)))
        assert_allclose(found[order], modal_by_definition(A), 1e-12)
    assert abs(modal_control(A[::-1, ::-1])[::-1] - modal_control(A)).max() > 1e-3


def test_repeated_eigenvalues_are_refused_unless_the_matrix_is_normal():
    rings = scipy.linalg.block_diag(np.roll(np.eye(3), 1, axis=0), np.eye(2))
    assert_allclose(modal_controllability(system(rings, discrete=True)), 0.75, 1e-15)
    rotation = np.linalg.qr(DIRECTED)[0]
    for adjacency in (np.eye(5, k=1), rotation @ np.eye(5, k=1) @ rotation.T):
        with pytest.raises(ValueError, match="not defined"):
            modal_controllability(system(adjacency, discrete=True))


def test_modal_controllability_has_derivatives():
    def modal(A):
        return modal_controllability(jc.LinearSystem(A, discrete=True))

    slope = jax.jit(lambda A, along: jax.jvp(modal, (A,), (along,))[1])
    along = np.random.default_rng(1).normal(size=(5, 5))
    ends = [modal_by_definition(DIRECTED / 4 + step * along) for step in (1e-6, -1e-6)]
    assert_allclose(slope(DIRECTED / 4, along), (ends[0] - ends[1]) / 2e-6, atol=1e-7)
    complete, along = np.full((5, 5), 0.1), along + along.T
    assert_allclose(slope(complete, along), -0.2 * along.sum(axis=1), 1e-13)
