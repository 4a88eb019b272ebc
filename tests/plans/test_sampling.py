"""`u(t)` and `x(t)` of plans and trajectories take any number of times without compiling again."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxctrl as jc

LENGTHS = [0, 1, 2, 127, 128, 129, 1001]
SHARDED = """
import jax, numpy as np, jaxctrl as jc
mesh = jax.sharding.Mesh(np.array(jax.devices()), ["batch"])
sharding = jax.NamedSharding(mesh, jax.P("batch"))
plans = jax.vmap(lambda x1: jc.steer(jc.LinearSystem(0, 1), 0, x1, 1, throw=False))(np.arange(4.0))
for t in (0.5, np.linspace(0, 1, 131)):
    u = jax.device_put(plans, sharding).u(t)
    assert u.sharding.is_equivalent_to(sharding, u.ndim), u.sharding
    np.testing.assert_allclose(u.T, np.broadcast_to(np.arange(4), u.T.shape), rtol=1e-5)
assert not plans.u(0.5).committed
"""


def steer(distance):
    """x = distance (3t² - 2t³)."""
    return jc.steer(jc.SecondOrderSystem(0, 1), 0, [distance, 0], 1, throw=False)


def simulate(distance):
    system = jc.SecondOrderSystem(0, 1)
    return jc.simulate(system, 0, 1, lambda t: distance * (6 - 12 * t), throw=False)


def assert_follows(motion, distance, t):
    scale, time = np.reshape(distance, np.shape(distance) + (1,) * np.ndim(t)), np.asarray(t)
    for found, expected in (motion.u(t), 6 - 12 * time), (motion.x(t), 3 * time**2 - 2 * time**3):
        assert isinstance(found, jax.Array)
        np.testing.assert_allclose(found, (scale * expected)[..., None], atol=1e-12, strict=True)


@pytest.mark.parametrize("make", [steer, simulate])
@pytest.mark.parametrize("distance", [2.0, np.array([1.0, 2, -3])], ids=["one", "batch"])
def test_other_numbers_of_times_compile_nothing(make, distance, caplog):
    motion = (jax.vmap(make) if np.ndim(distance) else make)(distance)
    # A batch of trajectories has a program for each power of two above 128.
    lengths = LENGTHS[:5] if make is simulate and np.ndim(distance) else LENGTHS
    assert_follows(motion, distance, np.linspace(0, 1, 50))
    with jax.log_compiles():
        for t in [0.25, [1, 0.5], *(np.linspace(0, 1, length) for length in lengths)]:
            assert_follows(motion, distance, t)
        assert_follows(motion, distance, jax.device_put(np.linspace(0, 1, 7)))
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 0)()
        assert "Compiling" in caplog.text


def test_a_large_plan_has_one_program_for_a_single_time_and_one_for_the_rest(caplog):
    x1 = np.arange(17.0)
    plan = jc.steer(jc.LinearSystem(np.zeros((17, 17)), np.eye(17)), 0 * x1, x1, 1)
    with jax.log_compiles():
        for t in [0.5, *(np.linspace(0, 1, length) for length in LENGTHS)]:
            np.testing.assert_allclose(plan.x(t), np.multiply.outer(t, x1), atol=1e-12, strict=True)
    assert caplog.text.count("Compiling") == 2


@pytest.mark.parametrize("length", [16_383, 16_384, 20_001])
def test_very_many_times_come_back_in_order(length):
    assert_follows(steer(2.0), 2.0, np.linspace(1, 0, length))


def test_a_known_plan_is_sampled_inside_a_trace_and_known_times_under_a_gradient():
    plan, t = steer(2.0), np.array([0.25, 1.0])
    np.testing.assert_allclose(jax.jit(lambda: plan.u(t))(), [[6], [-12]], rtol=1e-13)
    assert jax.grad(lambda distance: steer(distance).u(t)[0, 0])(2.0) == pytest.approx(3, rel=1e-13)


@pytest.mark.slow
def test_the_samples_of_a_batch_stay_on_its_devices():
    devices = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    process = subprocess.run(
        [sys.executable, "-c", SHARDED], env=os.environ | devices, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
