"""Every function that can be traced also can inside `shard_map`, and on an explicit mesh.

A mesh of one device gives arrays the same types as a larger one. `two_devices.py` checks values.
"""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxctrl as jc
from tests.support.calls import call
from tests.support.test_support import ROWS, gradient, quick_kinds

QUICK = ["minimum_energy", "transition_matrix", "expm"]
CASES = [
    pytest.param(
        row, kind, id=f"{row.name}-{kind}", marks=() if row.name in QUICK else pytest.mark.slow
    )
    for row in ROWS
    if row.jit_and_vmap == "yes"
    for kind in quick_kinds(row)[-1:]
]


@pytest.mark.parametrize(("row", "kind"), CASES)
def test_a_batch_keeps_its_sharding(row, kind):
    mesh, split = jax.make_mesh((1,), ("batch",)), jax.P("batch")
    numbers = jax.device_put(np.ones(2), jax.NamedSharding(mesh, split))
    function = call(row.name, kind)
    batch = jax.vmap(gradient(function) if row.name in QUICK else function)
    for mapped in batch, jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split):
        kinds = jax.make_jaxpr(mapped)(numbers).out_avals
        assert {kind.shape[0] for kind in kinds} == {2}
        assert any(kind.sharding.spec[0] == "batch" for kind in kinds)


def test_lists_and_branches_may_mix_members_with_constants():
    mesh, split = jax.make_mesh((1,), ("batch",)), jax.P("batch")
    numbers = jax.device_put(np.array([1.0, 2]), jax.NamedSharding(mesh, split))

    def force(k):
        def f(t, x):
            return jax.lax.cond(t > 0, lambda: k * jax.nn.relu(x), lambda: x)

        system = jc.SemilinearSystem(jc.LinearSystem([[0, k], [0, 0]]), f)
        return system.f(1, system.linear.A[0])[1]

    batch = jax.vmap(force)
    for mapped in batch, jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split):
        assert jax.jit(mapped)(numbers).tolist() == [1, 4]
    assert jc.sweep(force, numbers).tolist() == [1, 4]
    with jax.set_mesh(mesh):
        assert jc.sweep(force, numbers).tolist() == [1, 4]
        assert jax.grad(force)(3.0) == 6


def test_a_function_that_was_traced_off_the_mesh_takes_a_sharded_batch():
    mesh = jax.make_mesh((1,), ("batch",))
    states = jax.device_put(np.ones((2, 1)), jax.NamedSharding(mesh, jax.P("batch")))
    f = jc.SemilinearSystem(jc.LinearSystem(0), lambda t, x: jax.nn.relu(x) * jc.expm(x[None])[0]).f
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: f(0, x)[0])))(states)
    np.testing.assert_allclose(slopes, 2 * np.e, rtol=1e-14)


@pytest.mark.slow
def test_two_devices_give_the_values_and_gradients_of_one():
    root = Path(__file__).parents[2]
    command = [sys.executable, "-m", "tests.support.two_devices"]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
