import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxctrl._tracing.fallback import unless_trusted


def answer(trusted, matrix, vector):
    return unless_trusted(trusted, -1.0 + 0 * vector, jnp.add, 4, matrix, vector, vectors=1)


def test_a_plain_call_that_is_trusted_never_tries_the_careful_method():
    assert unless_trusted(jnp.array(True), 1, lambda *_: pytest.fail("Tried"), 0, 0) == 1
    assert answer(jnp.array(False), 2.0, 3.0) == 5


@pytest.mark.parametrize("axes", [(0, 0, 0), (0, 0, None), (0, None, 0)])
def test_a_batch_mends_each_member_that_needs_it_and_no_other(axes):
    rng, batched = np.random.default_rng(0), jax.jit(jax.vmap(answer, axes))
    matrices, vectors = (rng.random(50) if axis == 0 else 0.5 for axis in axes[1:])
    for share in (0, 0.1, 0.9, 1):
        trusted = rng.random(50) < share
        expected = np.where(trusted, -1, matrices + vectors)
        assert_array_equal(batched(trusted, matrices, vectors), expected)


def test_batches_nest():
    rng = np.random.default_rng(1)
    trusted, matrices, vectors = rng.random((7, 9)) < 0.5, rng.random(7), rng.random(9)
    expected = np.where(trusted, -1, matrices[:, None] + vectors)
    inner, outer = (0, None, 0), (0, 0, None)
    assert_array_equal(
        jax.vmap(jax.vmap(answer, inner), outer)(trusted, matrices, vectors), expected
    )
    swapped = jax.vmap(jax.vmap(answer, outer), inner)(trusted.T, matrices, vectors)
    assert_array_equal(swapped.T, expected)


def members_redone(place=lambda array: array):
    """Of 400, of which three need it."""
    seen, matrices = [], np.arange(400.0)

    def careful(matrix):
        jax.debug.callback(seen.append, matrix)
        return matrix

    trusted = ~np.isin(matrices, [5, 200, 399])
    batched = jax.jit(jax.vmap(lambda ok, matrix: unless_trusted(ok, -matrix, careful, 4, matrix)))
    assert_array_equal(batched(*place((trusted, matrices))), np.where(trusted, -1, 1) * matrices)
    jax.effects_barrier()
    return len(set(map(float, seen)))


@pytest.mark.parametrize(("backend", "group"), [("cpu", 4), ("gpu", 54)])
def test_only_one_group_is_redone_for_a_few_failures(backend, group, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert members_redone() == group


def test_the_same_holds_for_a_batch_that_is_spread_over_devices():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from tests.tracing.test_fallback import members_redone
split = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "batch"), jax.P("batch"))
print(members_redone(lambda arrays: jax.device_put(arrays, split)))
"""
    root = Path(__file__).parents[2]
    assert int(subprocess.check_output([sys.executable, "-c", script], cwd=root)) == 4
