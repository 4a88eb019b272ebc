"""Derivatives and batching, against f([[A, E], [0, A]]) = [[f(A), Df(A)[E]], [0, f(A)]]."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from numpy.testing import assert_allclose

import jaxctrl as jc
from tests.linalg import exact

EPS = np.finfo(float).eps


def derivative(function, A, *directions):
    if not directions:
        return function(A)
    first, *others = directions
    larger = [np.kron(np.eye(2), each) for each in others]
    block = np.block([[A, first], [0 * A, A]])
    return derivative(function, block, *larger)[..., : len(A), len(A) :]


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=100 * EPS * abs(expected).max())


def points(rng, dtype=float):
    """Zero, a repeated eigenvalue, a Jordan block, and one that takes several squarings."""
    fixed = [np.zeros((2, 2)), 1.29 * np.eye(2), [[2, 1], [0, 2]]]
    return np.array([*fixed, 4 * exact.random_matrix(rng, (2, 2), dtype)], dtype)


@pytest.mark.parametrize(
    ("function", "reference", "dtype"),
    [
        (jc.expm, exact.expm, complex),
        (jc.sinm, exact.sinm, float),
        (lambda K: jnp.stack(jc.wave_kernels(K, 1)), exact.wave_kernels, float),
    ],
)
def test_forward_and_reverse_mode_match_the_block_formula(function, reference, dtype):
    rng = np.random.default_rng(0)

    @jax.jit
    def both(A, E, G):
        return jax.jvp(function, (A,), (E,))[1], jax.vjp(function, A)[1](G)[0]

    for A in points(rng, dtype):
        E = exact.random_matrix(rng, (2, 2), dtype)
        expected = derivative(reference, A, E)
        G = exact.random_matrix(rng, expected.shape, dtype)
        forward, reverse = both(A, E, G)
        assert_close(forward, expected)
        assert abs((reverse * E).sum() - (G * expected).sum()) < 100 * EPS * abs(G * expected).sum()


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_match_the_block_formula_under_vmap(outer):
    rng = np.random.default_rng(1)
    stack, (E, F, G) = points(rng), rng.normal(size=(3, 2, 2))
    hessians = jax.jit(jax.vmap(outer(jax.grad(lambda A: (G * jc.expm(A)).sum()))))(stack)
    for A, hessian in zip(stack, hessians, strict=True):
        terms = G * derivative(exact.expm, A, E, F)
        error = np.einsum("ijkl,ij,kl", hessian, E, F) - terms.sum()
        assert abs(error) < 100 * EPS * abs(terms).sum()


def test_the_gradient_of_the_cosine_kernel_at_a_repeated_eigenvalue():
    gradient = jax.jit(jax.grad(lambda K: jc.wave_kernels(K, 1)[0].sum()))
    expected = np.full((3, 3), -np.sin(1) / 2)
    expected[0, :] = expected[:, 0] = (np.cos(2) - np.cos(1)) / 3
    expected[0, 0] = -np.sin(2) / 4
    assert_allclose(expected[[0, 0, 1], [0, 1, 1]], [-0.227324, -0.318816, -0.420735], atol=1e-6)
    assert_close(gradient(np.diag([4.0, 1, 1])), expected)
    assert_close(gradient(np.zeros((3, 3))), np.full((3, 3), -0.5))


def test_time_derivatives_satisfy_the_wave_equation():
    def kernels(K, t):
        return jnp.stack(jc.wave_kernels(K, t))

    velocity = jax.jacfwd(kernels, 1)
    motion = jax.jit(lambda K, t: (velocity(K, t), jax.jacfwd(velocity, 1)(K, t)))
    for K in points(np.random.default_rng(2)):
        for t in (0.0, -2.0):
            C, S = exact.wave_kernels(t * t * K) * np.array([1, t])[:, None, None]
            first, second = motion(K, t)
            assert_close(first, np.stack([-K @ S, C]))
            assert_close(second, np.stack([-K @ C, -K @ S]))


def test_the_gradient_passes_through_scan_and_checkpoint():
    def total(A):
        step = jax.checkpoint(lambda E, t: (E @ jc.expm(t * A), None))
        return lax.scan(step, jnp.eye(2), jnp.array([0, 0.25, 0.75]))[0].sum()

    A = points(np.random.default_rng(3))[-1]
    assert_close(jax.jit(jax.grad(total))(A), derivative(exact.expm, A.T, np.ones((2, 2))))


def test_nested_vmap_runs_the_algorithm_once_on_the_whole_batch():
    A = np.random.default_rng(4).normal(size=(2, 8, 2, 4))
    nested = jax.jit(jax.vmap(jax.vmap(jc.expm, 1), 3)).lower(A)
    assert "tensor<32x2x2xf64>" in nested.as_text()
    assert_close(nested.compile()(A), scipy.linalg.expm(A.transpose(3, 1, 0, 2)))


@pytest.mark.parametrize("shape", [(32, 6, 6), (40, 40)])
def test_gradients_lower_for_cuda_at_full_precision_with_no_callback(shape):
    def total(A):
        return jc.expm(A).sum() + jc.wave_kernels(A, 2)[1].sum()

    traced = jax.jit(jax.value_and_grad(total)).trace(np.ones(shape, np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"dot_general .*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in each for each in products)
    assert "callback" not in text


def test_a_second_plain_call_compiles_nothing(caplog):
    def call_all(x):
        A = np.full((2, 2), x)
        return jc.expm(A), jc.cosm(A), jc.sinm(A), jc.wave_kernels(x, x)

    call_all(1.0)
    with jax.log_compiles():
        call_all(-50.0)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text
