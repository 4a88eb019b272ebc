"""Tables with a cost, and the energy of each input, against Pontryagin's conditions in SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import jaxctrl as jc
from jaxctrl.networks import optimize_drivers, transition_energies

N = 5
random = np.random.default_rng(0)
A, STATES = random.normal(size=(N, N)) / 4, random.normal(size=(3, N))
B, ROOT = np.eye(N, 4) + random.normal(size=(N, 4)) / 3, random.normal(size=(N, 3))
S, R, FIXED = ROOT @ ROOT.T, np.eye(4) + 0.2, random.normal(size=N)
SHARES = {"start": (1, 0), "target": (0, 1), "midpoint": (0.5, 0.5)}


def energies(A, B, S, R, reference, x0, x1, T, discrete=False):
    """Each input's energy, by shooting on z = (x, 1, p) from the middle of the horizon."""
    gain, zero = np.linalg.solve(R, B.T), np.zeros((N, 1))
    states, pull = np.hstack([A, zero, B @ gain]), np.hstack([S, -S @ reference[:, None]])
    if discrete:
        costates = np.linalg.solve(A.T, np.hstack([pull, np.eye(N)]))
        states = np.hstack([A, zero, 0 * A]) + B @ gain @ costates
        step = np.vstack([states, np.eye(1, 2 * N + 1, N), costates])
        flows = [np.linalg.matrix_power(step, k) for k in range(T + 1)]
        inner, weights = flows[1:], np.ones(T)
    else:
        H = np.vstack([states, np.zeros(2 * N + 1), np.hstack([pull, -A.T])])
        nodes, weights = np.polynomial.legendre.leggauss(40)
        flows = [scipy.linalg.expm(H * T / 2 * t) for t in (-1, *nodes, 1)]
        inner, weights = flows[1:-1], weights * T / 2
    z = np.linalg.solve(np.vstack([flows[0][: N + 1], flows[-1][:N]]), [*x0, 1, *x1])
    return weights @ np.array([gain @ (flow @ z)[N + 1 :] for flow in inner]) ** 2


def table(A, B, S, R, reference, T, discrete=False):
    def entry(x0, x1):
        named = isinstance(reference, str)
        xr = np.array(SHARES[reference]) @ [x0, x1] if named else reference
        return energies(A, B, S, R, xr, x0, x1, T, discrete)

    return np.array([[entry(x0, x1) for x1 in STATES] for x0 in STATES])


@pytest.mark.parametrize("reference", [FIXED, *SHARES], ids=["fixed", *SHARES])
def test_each_pair_has_its_own_reference(reference):
    system, cost = jc.LinearSystem(A, B), jc.QuadraticCost(S, R, reference)
    expected = table(A, B, S, R, reference, 1.5)
    found = transition_energies(system, STATES, 1.5, cost=cost, per_input=True)
    assert_allclose(found, expected, rtol=1e-11)
    plan = jc.steer(system, STATES[0], STATES[2], 1.5, cost=cost)
    assert_allclose(plan.input_energy, expected[0, 2], rtol=1e-11)


@pytest.mark.parametrize("weak", [1, 1e-6], ids=["direct", "square root"])
@pytest.mark.parametrize(("discrete", "T"), [(False, 1.5), (True, 3)])
def test_both_methods_serve_both_kinds_of_time(discrete, T, weak):
    drift, units = A + discrete * np.eye(N), np.array([1, 1, 1, weak, weak])
    expected = table(drift, B, S, R, FIXED, T, discrete)
    # Units that balancing cannot find, since they are not those of single states.
    turn = np.linalg.qr(np.vander(np.linspace(1, 2, N)))[0] if weak < 1 else np.eye(N)
    into, back = turn * units**0.4, (turn / units**0.4).T
    system = jc.LinearSystem(into @ drift @ back, into @ B, discrete=discrete)
    cost = jc.QuadraticCost((back.T @ ROOT) @ (back.T @ ROOT).T, R, into @ FIXED)
    found = transition_energies(system, STATES @ into.T, T, cost=cost, per_input=True)
    assert_allclose(found, expected, rtol=1e-9)
    total = transition_energies(system, STATES @ into.T, T, cost=cost)
    assert_allclose(total, expected.sum(axis=2), rtol=1e-9)


