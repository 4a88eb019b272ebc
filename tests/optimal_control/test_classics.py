"""Classic problems with no guess, against closed forms and the optima that IPOPT finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl.constraints import inputs, path, states, waypoint
from tests.optimal_control import classics
from tests.optimal_control.classics import assert_lands, system

CART = jc.LinearSystem([[0, 1], [0, 0]], [0, 1])
SLOW = pytest.mark.slow


def assert_cost(plan, expected, rel):
    assert float(plan.cost) == pytest.approx(expected, rel=rel)


def test_a_pendulum_keeps_its_speed_limit():
    limit = states([None, -1.3], [None, 1.3])
    plan = jc.steer(system(classics.pendulum, 2, 1), [0, 0], [np.pi, 0], 3, constraints=[limit])
    assert_cost(plan, 6.335755, 1e-4)
    t, x, _ = assert_lands(plan, classics.pendulum)
    assert 1.2999 < abs(x[:, 1]).max() <= 1.3 * (1 + 1e-6)
    np.testing.assert_allclose(plan.x(t), x, atol=1e-8)


@SLOW
@pytest.mark.parametrize(("starts", "least"), [(1, 58.8076675), (8, 57.9447803)])
def test_more_starts_find_the_cheaper_swing_of_a_cart_pole(starts, least):
    plan = jc.steer(
        system(classics.cart_pole, 4, 1), np.zeros(4), [1, np.pi, 0, 0], 2, starts=starts
    )
    assert_cost(plan, least, 1e-6)
    assert_lands(plan, classics.cart_pole)


@SLOW
def test_a_cart_pole_stays_on_its_rail():
    limits = [inputs(-10, 10), states([-0.05, *[None] * 3], [1.05, *[None] * 3])]
    problem = system(classics.cart_pole, 4, 1), np.zeros(4), [1, np.pi, 0, 0], 2
    plan = jc.steer(*problem, constraints=limits, starts=8)
    assert_cost(plan, 61.415, 1e-4)
    _, x, u = assert_lands(plan, classics.cart_pole)
    assert abs(u).max() <= 10
    assert abs(x[:, 0] - 0.5).max() <= 0.55 + 1e-6


HALF = np.radians(75)
TURNED = [np.cos(HALF), *(np.sin(HALF) * np.array([1, 2, 2]) / 3), 0, 0, 0]


@SLOW
@pytest.mark.parametrize(
    ("model", "inputs", "x0", "x1", "T", "least"),
    [
        (classics.quadrotor, 4, np.zeros(12), [3, 2, 1, 0, 0, np.pi / 2, *[0] * 6], 2, 1.51907588),
        (classics.unicycle, 2, np.zeros(3), [0, 1, 0], 1, 11.1581587),
        (classics.rigid_body, 3, np.eye(7)[0], TURNED, 3, 13.5440657),
    ],
    ids=["quadrotor", "parking from a saddle", "a quaternion's redundant entries"],
)
def test_least_energies(model, inputs, x0, x1, T, least):
    plan = jc.steer(system(model, len(x0), inputs), x0, x1, T)
    assert_cost(plan, least, 1e-6)
    assert_lands(plan, model)


# The last limit is so near that no input on the first mesh keeps it.
@pytest.mark.parametrize("limit", [1 / 9, 0.1, 0.004])
def test_bryson_and_denham(limit):
    plan = jc.steer(CART, [0, 1], [0, -1], 1, constraints=[states(None, [limit, None])])
    assert_cost(plan, 8 / (9 * limit), 1e-4)
    assert assert_lands(plan, classics.mass)[1][:, 0].max() <= limit * (1 + 1e-6)


def test_the_price_of_a_state_limit():
    def energy(limit):
        return jc.steer(CART, [0, 1], [0, -1], 1, constraints=[states(None, [limit, None])]).energy

    assert float(jax.grad(energy)(1 / 9)) == pytest.approx(-72, rel=1e-3)


@SLOW
@pytest.mark.parametrize("guess", [0.2, 3, 100])
def test_least_time_from_any_guess(guess):
    time = jc.Cost(final=lambda T, x: T)
    plan = jc.steer(
        CART, [1, 1], [0, 0], jc.FreeTime(guess), cost=time, constraints=[inputs(-1, 1)]
    )
    assert_cost(plan, 1 + np.sqrt(6), 1e-4)
    assert float(plan.T) == pytest.approx(float(plan.cost), rel=1e-12)
    assert abs(assert_lands(plan, classics.mass)[2]).max() <= 1


@SLOW
def test_van_der_pol_with_a_free_end():
    options = {"cost": jc.QuadraticCost(1), "constraints": [inputs(-0.3, 1), states([-0.4, None])]}
    plan = jc.steer(system(classics.van_der_pol, 2, 1), [0, 1], None, 5, **options)
    assert_cost(plan, 2.953878, 1e-4)
    _, x, u = assert_lands(plan, classics.van_der_pol)
    assert x[:, 0].min() >= -0.4 * (1 + 1e-6)
    assert -0.3 <= u.min() < u.max() <= 1


@SLOW
def test_orbit_raising_with_an_angle_as_its_input():
    def circular(x):
        return jnp.array([x[1], x[2] - x[0] ** -0.5])

    options = {"output": circular, "cost": jc.Cost(final=lambda T, x: -x[0])}
    plan = jc.steer(system(classics.low_thrust, 3, 1), [1, 0, 1], [0, 0], 3.32, **options)
    assert_cost(plan, -1.5252777, 1e-6)
    assert assert_lands(plan, classics.low_thrust, circular)[1][-1, 0] == pytest.approx(1.5252777)


@SLOW
def test_the_mesh_finds_the_boundary_layers_of_a_hyper_sensitive_problem():
    plan = jc.steer(system(classics.cubic, 1, 1), 1, 1.5, 1e4, cost=jc.QuadraticCost(0.5, 0.5))
    assert_cost(plan, 3.362056905, 1e-6)
    assert_lands(plan, classics.cubic)


@SLOW
def test_a_centred_obstacle_is_passed():
    plane, outside = jc.LinearSystem(np.zeros((2, 2)), np.eye(2)), path(lambda t, x, u: 1 - x @ x)
    plan = jc.steer(plane, [-2, 0], [2, 0], 1, constraints=[outside])
    assert_cost(plan, (2 * np.sqrt(3) + np.pi / 3) ** 2, 1e-4)
    assert np.linalg.norm(assert_lands(plan, classics.point)[1], axis=1).min() >= 1 - 1e-6


@SLOW
def test_goddards_rocket_with_its_singular_arc():
    plan = jc.steer(
        system(classics.rocket, 3, 1),
        [1, 0, 1],
        0.6,
        jc.FreeTime(0.2),
        output=[0, 0, 1],
        cost=jc.Cost(final=lambda T, x: -x[0]),
        constraints=[inputs(0, 3.5), states([1, 0, 0.6])],
    )
    _, x, u = assert_lands(plan, classics.rocket, lambda x: x[2])
    assert x[-1, 0] == pytest.approx(1.0128369, rel=1e-6)
    assert_cost(plan, -1.0128369, 1e-6)
    assert (x.min(axis=0) >= np.array([1, 0, 0.6]) - 1e-6).all()
    assert 0 <= u.min() < u.max() <= 3.5


@SLOW
def test_a_reference_that_moves_and_a_final_weight():
    cost = jc.QuadraticCost([10, 0], reference=lambda t: [jnp.sin(t) * (t < 4), 0], final=1)
    assert_cost(jc.steer(CART, [0, 0], None, 4, cost=cost), 4.2440119, 1e-6)


@SLOW
def test_a_waypoint_is_passed_and_has_a_price():
    def steer(t, position):
        return jc.steer(CART, [0, 0], [3, 0], 2, constraints=[waypoint(t, position, [1, 0])])

    assert_cost(plan := steer(1.0, 1.0), 19.5, 1e-9)
    t, x, _ = assert_lands(plan, classics.mass)
    assert x[t == 1, 0] == pytest.approx([1, 1], abs=1e-9)
    slopes = jax.grad(lambda *at: steer(*at).energy, (0, 1))(1.0, 1.0)
    ahead, behind = ([steer(1 + h, 1.0).energy, steer(1.0, 1 + h).energy] for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes, np.subtract(ahead, behind) / 2e-5, rtol=1e-6)


@SLOW
def test_an_orbit_costs_the_same_in_si_units():
    def orbit(t, x, u, mu):
        return [
            x[1],
            x[0] * x[3] ** 2 - mu / x[0] ** 2 + u[0],
            x[3],
            (u[1] - 2 * x[1] * x[3]) / x[0],
        ]

    def energy(length, time):
        mu, low, high = 3.986e14 * time**2 / length**3, 7e6 / length, 7.1e6 / length
        model = jc.NonlinearSystem(lambda t, x, u: orbit(t, x, u, mu), 4, 2)
        x0, x1 = [low, 0, 0, (mu / low**3) ** 0.5], [high, 0, (mu / high**3) ** 0.5]
        plan = jc.steer(model, x0, x1, 3000 / time, output=np.eye(4)[[0, 1, 3]])
        return float(plan.energy) * length**2 / time**3

    assert energy(1.0, 1.0) == pytest.approx(energy(7e6, 1e3), rel=1e-7)
