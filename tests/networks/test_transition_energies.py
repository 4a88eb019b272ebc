"""Tables of energies, against mpmath and closed forms. One shape serves, to compile once."""

import math
import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl._linalg.whitening import whitener
from jaxctrl._linear.square_root import least_norm, solve
from jaxctrl._linear.table import table_problem
from jaxctrl.networks import transition_energies
from tests.reference import exact_response, rod

N = 12
EYE, ROD = np.eye(N), rod(N)[0]
END = np.diag(EYE[0])
# Diffusion that keeps every constant state as it is.
INSULATED = ROD + np.diag(EYE[0] + EYE[-1])
STATES = np.random.default_rng(0).normal(size=(4, N))


def exact_table(A, B, states, T):
    with mpmath.workdps(60):
        E, W = exact_response(A, B, T)
        inverse, rows = W**-1, [mpmath.matrix(row.tolist()) for row in states]
        gaps = [[target - E * start for target in rows] for start in rows]
        return np.array([[float((gap.T * inverse * gap)[0]) for gap in row] for row in gaps])


@pytest.mark.parametrize(
    ("A", "B", "states", "T", "error"),
    [
        pytest.param(ROD, EYE, STATES, 1, 1e-13, id="plain"),
        pytest.param(ROD, END, STATES, 4, 1e-12, id="condition 7e18"),
        pytest.param(ROD, EYE, STATES, 1e-20, 1e-13, id="diagonal at a tiny horizon"),
        pytest.param(ROD, EYE, STATES[0] + 1e-13 * STATES, 1e-14, 1e-9, id="nearly equal"),
        pytest.param(INSULATED, EYE, 1e8 + STATES, 1, 1e-12, id="common offset"),
    ],
)
def test_every_entry_keeps_its_digits(A, B, states, T, error):
    table = transition_energies(jc.LinearSystem(A, B), states, T)
    assert_allclose(table, exact_table(A, B, states, T), rtol=error)


def test_an_endless_horizon_forgets_the_start():
    table = transition_energies(jc.LinearSystem(ROD, EYE), STATES, np.inf)
    inverse = np.linalg.inv(scipy.linalg.solve_continuous_lyapunov(ROD, -EYE))
    assert_allclose(table, np.tile(np.diag(STATES @ inverse @ STATES.T), (4, 1)), rtol=1e-13)
    with pytest.raises(ValueError, match="stable"):
        transition_energies(jc.LinearSystem(ROD + EYE, EYE), STATES, np.inf)


def test_only_the_pairs_that_cannot_be_reached_are_infinite():
    # From its hub, a star can move only the hub and all the leaves together.
    star = np.zeros((N, N))
    star[0, 1:] = star[1:, 0] = 1
    network = jc.networks.system(star, EYE[0])
    states = np.array([0 * EYE[0], EYE[0], 1 + 0 * EYE[0], 1 + 1e-4 * EYE[3]])
    table = np.asarray(transition_energies(network, states, 1, throw=False))

    basis = np.array([EYE[0], (1 - EYE[0]) / math.sqrt(N - 1)]).T
    reduced = exact_table(basis.T @ np.asarray(network.A) @ basis, [1, 0], states[:3] @ basis, 1)
    assert_allclose(table[:3, :3], reduced, rtol=1e-12)
    assert np.isinf([table[3], table[:, 3]]).all()
    with pytest.raises(jc.SteeringError, match="7 of 16 .* state 0 to state 3") as caught:
        transition_energies(network, states, 1)
    assert caught.value.status == jc.Status.UNREACHABLE


