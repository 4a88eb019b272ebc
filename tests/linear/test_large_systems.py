"""A large, well-conditioned problem needs no factor of the Gramian, and any other gets one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxctrl as jc
from jaxctrl._linear.energy import _direct_gradient
from jaxctrl._linear.problem import read_problem
from jaxctrl._systems.states import read_task
from tests.reference import EPS, distance, integrate, relative_error

N = 32
TIMES = np.linspace(0, 1, 9)


def problem(seed, is_complex=False):
    rng = np.random.default_rng(seed)
    parts = (rng.normal(size=(2, *shape)) for shape in [(N, N), (N, N), (N,), (N,)])
    A, B, x0, x1 = (real + 1j * imaginary if is_complex else real for real, imaginary in parts)
    return A / (2 * N**0.5) - np.eye(N) / 2, np.eye(N) + B / (5 * N**0.5), x0, x1


def textbook(A, B, x0, x1, T, times, C=None):
    """The energy, inputs, states and Gramian from the exponential of the Hamiltonian."""
    C = np.eye(N) if C is None else C
    H = np.block([[A, B @ B.conj().T], [0 * A, -A.conj().T]])
    E, forced = np.hsplit(scipy.linalg.expm(H * T)[:N], 2)
    W, gap = C @ forced @ E.conj().T @ C.conj().T, x1 - C @ E @ x0
    multiplier = np.linalg.solve(W, gap)
    start = np.append(x0, (C @ E).conj().T @ multiplier)
    x, p = np.hsplit(np.array([scipy.linalg.expm(H * t) @ start for t in times]), 2)
    return np.vdot(gap, multiplier).real, p @ B.conj(), x, W


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_direct_plan_matches_the_textbook_and_lands(is_complex):
    A, B, x0, x1 = problem(0, is_complex)
    C = B[:5] * np.arange(1, 6)[:, None] if is_complex else None
    x1 = x1[:5] if is_complex else x1
    for T in (1e-3, 0.4, 1.2):
        plan = jc.steer(jc.LinearSystem(A, B), x0, x1, T, output=C)
        energy, u, x, W = textbook(A, B, x0, x1, T, T * TIMES, C)
        assert plan._path.is_direct
        assert plan.energy == pytest.approx(energy, rel=100 * EPS)
        assert plan.condition == pytest.approx(np.linalg.cond(W), rel=1e-10)
        assert relative_error(plan.u(T * TIMES), u) < 100 * EPS
        assert relative_error(plan.x(T * TIMES), x) < 100 * EPS
        end, energies = integrate(plan)
        assert distance(plan, end) <= plan.miss <= 2048 * EPS
        assert relative_error(plan.input_energy, energies) < 100 * EPS
    assert relative_error(jax.jacfwd(plan.x)(0.3), plan.x(0.3, derivative=1)) < 100 * EPS


def test_what_the_direct_method_cannot_vouch_for_is_factored():
    A, B, x0, x1 = problem(1)
    weak = B * np.where(np.arange(N) < 26, 1e-7, 1)
    for inputs, T, tol in [(weak, 1, None), (B, 100, None), (B, 1, 2e-14)]:
        plan = jc.steer(jc.LinearSystem(A - np.eye(N), inputs), x0, x1, T, tol=tol)
        assert not plan._path.is_direct
        assert distance(plan, integrate(plan)[0]) <= 10 * plan.miss
    with pytest.raises(jc.SteeringError):
        jc.steer(jc.LinearSystem(A, 0 * B), x0, x1, 1)


@pytest.mark.parametrize("stacked", [False, True])
def test_traced_plans_of_both_methods_can_be_mixed_in_one_batch(stacked):
    def steer(B, tol):
        return jc.steer(jc.LinearSystem(A, B), x0, x1, 1, tol=tol, throw=False)

    A, B, x0, x1 = problem(2)
    inputs = np.array([B, B * np.where(np.arange(N) < 20, 0.01, 1), np.nan * B])
    tols = np.array([1e-6, 1e-12, 1e-6])
    if stacked:
        plans = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(jax.jit(steer), inputs, tols))
    else:
        plans = jax.vmap(steer)(inputs, tols)
    assert plans._path.is_direct.tolist() == [True, False, False]
    assert plans.ok.tolist() == [True, True, False]
    u, slopes = plans.u(TIMES), jax.grad(lambda t: plans.x(t)[:2, 0].sum())(0.3)
    for k in (0, 1):
        energy, expected, _, W = textbook(A, inputs[k], x0, x1, 1, TIMES)
        assert plans.energy[k] == pytest.approx(energy, rel=10 * EPS * np.linalg.cond(W))
        assert relative_error(u[k], expected) < 10 * EPS * np.linalg.cond(W)
    rates = [
        A[0] @ x + B[0] @ u
        for B in inputs[:2]
        for _, (u,), (x,), _ in [textbook(A, B, x0, x1, 1, [0.3])]
    ]
    assert slopes == pytest.approx(sum(rates), rel=1e-9)
    assert np.isnan(u[2]).all()


def test_a_plan_that_is_differentiated_from_outside_a_jit_stays_direct():
    A, B, x0, x1 = problem(3)

    @jax.jit
    def sampled(x1):
        plan = jc.steer(jc.LinearSystem(A, B), x0, x1, 1, throw=False)
        return plan.u(TIMES), plan._path.is_direct

    _, change, is_direct = jax.jvp(sampled, (x1,), (x0,), has_aux=True)
    assert is_direct
    assert relative_error(change, textbook(A, B, 0 * x0, x0, 1, TIMES)[1]) < 100 * EPS


def test_many_targets_share_one_factorisation():
    A, B, x0, _ = problem(4)

    def matrices(x1):
        path = jc.steer(jc.LinearSystem(A, B), x0, x1, 1, throw=False)._path
        return path.direct.inverse, path.square_root.doubled

    # JAX refuses these axes for a result that has a copy for each target.
    shapes = jax.eval_shape(jax.vmap(matrices, out_axes=None), np.ones((65, N)))
    assert shapes[0].shape == (N, N)


def test_a_gradient_is_direct_only_if_the_weak_directions_are_accurate_too():
    random = np.random.default_rng(0)
    adjacency, (x0, x1) = random.random((N, N)), random.normal(size=(2, N))

    @jax.jit
    @jax.grad
    def gradient(weights):
        return jc.minimum_energy(jc.networks.system(adjacency, weights, discrete=True), x0, x1, 2)

    @jax.jit
    def is_trusted(weights):
        problem = read_task(jc.networks.system(adjacency, weights, discrete=True), x0, x1, None)
        model, ends = read_problem(*problem, jnp.asarray(2.0), jnp.asarray(1e-6))
        return _direct_gradient(model, ends, varied=(False, True, False, False, False, False))[1]

    A, strong = np.asarray(jc.networks.system(adjacency, discrete=True).A), 1 + random.random(N)
    for weights in (strong, np.where(np.arange(N) < 20, 1e-4, strong)):
        assert is_trusted(weights) == (weights is strong)
        W = np.diag(weights**2) + (A * weights**2) @ A.T
        costate = np.linalg.solve(W, x1 - A @ A @ x0)
        expected = -2 * weights * (costate**2 + (costate @ A) ** 2)
        error = 100 * EPS * np.linalg.cond(W)
        assert_allclose(gradient(weights), expected, atol=error * abs(expected).max(), rtol=0)
