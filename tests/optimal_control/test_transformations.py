"""The optimiser under `grad`, `jit` and `vmap`, in discrete time, and in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxctrl as jc
from jaxctrl.constraints import inputs, states
from tests.optimal_control import classics

SLOW = pytest.mark.slow
CART = jc.LinearSystem([[0, 1], [0, 0]], [0, 1])


def swing(data, **options):
    gravity, start, target, T, weight, torque, speed = data
    system = jc.NonlinearSystem(lambda t, x, u: [x[1], u[0] - gravity * jnp.sin(x[0])], 2, 1)
    limits = [inputs(-torque, torque), states(None, [None, speed])]
    cost = jc.Cost(lambda t, x, u: u @ u + weight * x[1] ** 2)
    return jc.steer(system, [start, 0], [target, 0], T, cost=cost, constraints=limits, **options)


DATA = jnp.array([1, 0.1, 3, 3, 0.2, 2.2, 1.3])


def differences(function, at, h=1e-5):
    steps = h * np.eye(len(at))
    return np.transpose([(function(at + e) - function(at - e)) / (2 * h) for e in steps])


@SLOW
def test_derivatives_of_the_cost_and_of_the_motion_match_differences():
    def results(data):
        plan = swing(data)
        return jnp.hstack([plan.cost, plan.energy, plan.u(0.8), plan.x(2.0)])

    assert float(swing(DATA).u(0.0)[0]) == pytest.approx(2.2)
    expected = differences(results, DATA)
    assert abs(expected[0]).min() > 1e-3
    np.testing.assert_allclose(jax.jacrev(results)(DATA), expected, rtol=1e-5, atol=1e-6)


@SLOW
def test_the_cost_has_two_derivatives_and_the_input_one():
    def limited(limit):
        return jc.refine(jc.steer(CART, [0, 0], [1, 0], 1), bounds=(-limit, limit))

    def exact(limit):
        return limit**2 * (1 - 4 * jnp.sqrt(3 / 4 - 3 / limit) / 3)

    curvature = jax.hessian(lambda limit: limited(limit).energy)(5.0)
    assert float(curvature) == pytest.approx(float(jax.hessian(exact)(5.0)), rel=1e-6)
    with pytest.raises(NotImplementedError, match="state once"):
        jax.eval_shape(jax.hessian(lambda limit: limited(limit).u(0.45)), 5.0)


@SLOW
def test_a_free_horizon_has_its_closed_form_derivatives():
    def results(data):
        cost = jc.Cost(lambda t, x, u: data[0] + u @ u)
        plan = jc.steer(CART, [0, 0], [data[1], 0], jc.FreeTime(1), cost=cost)
        return jnp.stack([plan.T, plan.cost])

    def exact(data):
        # The cost is price·T + 12 distance²/T³.
        T = (36 * data[1] ** 2 / data[0]) ** 0.25
        return jnp.stack([T, 4 / 3 * data[0] * T])

    at = jnp.array([2.0, 1.5])
    np.testing.assert_allclose(results(at), exact(at), rtol=1e-7)
    np.testing.assert_allclose(jax.jacfwd(results)(at), jax.jacfwd(exact)(at), rtol=1e-6)


@SLOW
def test_each_member_of_a_batch_ends_as_a_plain_call_does_or_names_its_cause():
    batch = np.tile(DATA, (5, 1))
    batch[1, 2], batch[2, 6], batch[3, 3], batch[4, 0] = 2.5, 0.5, -1, np.nan

    def cost(data):
        plan = swing(data, throw=False)
        return plan.cost, (plan.cost, plan.status)

    slopes, (costs, statuses) = jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(batch)
    names = [jc.Status(status).name for status in statuses.tolist()]
    assert names == ["OK", "OK", "INFEASIBLE", "INVALID_INPUT", "NOT_FINITE"]
    np.testing.assert_allclose(
        costs[:2], [swing(jnp.array(row)).cost for row in batch[:2]], rtol=1e-9
    )
    np.testing.assert_allclose(
        slopes[0], differences(lambda data: swing(data).cost, DATA), rtol=1e-5
    )
    np.testing.assert_array_equal(slopes[2:], 0)


@SLOW
def test_traced_starts_keep_the_cheapest_and_a_fixed_mesh_says_when_it_is_too_coarse():
    problem = classics.system(classics.cart_pole, 4, 1), np.zeros(4), [1, np.pi, 0, 0], 2
    steer = jax.jit(lambda tol: jc.steer(*problem, tol=tol, starts=8, throw=False))
    assert float(steer(1e-6).energy) == pytest.approx(57.9447803, rel=1e-6)
    assert steer(1e-10).status == jc.Status.UNRESOLVED


@SLOW
def test_a_pulse_between_the_nodes_is_seen_wherever_it_lies():
    def pushed(centre):
        def f(t, x, u):
            return [x[1], u[0] + 30.0 * (abs(t - centre) < 0.001)]

        return jc.steer(jc.NonlinearSystem(f, 2, 1), [0, 0], [1, 0], 2, throw=False)

    centres = np.random.default_rng(0).uniform(0.1, 1.9, 12)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    plans = [pushed(jnp.float64(centre)) for centre in centres]
    for centre, plan in zip(centres, plans, strict=True):
        edges = np.asarray(plan._path.edges)
        t = (edges[:-1] + np.diff(edges) * (nodes[:, None] + 1) / 2).ravel()
        pushes = (np.diff(edges) * weights[:, None] / 2).ravel() * plan.u(t)[:, 0]
        end = [pushes @ (2 - t) + 0.06 * (2 - centre), pushes.sum() + 0.06]
        assert plan.ok
        np.testing.assert_allclose(end, [1, 0], atol=1e-5)


def test_discrete_steps_match_a_general_optimiser():
    def step(k, x, u, xp=jnp):
        return xp.array([x[0] + 0.3 * x[1], x[1] + 0.3 * ((1 + k / 10) * u[0] - xp.sin(x[0]))])

    def motion(u):
        x = [np.zeros(2)]
        for k in range(10):
            x.append(step(k, x[-1], u[k : k + 1], np))
        return np.array(x)

    limits = [
        {"type": "eq", "fun": lambda u: motion(u)[-1] - [3, 0]},
        {"type": "ineq", "fun": lambda u: 1.3 - motion(u)[:, 1]},
    ]
    best = minimize(
        lambda u: u @ u, np.ones(10), bounds=[(-2, 2)] * 10, constraints=limits, tol=1e-12
    )
    assert best.success
    system = jc.NonlinearSystem(step, 2, 1, discrete=True)
    limits = [inputs(-2, 2), states(None, [None, 1.3])]
    # Steps past T are padding.
    plan = jc.steer(system, [0, 0], [3, 0], 10, constraints=limits, resolution=12)
    np.testing.assert_allclose(plan.u(np.arange(11))[:, 0], [*best.x, 0], atol=1e-5)
    np.testing.assert_allclose(
        plan.x(np.arange(11)), motion(np.asarray(plan.u(np.arange(10)))[:, 0]), atol=1e-9
    )
    short = jc.steer(system, [0, 0], [3, 0], 13, constraints=limits, resolution=12, throw=False)
    assert short.status == jc.Status.UNRESOLVED


@SLOW
def test_single_precision_lands_within_its_own_tolerance():
    x0, x1 = np.zeros(2, np.float32), np.array([np.pi, 0], np.float32)
    limits = [states(None, [None, 1.3]), inputs(-3, 3)]
    plan = jc.steer(classics.system(classics.pendulum, 2, 1), x0, x1, 3, constraints=limits)
    assert plan.energy.dtype == np.float32
    exact = jc.steer(
        classics.system(classics.pendulum, 2, 1), [0, 0], [np.pi, 0], 3, constraints=limits
    )
    assert float(plan.energy) == pytest.approx(float(exact.energy), rel=3e-3)
    assert jc.verify(plan).ok


def test_new_lambdas_with_the_same_formulas_share_compiled_code(monkeypatch):
    structures = []

    def record(problem, tol, options, guess):
        structures.append(jax.tree.structure((problem, guess)))
        raise StopIteration

    monkeypatch.setattr("jaxctrl._steering.request.optimal_plan", record)
    for c in (1.5, 2.5):
        options = {
            "output": lambda x, c=c: c * x,
            "cost": jc.Cost(lambda t, x, u, c=c: c * u @ u, lambda T, x, c=c: c * x @ x),
            "constraints": [jc.constraints.path(lambda t, x, u, c=c: x - c)],
            "guess": lambda t, c=c: (c * t, c),
        }
        with pytest.raises(StopIteration):
            jc.steer(jc.SecondOrderSystem(0, 1), 0, 1, 1, **options)
    assert structures[0] == structures[1]


@SLOW
def test_a_huge_bound_is_no_bound():
    plan = jc.steer(CART, [0, 0], [1, 0], 1, constraints=[inputs(-1e300, 5)])
    open_below = jc.steer(CART, [0, 0], [1, 0], 1, constraints=[inputs(None, 5)])
    assert 12 < plan.energy == open_below.energy


@SLOW
def test_bounds_are_not_blamed_for_a_target_that_no_input_reaches():
    half_driven = jc.LinearSystem(-np.eye(2), [1, 0])
    plan = jc.steer(half_driven, [0, 0], [1, 1], 1, constraints=[inputs(-9, 9)], throw=False)
    assert plan.status == jc.Status.UNREACHABLE
