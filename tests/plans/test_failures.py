"""Bad input and failed steering get one clear sentence, or a status under a trace."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import jaxctrl as jc
from jaxctrl._plans.status import explain

HALF_DRIVEN = jc.LinearSystem(-np.eye(2), [1, 0])
GOOD = {"system": HALF_DRIVEN, "x0": [0, 0], "x1": [1, 0], "T": 1}
DISCRETE = jc.LinearSystem(np.eye(2), np.eye(2), discrete=True)


@pytest.mark.parametrize("verb", [jc.steer, jc.minimum_energy])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x0": [0, 0, 0]}, r"x0 must have 2 number.*shape \(3,\)"),
        ({"x1": np.eye(2)}, "x1 must have 2 number"),
        ({"x1": []}, "x1 must have 2 number"),
        ({"x1": [1, np.nan]}, r"x1 has nan at index \[1\]"),
        ({"x0": [[1], [2, 3]]}, "rows of equal length"),
        ({"x0": "zeros"}, "x0 must hold numbers"),
        ({"T": 0}, "T must be positive"),
        ({"T": -1.5}, "T must be positive"),
        ({"T": np.nan}, "T must be positive"),
        ({"T": None}, "T is missing"),
        ({"T": [1, 2]}, "T must be one number"),
        ({"T": 1j}, "T must be a real number"),
        ({"system": DISCRETE, "T": 2.5}, "whole steps"),
        ({"system": DISCRETE, "T": 2**31}, "at most 2147483647 steps"),
        ({"system": jc.LinearSystem(np.eye(2))}, "no inputs"),
        ({"system": np.eye(2)}, "Expected a system"),
        ({"output": np.eye(3)}, "output must have 2 column"),
        ({"output": [1, 1]}, "x1 must have 1 number.*each output"),
        ({"output": True}, "needs a system with an output"),
    ],
)
def test_bad_input_is_named_even_without_throw(verb, change, cause):
    with pytest.raises(ValueError, match=cause):
        verb(**GOOD | change, throw=False)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"T": np.inf}, "must be finite"), ({"tol": 0}, "tol must be"), ({"cost": 1}, "cost must")],
)
def test_bad_options_of_steer(change, cause):
    with pytest.raises(ValueError, match=cause):
        jc.steer(**GOOD | change)


def test_an_infinite_horizon_needs_a_stable_system():
    with pytest.raises(ValueError, match="needs a stable system"):
        jc.minimum_energy(jc.LinearSystem(np.eye(2), [1, 0]), [0, 0], [1, 0], np.inf)


@pytest.mark.parametrize("verb", [jc.steer, jc.minimum_energy])
def test_a_failure_gives_the_miss_and_what_may_help(verb):
    cures = "more inputs, a longer horizon or an output target"
    with pytest.raises(jc.SteeringError, match=f"the miss is 0.8 .*unreachable.*{cures}") as caught:
        verb(HALF_DRIVEN, [0, 0], [3, 4], 1)
    assert caught.value.status == jc.Status.UNREACHABLE


@pytest.mark.parametrize(
    ("A", "T", "status"),
    [
        ([[0, 1], [9.81, 0]], 8, jc.Status.ILL_CONDITIONED),
        ([[0, 1], [9.81, 0]], 1000, jc.Status.OVERFLOW),
        ([[0, 1], [-1, 0]], 1e13, jc.Status.HORIZON_TOO_LONG),
    ],
)
def test_each_cause_has_its_status(A, T, status):
    plan = jc.steer(jc.LinearSystem(A, [0, 1]), [1, 0], [0, 1], T, throw=False)
    assert plan.status == status
    assert plan.miss > plan.tol
    assert plan.energy == plan.input_energy[0] == np.inf
    assert str(plan).startswith("Plan: failed")


@pytest.mark.parametrize("status", jc.Status)
def test_every_status_is_documented_and_explained(status):
    docs = Path(__file__).parents[2] / "docs"
    lines = [
        (docs / page).read_text("utf-8").splitlines() for page in ("steering.md", "bilinear.md")
    ]
    assert any(f"`{status.name}`" in line for line in sum(lines, []) if line.startswith("| `"))
    assert f"{status.name}: " in jc.Status.__doc__
    assert status == jc.Status.OK or explain(status, np.dtype(float))


def test_throw_under_jit_is_a_run_time_error():
    energy = jax.jit(lambda x1: jc.steer(HALF_DRIVEN, [0, 0], x1, 1).energy)
    assert energy(jnp.array([1.0, 0.0])) == pytest.approx(2 / (1 - np.exp(-2)))
    with pytest.raises(Exception, match="the target is unreachable"):
        energy(jnp.array([0.0, 1.0])).block_until_ready()


def test_what_a_trace_hides_becomes_a_status_for_that_case_alone():
    def steer(K, M, x1, T):
        return jc.steer(jc.SecondOrderSystem(K, 1, M=M), 0, [x1, 0], T, throw=False)

    cases = np.array(
        [
            [0, 1, 1, 1],
            [np.nan, 1, 1, 1],
            [0, 0, 1, 1],
            [0, 1, np.inf, 1],
            [0, 1, 1, 0],
            [0, 1, 1, -1],
            [0, 1, 1, np.inf],
        ]
    )
    plans = jax.vmap(steer)(*cases.T)
    np.testing.assert_array_equal(plans.status, [jc.Status.OK] + 6 * [jc.Status.INVALID_INPUT])
    np.testing.assert_allclose(plans.energy, [12] + 6 * [np.inf])
    assert "1 of 7 ok" in str(plans)


def test_strict_promotion_rules_apply_only_to_the_callers_code():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        # The rules are part of the key of a trace, so this one is new.
        states = jax.eval_shape(lambda: jc.steer(**GOOD).x([0, 1]))
    assert (states.shape, states.dtype) == ((2, 2), np.float64)


def test_times_outside_the_horizon():
    plan = jc.steer(**GOOD)
    np.testing.assert_array_equal(plan.u(1 + 1e-15), plan.u(1))
    for t in (-0.1, 1.001, [0.5, 2]):
        with pytest.raises(ValueError, match="between 0 and T = 1"):
            plan.u(t)
    assert np.isnan(jax.jit(plan.u)(1.001)).all()
    short = jc.steer(**GOOD | {"T": 0.1})
    np.testing.assert_array_equal(short.u(np.float32(0.1)), short.u(0.1))
    with pytest.raises(ValueError, match="derivative must be a whole number from 0 to 1"):
        plan.x(0.5, derivative=2)
    with pytest.raises(ValueError, match="static_argnames"):
        jax.jit(plan.x)(0.5, derivative=1)
    with pytest.raises(ValueError, match="1-D array"):
        plan.x(np.zeros((2, 2)))


def test_a_sampled_model_keeps_its_step():
    cart = scipy.signal.StateSpace([[0, 1.0], [0, 0]], [[0], [1]], np.eye(2), np.zeros((2, 1)))
    plan = jc.steer(cart.to_discrete(0.1), [0, 0], [1, 0], 5.0)
    assert (plan.T, plan.system.dt) == (5, 0.1)
    assert "5 step(s) of 0.1 s, which is 0.5 s" in str(plan)
    both = [jc.as_system(cart.to_discrete(dt)) for dt in (0.1, 0.2)]
    assert_allclose(jax.tree.map(lambda *leaves: np.stack(leaves), *both).dt, [0.1, 0.2])
