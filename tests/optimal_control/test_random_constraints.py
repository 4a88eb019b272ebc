"""No plan says `ok` unless SciPy, integrating its input, finds that it keeps its promise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxctrl as jc
from jaxctrl.constraints import inputs, path, states, waypoint

SAMPLES = 4001


def rate(p, t, x, u, xp=jnp):
    """Inputs enter through the state, and the drift may be unstable."""
    return (
        p["A"] @ x
        + p["a"] * xp.sin(x[::-1] + p["pace"] * t)
        + (1 + p["b"] * xp.cos(x)) * (p["B"] @ u)
    )


def clearance(p, x):
    """Positive inside a round obstacle."""
    return p["radius"] ** 2 - ((x[..., :2] - p["centre"]) ** 2).sum(-1)


def problem(seed):
    """A random input shows that it is feasible, and its limits hug the motion of that input.

    For odd seeds the sizes of the states span six decades. One in four is then all but starved of
    input.
    """
    random = np.random.default_rng(seed)
    p = {
        "A": random.normal(size=(3, 3)) * random.uniform(0, 1),
        "B": random.normal(size=(3, 2)),
        "a": random.normal(size=3) * random.uniform(0, 1),
        "b": random.uniform(-0.7, 0.7, 3),
        "pace": random.uniform(0, 6),
        "units": 10 ** random.uniform(-3, 3, 3) if seed % 2 else np.ones(3),
        "x0": random.normal(size=3),
        "T": random.uniform(1, 3),
    }
    paces, phases, t = *random.uniform(0, 4, (2, 2)), np.linspace(0, p["T"], 201)

    def witness(t, x):
        return rate(p, t, x, np.sin(paces * t + phases), np)

    x = solve_ivp(witness, (0, p["T"]), p["x0"], t_eval=t, rtol=1e-9).y.T
    margins, passing = (
        np.ptp(x, axis=0) * 10 ** random.uniform(-3, 0, (2, 3)),
        random.integers(40, 160),
    )
    centre = (x[0, :2] + x[-1, :2]) / 2
    return p | {
        "x1": x[-1],
        "most": random.uniform(1, 1.3, 2) * (0.05 if seed % 4 == 3 else 1),
        "low": x.min(axis=0) - margins[0],
        "high": x.max(axis=0) + margins[1],
        "centre": centre,
        "radius": 0.95 * np.linalg.norm(x[:, :2] - centre, axis=1).min(),
        "when": t[passing] / p["T"],
        "through": x[passing, 2],
    }


def solve(p):
    units = p["units"]
    system = jc.NonlinearSystem(lambda t, x, u: units * rate(p, t, x / units, u), 3, 2)
    constraints = [
        inputs(-p["most"], p["most"]),
        states(units * p["low"], units * p["high"]),
        path(lambda t, x, u: clearance(p, x / units)),
        waypoint(p["when"] * p["T"], units[2] * p["through"], [0, 0, 1]),
    ]
    ends = units * p["x0"], units * p["x1"]
    return jc.steer(system, *ends, p["T"], constraints=constraints, throw=False)


def replay(p, plan):
    """The motion at even times and at the waypoint, without the units, and the energy."""
    u = jax.jit(lambda plan, t: plan.u(t))

    def augmented(t, state):
        now = np.asarray(u(plan, t))
        return np.append(rate(p, t, state[:3], now, np), now @ now)

    times = np.append(np.linspace(0, p["T"], SAMPLES), p["when"] * p["T"])
    start, span = np.append(p["x0"], 0), (0, p["T"])
    run = solve_ivp(augmented, span, start, "DOP853", dense_output=True, rtol=1e-10, atol=1e-11)
    motion = run.sol(times).T
    return motion[:-1, :3], motion[-1, :3], motion[-2, 3]


def assert_promise(p, plan):
    (x, passed, energy), limit, units = replay(p, plan), 10 * plan.tol, p["units"]
    peaks, ends = abs(x).max(axis=0), np.linalg.norm(units * np.array([p["x0"], p["x1"]]), axis=1)
    assert np.linalg.norm(units * (x[-1] - p["x1"])) <= limit * ends.max()
    assert (abs(x[-1] - p["x1"]) <= limit * peaks).all()
    assert (abs(plan.u(np.linspace(0, p["T"], SAMPLES))) <= p["most"]).all()
    sizes = np.max([peaks, abs(p["low"]), abs(p["high"])], axis=0)
    assert (np.maximum(p["low"] - x, x - p["high"]) <= limit * sizes).all()
    slopes = 2 * abs((x[:, :2] - p["centre"]) * x[:, :2]).sum(axis=1)
    assert clearance(p, x).max() <= limit * slopes.max()
    assert abs(passed[2] - p["through"]) <= limit * peaks[2]
    assert energy == pytest.approx(float(plan.energy), rel=1e-6)


def assert_honest(problems, plans):
    for p, plan in zip(problems, plans, strict=True):
        if plan.ok:
            assert_promise(p, plan)
        else:
            assert plan.energy == np.inf
    # Both verdicts must have been put to the test.
    assert len(plans) / 2 <= sum(bool(plan.ok) for plan in plans) < len(plans)


@pytest.mark.slow
def test_a_plain_call_that_is_ok_keeps_its_promise():
    problems = list(map(problem, [0, 1, 3, 4]))
    assert_honest(problems, list(map(solve, problems)))


@pytest.mark.slow
def test_a_member_of_a_batch_that_is_ok_keeps_its_promise():
    problems = list(map(problem, range(6, 14)))
    batch = jax.jit(jax.vmap(solve))(jax.tree.map(lambda *each: np.stack(each), *problems))
    batch = jax.device_get(batch)
    plans = [
        jax.tree.map(lambda leaf, k=k: jnp.asarray(leaf[k]), batch) for k in range(len(problems))
    ]
    assert_honest(problems, plans)