def test_without_a_cost_the_inputs_share_the_least_energy():
    found = transition_energies(jc.LinearSystem(A, B), STATES, 1.5, per_input=True)
    assert_allclose(found, table(A, B, 0 * S, np.eye(4), FIXED, 1.5), rtol=1e-11)


def test_a_pair_that_cannot_be_steered_is_infinite_in_every_input():
    system, states = jc.LinearSystem(-np.eye(N), np.eye(N, 4)), np.eye(N)[[0, 1, 4]]
    options = {"cost": jc.QuadraticCost(S, R, FIXED), "per_input": True}
    found = np.asarray(transition_energies(system, states, 1.5, throw=False, **options))
    assert np.isfinite(found[:2, :2]).all()
    assert np.isposinf([found[2], found[:, 2]]).all()
    with pytest.raises(jc.SteeringError, match="5 of 9"):
        transition_energies(system, states, 1.5, **options)


@pytest.mark.slow
def test_a_batch_of_tables_has_exact_gradients_and_a_failure_disturbs_nothing():
    factors = np.random.default_rng(1).random((3, 3, 4))

    def total(A, B, S):
        cost = jc.QuadraticCost(S, R, "midpoint")
        options = {"cost": cost, "per_input": True, "throw": False}
        found = transition_energies(jc.LinearSystem(A, B), STATES, 1.5, **options)
        return jax.numpy.where(found < np.inf, factors * found, 0).sum()

    batched = jax.jit(jax.vmap(jax.grad(total, (0, 1, 2)), (None, 0, None)))
    point = A, B, S
    for index, gradient in enumerate(batched(A, np.array([B, np.nan * B]), S)):
        along = S @ S if index == 2 else np.random.default_rng(2).normal(size=point[index].shape)
        moved = [*point[:index], point[index] + 1e-30j * along, *point[index + 1 :]]
        slope = np.sum(factors * table(*moved, R, "midpoint", 1.5)).imag * 1e30
        assert_allclose(np.sum(gradient[0] * along), slope, rtol=1e-9)
        assert not gradient[1].any()


def test_weights_are_optimised_for_the_input_that_minimises_the_cost():
    def energy(weights):
        return energies(A, np.diag(weights), 20 * S, np.eye(N), 0 * FIXED, *STATES[:2], 1.5).sum()

    system = jc.LinearSystem(A, np.eye(N))
    best = optimize_drivers(system, *STATES[:2], 1.5, cost=jc.QuadraticCost(20 * S))
    weights = np.asarray(best.weights)
    assert_allclose([best.history[0], best.energy], [energy(np.ones(N)), energy(weights)], 1e-9)
    assert best.lower_bound <= best.energy < best.history[0]
    least = scipy.optimize.minimize(lambda w: energy(w * N**0.5 / np.linalg.norm(w)), np.ones(N))
    assert float(best.energy) == pytest.approx(least.fun, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cost": np.eye(N)}, "QuadraticCost"),
        ({"cost": jc.QuadraticCost(np.ones(3))}, "state weight"),
        ({"cost": jc.QuadraticCost(1), "T": np.inf}, "finite"),
        ({"per_input": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        transition_energies(jc.LinearSystem(A, B), STATES, **{"T": 1} | options)


def test_a_name_must_be_known_and_must_stand_for_a_state():
    with pytest.raises(ValueError, match='"midpoint", but is "xf"'):
        jc.QuadraticCost(1, reference="xf")
    cost = jc.QuadraticCost(1, reference="target")
    with pytest.raises(ValueError, match="an output"):
        jc.steer(jc.LinearSystem(A, B), STATES[0], 1, 1, output=np.ones(N), cost=cost)
