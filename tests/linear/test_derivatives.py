"""Derivatives of plans, against differences of the textbook formulas in 80-digit arithmetic."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxctrl as jc
from tests.reference import exact_energy, exact_motion, relative_error, rod

NAMES = ("A", "B", "x0", "x1", "T", "t")
STEP = mpmath.mpf(2) ** -70


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(80):
        yield


def moved(point, direction, distance):
    exact = np.vectorize(mpmath.mpmathify, otypes=[object])
    return [exact(x) + exact(d) * distance for x, d in zip(point, direction, strict=True)]


def difference(function, point, direction, order=1):
    at = [np.array(function(*moved(point, direction, k * STEP))) for k in (-1, 1, 0)[: order + 1]]
    change = (at[1] - at[0]) / 2 if order == 1 else at[0] + at[1] - 2 * at[2]
    return np.array(change / STEP**order, complex)


def along(point, name, rng):
    """A random direction in one argument."""
    return [
        rng.normal(size=np.shape(x)) * (name in (each, "all"))
        for each, x in zip(NAMES, point, strict=False)
    ]


def pairing(gradient, direction):
    return sum(np.sum(np.asarray(g) * d) for g, d in zip(gradient, direction, strict=True)).real


def motion(A, B, x0, x1, T, t):
    plan = jc.steer(jc.LinearSystem(A, B), x0, x1, T)
    return jnp.concatenate([plan.energy[None], plan.u(t), plan.x(t)])


def energy(A, B, x0, x1, T):
    return jc.minimum_energy(jc.LinearSystem(A, B), x0, x1, T, throw=False)


def forward(function):
    return jax.jit(lambda point, direction: jax.jvp(function, point, direction)[1])


motion_tangent = forward(motion)
energy_gradient = jax.jit(jax.grad(energy, range(5)))


def small_problem(kind):
    rng = np.random.default_rng(1)
    A = {
        "random": rng.normal(size=(3, 3)),
        "repeated": -np.eye(3) + np.diag([1.0, 0.0], 1),
        "nilpotent": np.eye(3, k=1),
        "unbalanced": rng.normal(size=(3, 3)) * np.outer([1, 30, 900], [1, 1 / 30, 1 / 900]),
    }[kind]
    return [A, rng.normal(size=(3, 2)), rng.normal(size=3), rng.normal(size=3), 2.0, 0.7]


def assert_motion_close(actual, expected, inputs, tolerance):
    for part in (slice(0, 1), slice(1, 1 + inputs), slice(1 + inputs, None)):
        np.testing.assert_allclose(
            actual[part],
            expected[part].real,
            rtol=0,
            atol=tolerance * abs(expected[part]).max() + 1e-30,
        )


@pytest.mark.parametrize("kind", ["random", "repeated", "nilpotent", "unbalanced"])
def test_forward_derivatives_of_energy_input_and_state(kind):
    point, rng = small_problem(kind), np.random.default_rng(2)
    for name in NAMES:
        direction = along(point, name, rng)
        expected = difference(exact_motion, point, direction)
        assert_motion_close(motion_tangent(point, direction), expected, 2, 1e-10)


def test_derivatives_hold_where_two_steps_meet():
    point = [*small_problem("random")[:5], 1.0]
    direction = along(point, "all", np.random.default_rng(3))
    expected = difference(exact_motion, point, direction)
    assert_motion_close(motion_tangent(point, direction), expected, 2, 1e-10)


def test_the_final_state_follows_the_target_alone():
    point = [*small_problem("random")[:5], 2.0]
    direction = along(point, "all", np.random.default_rng(4))
    direction[5] = direction[4]
    np.testing.assert_allclose(motion_tangent(point, direction)[3:], direction[3], atol=1e-11)


@pytest.mark.slow
def test_one_input_and_ten_states_in_both_modes():
    point, rng = [*rod(10), np.linspace(0, 1, 10), np.ones(10), 4.0, 2.9], np.random.default_rng(5)
    jacobian = jax.jit(jax.jacrev(motion, range(6)))(*point)
    for name in NAMES[:5]:
        direction = along(point, name, rng)
        expected = difference(exact_motion, point, direction)
        reverse = sum(
            np.tensordot(J, d, np.ndim(d)) for J, d in zip(jacobian, direction, strict=True)
        )
        assert_motion_close(reverse, expected, 1, 1e-7)
        assert_motion_close(motion_tangent(point, direction), expected, 1, 1e-7)


@pytest.mark.slow
def test_second_derivatives_of_energy_input_and_state():
    point = small_problem("repeated")
    direction = along(point, "all", np.random.default_rng(6))
    curvature = forward(lambda *point: motion_tangent(list(point), direction))(point, direction)
    assert_motion_close(curvature, difference(exact_motion, point, direction, 2), 2, 1e-10)


@pytest.mark.parametrize("kind", ["random", "repeated", "nilpotent", "unbalanced"])
def test_gradient_of_minimum_energy(kind):
    point, rng = small_problem(kind)[:5], np.random.default_rng(7)
    gradient = energy_gradient(*point)
    for name in NAMES[:5]:
        direction = along(point, name, rng)
        expected = difference(exact_energy, point, direction)
        assert relative_error(pairing(gradient, direction), expected) < 1e-10


def test_hessian_of_minimum_energy():
    point = small_problem("repeated")[:5]
    flat, unflatten = jax.flatten_util.ravel_pytree(point)
    hessian = jax.jit(jax.hessian(lambda flat: energy(*unflatten(flat))))(flat)
    assert relative_error(hessian, hessian.T) < 1e-13
    rng = np.random.default_rng(8)
    for name in (*NAMES[:5], "all", "all"):
        direction = along(point, name, rng)
        v = jax.flatten_util.ravel_pytree(direction)[0]
        assert (
            relative_error(v @ hessian @ v, difference(exact_energy, point, direction, 2)) < 1e-10
        )


@pytest.mark.slow
def test_reverse_mode_nests_inside_a_scan():
    cart = jc.SecondOrderSystem(0, 1)

    def total(T):
        def add(total, distance):
            return total + jc.minimum_energy(cart, 0, [distance, 0], T), None

        return jax.lax.scan(add, 0.0, jnp.array([1.0, 2.0]))[0]

    # The total is 60/T³.
    assert jax.grad(jax.grad(total))(2.0) == pytest.approx(720 / 2**5, rel=1e-12)


def test_the_gradient_is_zero_when_the_target_is_the_free_response():
    A, B, x0, _, T, _ = small_problem("random")
    x1 = np.asarray(jc.transition_matrix(jc.LinearSystem(A), T) @ x0)
    for part in energy_gradient(A, B, x0, x1, T):
        np.testing.assert_allclose(part, 0, atol=1e-12)
    for part in energy_gradient(A, B, 0 * x0, 0 * x0, T):
        np.testing.assert_array_equal(part, 0)


def test_a_reachable_target_of_an_uncontrollable_system_has_a_gradient():
    A, B = np.diag([-1.0, -2.0, -3.0]), np.eye(3, 2)
    gradient = energy_gradient(A, B, np.zeros(3), np.array([1.0, 0, 0]), 1.0)
    assert gradient[3][0] == pytest.approx(4 / (1 - np.exp(-2)), rel=1e-13)
    assert gradient[4] == pytest.approx(-4 * np.exp(-2) / (1 - np.exp(-2)) ** 2, rel=1e-13)


def test_gradient_over_an_infinite_horizon():
    A, B, x0, x1, _, _ = small_problem("repeated")
    gradient = energy_gradient(A, B, x0, x1, np.inf)
    point = [A, B, x0, x1, 200.0]
    direction = along(point, "all", np.random.default_rng(9))
    expected = difference(exact_energy, point, direction)
    assert relative_error(pairing(gradient, direction), expected) < 1e-11


@pytest.mark.parametrize("size", [1e-120, 1e120])
def test_the_gradient_scales_with_the_units_of_the_input(size):
    A, B, x0, x1, T, _ = small_problem("random")
    scaled, plain = energy_gradient(A, size * B, x0, x1, T), energy_gradient(A, B, x0, x1, T)
    assert relative_error(scaled[0] * size**2, plain[0]) < 1e-12


def test_a_nilpotent_matrix_over_infinitely_many_steps_and_a_failure_under_a_bare_gradient():
    @jax.jit
    @jax.grad
    def slope(a, b):
        return jc.minimum_energy(jc.LinearSystem(a, b, discrete=True), 1, 1, np.inf)

    # The energy is (1 - a²)/b².
    np.testing.assert_allclose([slope(0.0, 1.0), slope(0.5, 1.0)], [0, -1], atol=1e-14)
    with pytest.raises(Exception, match="the target is unreachable"):
        slope(0.5, 0.0).block_until_ready()


def test_failed_cases_leave_the_rest_of_a_batch_intact():
    A, B, x0, x1, T, _ = small_problem("random")
    unreachable, overflowing, invalid = np.zeros((3, 3)), 1e3 * np.eye(3), np.full((3, 3), np.nan)
    As = np.stack([A, unreachable, overflowing, invalid, 1e20 * A])

    def total(As, B, x0, x1, T):
        energies = jax.vmap(energy, (0, None, None, None, None))(As, B, x0, x1, T)
        return energies.sum(), energies

    (by_A, *shared), energies = jax.jit(jax.grad(total, range(5), has_aux=True))(As, B, x0, x1, T)
    assert energies[0] == pytest.approx(float(exact_energy(A, B, x0, x1, T)), rel=1e-13)
    np.testing.assert_array_equal(energies[1:], np.inf)
    np.testing.assert_array_equal(by_A[1:4], 0)
    for actual, alone in zip((by_A[0], *shared), energy_gradient(A, B, x0, x1, T), strict=True):
        assert relative_error(actual, alone) < 1e-12


def test_complex_discrete_output_problem():
    rng = np.random.default_rng(10)

    def draw():
        shapes = (3, 3), (3, 1), (3,), (2,), (2, 3)
        return [(rng.normal(size=s) + 1j * rng.normal(size=s)) / 2 for s in shapes]

    def exact(A, B, x0, x1, C):
        return exact_energy(A, B, x0, x1, 7, output=C, discrete=True)

    def three_ways(A, B, x0, x1, C):
        """The energy, the sum over the input, and a final output that the matrices cannot move."""
        plan = jc.steer(jc.LinearSystem(A, B, discrete=True), x0, x1, 7, output=C)
        spent = jnp.sum(abs(plan.u(np.arange(7))) ** 2)
        return jnp.stack([plan.energy, spent, (C @ plan.x(7) - x1).sum().imag])

    point, direction = draw(), draw()
    jacobian = jax.jit(jax.jacrev(three_ways, range(5)))(*point)
    actual = [pairing([J[row] for J in jacobian], direction) for row in range(3)]
    expected = difference(exact, point, direction).real
    np.testing.assert_allclose(actual, [expected, expected, 0], rtol=1e-11, atol=1e-11)


def test_second_order_matrices_and_the_energy_of_each_input():
    rng = np.random.default_rng(11)
    point = [np.zeros((2, 2)), np.array([[2.0, 0.3], [0.1, 1.0]]), rng.normal(size=(2, 2))]
    direction = [rng.normal(size=(2, 2)) for _ in point]

    @jax.jit
    def shares(K, M, B):
        return jc.steer(jc.SecondOrderSystem(K, B, M=M), [1, 0], [0, 1], 1.5).input_energy

    def exact(K, M, B, gain=1):
        inverse = np.array((mpmath.matrix(M.tolist()) ** -1).tolist())
        A = np.block([[np.zeros((2, 2)), np.eye(2)], [-inverse @ K, np.zeros((2, 2))]])
        B = np.vstack([np.zeros((2, 2)), inverse @ B * [gain, 1]])
        return exact_energy(A, B, [1, 0, 0, 0], [0, 1], 1.5, output=np.eye(2, 4))

    def exact_shares(*point):
        first = (exact(*point, 1 - STEP) - exact(*point, 1 + STEP)) / (4 * STEP)
        return [first, exact(*point) - first]

    actual = forward(shares)(point, direction)
    assert relative_error(actual, difference(exact_shares, point, direction)) < 1e-11
