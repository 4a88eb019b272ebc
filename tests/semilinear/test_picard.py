"""The quick way for mildly nonlinear batches: its sines, its verdict, and its chunks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxctrl as jc
from jaxctrl._semilinear.picard.forces import cosine, forces, sine
from jaxctrl._semilinear.picard.maps import Maps
from jaxctrl._semilinear.picard.solve import attempt
from jaxctrl._systems.states import read_task
from jaxctrl._tracing.batches import in_chunks
from jaxctrl._tracing.fallback import unless_trusted


@pytest.mark.optimized
@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 2**25), (np.float32, 2**11)])
def test_the_polynomial_sines_are_accurate_or_nan(dtype, limit):
    sizes = np.geomspace(1e-30, 0.999 * limit * np.pi, 20000)
    x = np.concatenate([sizes, -sizes, np.pi / 2 * np.arange(-999, 1000)]).astype(dtype)
    beyond = np.resize([1.001 * limit * np.pi, -1e30, np.inf, np.nan], len(x)).astype(dtype)
    for ours, exact in (sine, np.sin), (cosine, np.cos):
        expected, eps = exact(x.astype(float)), float(np.finfo(dtype).eps)
        # The second term is the rounding of π, which shows only next to a zero.
        assert (abs(ours(x) - expected) <= eps * (3 * abs(expected) + eps * abs(x))).all()
        assert np.isnan(ours(beyond)).all()


@pytest.mark.parametrize("n", [2, 9])
def test_the_force_keeps_its_values_with_a_mass_matrix_and_a_call_of_its_own(n):
    def f(t, x):
        return jnp.sin(x[::-1]) * jnp.cos(t) + jax.jit(jnp.cos)(x) + jnp.sin(2.0)

    masses, X = np.arange(1.0, n + 1), np.random.default_rng(n).normal(size=(n, 5))
    system = jc.SemilinearSystem(jc.SecondOrderSystem(np.eye(n), masses, M=np.diag(masses)), f)
    expected = (np.sin(X[::-1]) * np.cos(X[0]) + np.cos(X) + np.sin(2)) / masses[:, None]
    np.testing.assert_allclose(jax.jit(forces)(system, X[0], X), expected.ravel(), atol=2e-15)


def test_a_plan_is_trusted_only_if_it_lands():
    def f(t, x, p, xp):
        return -p[0] * xp.sin(x) - p[1] * abs(x - 0.5) + p[2] * (abs(t - 0.763) < 0.01)

    def solve(p):
        spring = jc.SemilinearSystem(jc.SecondOrderSystem(1, 1), lambda t, x: f(t, x, p, jnp))
        problem = *read_task(spring, 0, [1, 0], None), jnp.float64(2)
        return attempt(problem, Maps.of(*problem, 2), jnp.float64(1e-6))

    # Smooth forces, faint and plain kinks and pulses, and a force too strong for the iteration.
    cases = np.array(
        [[0, 0, 0], [0.5, 0, 0], [0, 1e-7, 0], [0, 0, 1e-7], [0, 0.01, 0], [0, 0, 0.01], [30, 0, 0]]
    )
    plans, trusted = jax.jit(jax.vmap(solve))(cases)
    assert trusted.tolist() == [True] * 4 + [False] * 3
    times = np.linspace(0, 2, 201)
    for p, inputs, miss in zip(cases[:4], plans.u(times), plans.miss, strict=False):
        halves = slice(101), slice(100, None)
        u = [np.polynomial.Legendre.fit(times[k], inputs[k, 0], 11) for k in halves]

        def rate(t, z, p=p, u=u):
            return z[1], u[int(t > 1)](t) - z[0] + f(t, z[0], p, np)

        end = solve_ivp(rate, (0, 2), [0, 0], "DOP853", rtol=1e-13, atol=1e-13, max_step=0.02).y
        assert np.linalg.norm(end[:, -1] - [1, 0]) < 2 * miss + 1e-11 < 1e-7


@pytest.mark.parametrize("size", [4, 11])
def test_chunks_keep_the_order_and_only_the_needed_members_are_replaced(size):
    def member(x, shared):
        doubled = in_chunks(lambda x, shared: (shared * x, shared), 4, x, shared)
        return unless_trusted(x % 3 == 0, doubled, lambda x: (-x, 0 * x), 4, x)

    x = np.arange(2.0 * size).reshape(2, size)
    found = jax.jit(jax.vmap(jax.vmap(member, (0, None)), (0, None)))(x, 2.0)
    np.testing.assert_array_equal(found, np.where(x % 3 > 0, [-x, 0 * x], [2 * x, 2 + 0 * x]))