def test_growth_is_no_obstacle_to_a_table():
    # In the limit, the decaying modes are paid for at the end and the growing ones at the start.
    rates, modes = np.linalg.eigh(ROD + EYE)
    squares = 2 * abs(rates) * (STATES @ modes) ** 2
    expected = (squares @ (rates > 0))[:, None] + squares @ (rates < 0)
    table = transition_energies(jc.LinearSystem(ROD + EYE, EYE), STATES, 2000)
    assert_allclose(table, expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("A", "B", "T"), [(ROD, END, 1), (ROD + EYE, 0 * EYE, 40), (ROD, 0 * EYE, 1)]
)
def test_what_is_beyond_double_precision_gets_no_energy(A, B, T):
    assert_array_equal(transition_energies(jc.LinearSystem(A, B), STATES, T, throw=False), np.inf)


def test_a_whitening_that_breaks_down_does_not_make_every_pair_free(monkeypatch):
    monkeypatch.setattr(least_norm, "whitener", lambda G: whitener(-G))
    system, states = jc.LinearSystem(0.5, 1, discrete=True), STATES[:, :1]
    problem = table_problem(system, 1.0, None, states, states, 1e-6, pairs=True)
    energy, _, status, *_ = jax.jit(lambda *problem: solve.energies(*problem, False))(*problem)
    assert_array_equal(energy, np.inf)
    assert np.all(status)


@pytest.mark.parametrize(
    ("system", "states", "T", "cause"),
    [
        (jc.LinearSystem(ROD, EYE), STATES.T, 1, "transpose"),
        (jc.LinearSystem(ROD, EYE), STATES[:0], 1, "row of 12"),
        (jc.LinearSystem(ROD, EYE), STATES * np.nan, 1, "finite"),
        (jc.LinearSystem(ROD, EYE), STATES, 0, "positive"),
        (jc.LinearSystem(ROD), STATES, 1, "no inputs"),
        (jc.TimeVaryingSystem(ROD, EYE), STATES, 1, "time-invariant"),
        (ROD, STATES, 1, r"networks.system\(adjacency\)"),
    ],
)
def test_bad_input_is_refused(system, states, T, cause):
    with pytest.raises(ValueError, match=cause):
        transition_energies(system, states, T)


def test_a_batch_has_exact_gradients_and_a_failure_disturbs_nothing():
    A, states = ROD[:3, :3] / 4 + np.eye(3, k=2), STATES[:, :3]
    factors = np.random.default_rng(1).random((4, 4))

    def total(A, weights, states):
        system = jc.LinearSystem(A, jnp.diag(weights), discrete=True)
        table = transition_energies(system, states, 2, throw=False)
        return jnp.where(jnp.isinf(table), 0, factors * table).sum()

    def by_definition(A, weights, states):
        W = np.diag(weights**2) + A @ np.diag(weights**2) @ A.T
        gaps = states - (states @ (A @ A).T)[:, None]
        return np.sum(factors * np.sum(gaps @ np.linalg.inv(W) * gaps, axis=2))

    weights = np.array([[1, 0.5, 2], [1, 0, 0], [np.nan, 1, 1]])
    batched = jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1, 2)), (None, 0, None)))
    values, gradients = jax.device_get(batched(A, weights, states))
    point = A, weights[0], states
    assert_allclose(values, [by_definition(*point), 0, 0], rtol=1e-13)
    for index, gradient in enumerate(gradients):
        along = np.random.default_rng(index).normal(size=gradient[0].shape)
        moved = [*point[:index], point[index] + 1e-30j * along, *point[index + 1 :]]
        assert_allclose(np.sum(gradient[0] * along), by_definition(*moved).imag * 1e30, rtol=1e-12)
        assert_array_equal(gradient[1:], 0)


def test_no_array_has_a_state_for_each_pair_and_none_needs_the_host():
    k, system = 1000, jc.LinearSystem(ROD, EYE)
    table = jax.jit(lambda states: transition_energies(system, states, 1, throw=False))
    text = table.trace(np.zeros((k, N))).lower(lowering_platforms=("cuda",)).as_text()
    shapes = set(re.findall(r"tensor<([\dx]+)x", text))
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) == k * k
    assert "callback" not in text
