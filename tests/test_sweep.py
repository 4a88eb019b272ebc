"""`sweep` gives what `vmap` gives, however the work is divided."""

import io
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from jaxctrl import _sweep
from tests import sweep_worker


@pytest.mark.parametrize(("count", "chunk_size"), [(10, 4), (8, 4), (3, 100), (0, None), (9, None)])
def test_pytrees_come_back_in_order_from_one_trace(count, chunk_size):
    traces, a = [], np.arange(2.0 * count).reshape(count, 2)

    def fn(pair, k):
        traces.append(k)
        return {"sum": pair["a"].sum() + k, "parts": (pair["b"] > 4, 7)}

    result = jc.sweep(fn, {"a": a, "b": jnp.asarray(a)}, list(range(count)), chunk_size=chunk_size)
    np.testing.assert_array_equal(result["sum"], a.sum(1) + np.arange(count))
    np.testing.assert_array_equal(result["parts"][0], a > 4)
    np.testing.assert_array_equal(result["parts"][1], np.full(count, 7))
    assert len(traces) == 1


def test_a_second_sweep_sees_new_values_without_compiling_again():
    weights, before = np.ones(3), _sweep._mapped._cache_size()
    for scale in (1, 5):
        weights = scale * np.ones(3)
        result = jc.sweep(lambda x: x @ weights, np.ones((11, 3)), chunk_size=4)  # noqa: B023
        np.testing.assert_array_equal(result, np.full(11, 3 * scale))
    assert _sweep._mapped._cache_size() == before + 1


def test_a_batch_of_plans_with_a_status_each():
    cart = jc.LinearSystem([[0, 1], [0, 0]], [0, 1])
    plans = jc.sweep(lambda T: jc.steer(cart, [0, 0], [1, 0], T, throw=False), [1, 2.0, -1])
    np.testing.assert_allclose(plans.energy, [12, 1.5, np.inf], rtol=1e-13)
    np.testing.assert_allclose(plans.u(0.0)[:2, 0], [6, 1.5], rtol=1e-13)


def test_random_keys_can_be_swept():
    keys = jax.random.split(jax.random.key(0), 5)
    expected = jax.vmap(jax.random.bits)(keys)
    np.testing.assert_array_equal(jc.sweep(jax.random.bits, keys, chunk_size=2), expected)


def test_a_sweep_can_be_differentiated_in_what_it_closes_over():
    def total(c):
        return jc.sweep(lambda x: c * x**2, np.arange(5.0), chunk_size=2).sum()

    assert jax.grad(total)(2.0) == 30
    assert jax.jit(total)(2.0) == 60


def test_the_default_chunk_shrinks_only_for_arrays_that_grow_with_the_batch():
    member = [jax.ShapeDtypeStruct((512,), np.float64)]
    assert _sweep._members_that_fit(jax.jit(lambda x: jnp.outer(x, x).sum()), member) == 16
    assert _sweep._members_that_fit(lambda x: jnp.eye(512) @ x, member) == 4096


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_progress_shows_in_a_terminal(monkeypatch, terminal, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    jc.sweep(jnp.negative, np.ones(5), chunk_size=2, progress=progress)
    assert ("5/5" in stream.getvalue()) == shown


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((jnp.add, np.ones(3), np.ones(4)), {}, r"has 3 and batched\[1\] has 4"),
        ((jnp.add, np.ones(3), 2.0), {}, r"batched\[1\] is not an array"),
        ((jnp.negative,), {}, "at least one batch"),
        ((np.ones(3), np.ones(3)), {}, "function first"),
        ((jnp.negative, np.ones(3)), {"chunk_size": 0}, "positive integer"),
        ((jnp.negative, np.ones(3)), {"chunk_size": 1.5}, "positive integer"),
    ],
)
def test_bad_input_is_named(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        jc.sweep(*arguments, **options)


@pytest.mark.parametrize("processes", [1, 2])
def test_four_devices_in_one_process_or_two_give_the_results_of_one(tmp_path, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": str(4 // processes)}
    if processes > 1:
        settings |= dict.fromkeys(["COORDINATOR", "JAX_COORDINATOR_BIND_ADDRESS"], address)
    files = [tmp_path / f"{index}.npz" for index in range(processes)]
    workers = [
        subprocess.Popen(
            [sys.executable, sweep_worker.__file__, out],
            env=settings | {"PROCESSES": str(processes), "PROCESS": str(index)},
        )
        for index, out in enumerate(files)
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    for out in files:
        with np.load(out) as saved:
            single = jc.sweep(jc.expm, matrices := saved["matrices"], chunk_size=7)
            np.testing.assert_allclose(single, scipy.linalg.expm(matrices), rtol=1e-10)
            np.testing.assert_allclose(saved["exponentials"], single, rtol=1e-12)
            assert saved["devices"] == 4
            np.testing.assert_array_equal([saved["zero"], saved["one"]], [[0], [1]])
            # Only the last member fails, and the process that does not hold it is told.
            assert ("process 1" if out != files[-1] else "out of bounds") in str(saved["error"])
