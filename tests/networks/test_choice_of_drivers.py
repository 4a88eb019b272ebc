"""Choosing and weighting drivers, against brute force, chance and SciPy."""

import itertools

import mpmath
import numpy as np
import optax
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl.networks import optimize_drivers, select_drivers, system
from tests.reference import exact_response


def random_network(n, seed, density=0.4):
    random = np.random.default_rng(seed)
    return random.random((n, n)) * (random.random((n, n)) < density)


@pytest.mark.parametrize(("discrete", "T"), [(False, 0.05), (False, 6), (True, 3), (True, 13)])
def test_each_choice_is_the_best_next_one_and_the_set_keeps_the_guarantee(discrete, T):
    n, network = 6, system(random_network(6, 1), discrete=discrete)
    chosen = select_drivers(network, 3, T).tolist()
    with mpmath.workdps(40):
        own = [exact_response(network.A, row, T, discrete=discrete)[1] for row in np.eye(n)]
        floor = 1e-20 * max(np.linalg.norm(np.array(W.tolist(), float), 2) for W in own)

        def objective(nodes):
            return mpmath.log(mpmath.det(sum((own[i] / floor for i in nodes), mpmath.eye(n))))

        for k in range(3):
            best = max(objective([*chosen[:k], i]) for i in range(n) if i not in chosen[:k])
            assert objective(chosen[: k + 1]) > best - 1e-4
        best = max(map(objective, itertools.combinations(range(n), 3)))
        assert objective(chosen) > (1 - 1 / np.e) * best


def test_choices_made_while_the_gramian_is_singular_beat_chance():
    n, random = 60, np.random.default_rng(0)
    adjacency = random_network(n, 0, 0.05)
    network = system(adjacency + adjacency.T)
    points, weights = np.polynomial.legendre.leggauss(14)
    A = np.asarray(network.A)
    response = np.stack([scipy.linalg.expm(A * (t + 1) / 2) for t in points], 2) * weights**0.5

    def strengths(sets):
        """The eigenvalues of each set's Gramian."""
        factors = response[:, sets].swapaxes(0, 1).reshape(len(sets), n, -1)
        return np.linalg.svd(factors, compute_uv=False) ** 2

    chosen = select_drivers(network, 24)
    assert strengths([chosen[:7]]).min() < 1e-24
    for count in (14, 24):
        sets = [random.choice(n, count, replace=False) for _ in range(30)]
        found = strengths([chosen[:count], *sets])
        volumes, mean_energies = np.log(found).sum(axis=1), (1 / found).sum(axis=1)
        assert volumes[0] > volumes[1:].max()
        assert mean_energies[0] < np.median(mean_energies[1:])


def test_candidates_and_endless_horizons():
    network = system(random_network(6, 1))
    assert set(select_drivers(network, 2, candidates=[5, 3, 1])) < {1, 3, 5}
    assert_array_equal(select_drivers(network, 4, np.inf), select_drivers(network, 4, 200))
    unstable = jc.LinearSystem(np.eye(2))
    for arguments, cause in [
        ((network, 7), "from 1 to 6"),
        ((network, 2.0), "whole number"),
        ((unstable, 1, np.inf), "stable"),
        ((unstable, 1, 1000), "overflows"),
    ]:
        with pytest.raises(ValueError, match=cause):
            select_drivers(*arguments)


ADJACENCY = random_network(4, 2, 0.7)
STARTS, TARGETS = np.random.default_rng(3).normal(size=(2, 3, 4))


@pytest.fixture(scope="module")
def optimum():
    """The mean energy as a function of the squared weights, and where they are best with sum 4."""
    A = np.asarray(system(ADJACENCY).A)

    def outer(t):
        return np.einsum("ik,jk->ijk", *[scipy.linalg.expm(A * t)] * 2)

    own, gaps = scipy.integrate.quad_vec(outer, 0, 1)[0], TARGETS - STARTS @ scipy.linalg.expm(A).T

    def energy(squares):
        return np.trace(gaps @ np.linalg.solve(own @ squares, gaps.T)) / len(gaps)

    budget = {"type": "eq", "fun": lambda squares: squares.sum() - 4}
    found = scipy.optimize.minimize(
        energy, np.ones(4), bounds=[(0, 4)] * 4, constraints=budget, tol=1e-14
    )
    return energy, found.x


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.5)])
def test_the_weights_are_those_that_scipy_finds(optimum, optimizer):
    energy, squares = optimum
    best = optimize_drivers(system(ADJACENCY), STARTS, TARGETS, 1, optimizer=optimizer)
    weights = np.asarray(best.weights)
    assert_allclose(weights**2, squares, atol=1e-4)
    assert_allclose(best.energy, [energy(weights**2), energy(squares)], rtol=1e-9)
    assert (1 - 1e-6) * float(best.energy) <= float(best.lower_bound) <= energy(squares)
    assert_allclose(best.system.B, np.diag(weights))
    assert "no weights give less" in str(best)


def test_an_optimiser_that_climbs_leaves_the_start_scaled_to_the_budget(optimum):
    start, uphill = np.array([1, 2, 2, 1.0]), optax.scale(0.05)
    network = system(ADJACENCY, start)
    best = optimize_drivers(network, STARTS, TARGETS, 1, budget=40, optimizer=uphill, steps=3)
    assert np.all(np.diff(np.asarray(best.history)) > 0)
    assert_allclose(best.weights, 2 * start)
    assert_allclose(best.energy, optimum[0](4 * start**2), rtol=1e-12)
    assert float(best.lower_bound) < optimum[0](10 * optimum[1])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"budget": 0}, "positive"),
        ({"steps": -1}, "whole number"),
        ({"optimizer": "adam"}, "Optax"),
        ({"x0": STARTS[:2]}, "as many"),
        ({"system": system(ADJACENCY, np.zeros(4))}, "no input"),
    ],
)
def test_bad_options_are_refused(options, cause):
    problem = {"system": system(ADJACENCY), "x0": STARTS, "x1": TARGETS, "T": 1}
    with pytest.raises(ValueError, match=cause):
        optimize_drivers(**problem | options)
