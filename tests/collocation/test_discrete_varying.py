"""Time-varying systems in discrete time, against plain products."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxctrl as jc

RANDOM = np.random.default_rng(5)
AS, BS, CS = (RANDOM.normal(size=(6, *shape)) for shape in [(3, 3), (3, 1), (1, 3)])


def system(As=AS, Bs=BS, Cs=CS):
    """Tables of six steps, and NaN after them."""

    def table(rows):
        return lambda k: jnp.where(k < 6, 1, jnp.nan) * jnp.asarray(rows)[k]

    return jc.TimeVaryingSystem(*map(table, (As, Bs, Cs)), discrete=True)


def product(t, t0, As=AS):
    result = np.eye(3)
    for k in range(t0, t):
        result = As[k] @ result
    return result


def responses(T, As=AS):
    return jnp.hstack([product(T, k + 1, As) @ BS[k] for k in range(T)])


def test_the_transition_matrix_is_the_product_in_both_directions():
    found = jc.transition_matrix(system(), [6, 2, 0], 2)
    expected = [product(6, 2), np.eye(3), np.linalg.inv(product(2, 0))]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_singular_step_cannot_be_undone_and_a_table_cannot_be_outrun():
    As = AS.copy()
    As[1, 2] = As[1, 0] + As[1, 1]
    with pytest.raises(ValueError, match="invertible"):
        jc.transition_matrix(system(As), [6, 2, 0], 2)
    with pytest.raises(ValueError, match="not finite"):
        jc.gramian(system(), 7)
    with pytest.raises(ValueError, match="whole steps"):
        jc.gramian(system(), 2.5)


@pytest.mark.parametrize("T", [1, 6])
def test_the_gramian_is_the_sum_over_the_steps(T):
    G, L = responses(T), jc.gramian_factor(system(), T)
    np.testing.assert_allclose(jc.gramian(system(), T), G @ G.T, rtol=1e-12)
    np.testing.assert_allclose(L @ L.T, G @ G.T, rtol=1e-12)
    assert (np.triu(L, 1) == 0).all()


def test_the_factor_resolves_what_the_gramian_cannot():
    As = np.eye(3) + 1e-5 * AS
    Bs = np.ones((6, 3, 1))
    with mpmath.workdps(50):
        W = mpmath.zeros(3)
        for A, B in zip(map(mpmath.matrix, As), map(mpmath.matrix, Bs), strict=True):
            W = A * W * A.T + B * B.T
        expected = float(mpmath.sqrt(mpmath.det(W)))
    assert np.diag(jc.gramian_factor(system(As, Bs), 6)).prod() == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_two_derivatives_in_a_batch_of_horizons():
    def ours(p, T):
        varied = system(AS + p)
        parts = jc.transition_matrix(varied, T), jc.gramian(varied, T), jc.gramian_factor(varied, T)
        return jnp.stack([part.sum() for part in parts])

    def plain(p, T):
        W = responses(T, AS + p) @ responses(T, AS + p).T
        return jnp.stack([product(T, 0, AS + p).sum(), W.sum(), jnp.linalg.cholesky(W).sum()])

    found = jax.jit(jax.hessian(lambda p: jax.vmap(ours, (None, 0))(p, np.array([4, 6]))))(0.0)
    np.testing.assert_allclose(found, [jax.hessian(plain)(0.0, T) for T in (4, 6)], rtol=1e-8)


def test_one_input_or_output_needs_as_many_steps_as_there_are_states():
    assert [jc.controllability(system(), T).rank for T in (1, 2, 3, 6)] == [1, 2, 3, 3]
    assert [jc.observability(system(), T).rank for T in (2, 3)] == [2, 3]
    forgetful = system(np.where(np.arange(6)[:, None, None] == 4, 0, AS))
    assert jc.controllability(forgetful, 6).rank == 2
    assert jc.observability(forgetful, 6).rank == 3


def test_a_sensor_that_turns_with_the_state_sees_only_one_direction():
    def rank(speed):
        def sensor(t):
            return [jnp.cos(speed * t), jnp.sin(speed * t)]

        return jc.observability(jc.TimeVaryingSystem([[0, -1], [1, 0]], None, sensor), 2).rank

    assert (rank(1.0), rank(-1.0)) == (1, 2)


def test_simulation_and_feedback_use_the_matrices_of_each_step():
    u, x0, F = np.arange(6.0), np.array([1.0, 2, 3]), np.array([[1.0, 0, -1]])
    found = jc.simulate(system(), x0, 6, u).x(6)
    np.testing.assert_allclose(found, product(6, 0) @ x0 + responses(6) @ u, rtol=1e-13)
    closed = jc.feedback(system(), F)
    assert closed.discrete
    np.testing.assert_allclose(closed.A(3), AS[3] - BS[3] @ F, rtol=1e-15)
    np.testing.assert_array_equal(closed.C(3), CS[3])
