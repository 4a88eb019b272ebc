"""The margin, on the host and under JAX's transformations."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxctrl as jc
from jaxctrl._controllability.distance import Distance
from jaxctrl._controllability.model import Model

N = 4
RANDOM = np.random.default_rng(0)
UNITS = np.logspace(0, 9, N)
GENERIC = [(RANDOM.normal(size=(N, N)), RANDOM.normal(size=(N, 2))) for _ in range(12)]
SMOOTH = [
    *GENERIC,
    (GENERIC[0][0] * UNITS[:, None] / UNITS, GENERIC[0][1] * UNITS[:, None]),
    (np.diag([1.0, 2, 4, 7]), np.logspace(0, -24, N)[:, None] * [1, 0]),
]
DEGENERATE = [
    (np.eye(N, k=1), np.eye(N)[:, 2:]),
    (np.diag([1.0, 1, 2, 2]), np.vstack([np.eye(2)] * 2)),
    (np.eye(N), np.ones((N, 2))),
    (np.eye(N, k=1) + 1e-16 * GENERIC[0][0], np.eye(N)[:, :2]),
    (np.zeros((N, N)), np.zeros((N, 2))),
]
A, B = map(np.stack, zip(*SMOOTH, *DEGENERATE, strict=True))


def margin(A, B):
    return jc.controllability_margin(jc.LinearSystem(A, B))


def sigma(A, B, point):
    A, B = A / np.linalg.norm(A), B / np.linalg.norm(B, axis=0)
    return np.linalg.svd(np.hstack([A - point * np.eye(len(A)), B]), compute_uv=False)[-1]


@pytest.fixture(scope="module")
def traced():
    return jax.jit(jax.vmap(jax.value_and_grad(margin, (0, 1)))).trace(A, B)


@pytest.fixture(scope="module")
def batched(traced):
    compiled = traced.lower().compile()
    return lambda A, B: jax.tree.map(np.asarray, compiled(A, B))


def test_the_margin_is_the_minimum_over_the_plane():
    grid = (np.linspace(-1, 1, 21)[:, None] + 1j * np.linspace(0.01, 1, 10)).ravel()
    for A, B in GENERIC[:4]:
        start = min(grid, key=lambda point: sigma(A, B, point))
        lowest = scipy.optimize.minimize(
            lambda x, *pair: sigma(*pair, complex(*x)), [start.real, start.imag], (A, B)
        )
        assert_allclose(margin(A, B), lowest.fun, rtol=1e-7)


@pytest.mark.parametrize("unit", [1, 1j])
def test_inverse_iteration_ends_at_a_minimum_above_the_lower_bound(unit):
    random = np.random.default_rng(1)
    A, B = random.normal(size=(50, 50)), random.normal(size=(50, 2))
    A = A + unit * random.normal(size=(50, 50))
    distance = Distance(Model.of(jc.LinearSystem(A, B)))
    lowest, point = distance.minimum.margin, distance.minimum.mode / np.linalg.norm(A)
    assert_allclose(lowest, sigma(A, B, point), rtol=1e-10)
    assert all(sigma(A, B, point + 1e-5 * step) > lowest for step in (1, -1, 1j, -1j))
    assert 0 < distance.landscape.bounds.min() < lowest


def test_a_traced_margin_agrees_with_the_report(batched):
    reported = [jc.controllability(jc.LinearSystem(*p)).margin for p in zip(A, B, strict=True)]
    assert_allclose(batched(A, B)[0], reported, rtol=0, atol=1e-14)
    assert reported[len(SMOOTH) - 1] > 0.01


def test_the_gradient_matches_differences_and_is_always_finite(batched):
    dA, dB = (1e-6 * M * np.random.default_rng(2).normal(size=M.shape) for M in (A, B))
    _, (by_A, by_B) = batched(A, B)
    change = (batched(A + dA, B + dB)[0] - batched(A - dA, B - dB)[0]) / 2
    predicted = (by_A * dA).sum((1, 2)) + (by_B * dB).sum((1, 2))
    assert_allclose(predicted[: len(SMOOTH)], change[: len(SMOOTH)], rtol=0, atol=1e-13)
    assert np.isfinite(predicted).all()


def test_a_member_that_is_not_finite_spoils_only_itself(batched):
    spoiled = A.copy()
    spoiled[0, 0, 0] = np.inf
    values, (by_A, _) = batched(spoiled, B)
    assert np.isnan(values[0])
    assert np.isnan(by_A[0]).all()
    assert_allclose(values[1:], batched(A, B)[0][1:])


def test_the_margin_lowers_for_cuda_without_a_callback(traced):
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
