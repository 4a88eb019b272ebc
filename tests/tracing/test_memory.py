"""A program that cannot fit is refused before it runs, and one that runs out raises."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctrl._tracing.free_memory import OVERRIDE, free_memory
from jaxctrl._tracing.memory import within_memory

X = np.ones(5000)  # Its outer product takes 200 MB.
MACHINE = {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:   5000 kB\nSwapFree: 1000 kB\n"}
LIMITS = "Max data size   {}   unlimited   bytes\nMax address space   {}   unlimited   bytes\n"
STATUS = {"proc/self/status": "Name:\tpython\nVmSize:\t    2000 kB\nVmData:\t    1000 kB\n"}
RUNS_OUT = """
import resource, jax, jax.numpy as jnp, numpy as np, pytest
from jaxctrl._tracing.memory import within_memory

f = within_memory(jax.jit(lambda x: (x.sum().astype(int), jnp.outer(x, x))))
g = within_memory(jax.jit(lambda x: jnp.sort(jnp.outer(x, x), axis=0).sum().astype(int)))
resource.setrlimit(resource.RLIMIT_AS, (2**37, resource.getrlimit(resource.RLIMIT_AS)[1]))
x = np.ones(2**18, np.float32)
for run in (lambda: f(x)[0], lambda: jax.vmap(f)(x[None])[0][0], lambda: g(x)):
    with pytest.raises(MemoryError, match="ran out of memory"):
        int(run())
"""


def outer(x):
    return jnp.outer(x, x)


@pytest.mark.parametrize(
    ("files", "size", "where"),
    [
        ({}, 6000 * 1024, "on this machine"),
        (STATUS | {"proc/self/limits": LIMITS.format("unlimited", 3072000)}, 1024000, "ulimit -v"),
        (STATUS | {"proc/self/limits": LIMITS.format(1024007, 3072000)}, 7, "ulimit -d"),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/step/memory.max": "max\n",
                "sys/fs/cgroup/job/step/memory.current": "100\n",
                "sys/fs/cgroup/job/memory.max": "1000\n",
                "sys/fs/cgroup/job/memory.current": "900\n",
                "sys/fs/cgroup/job/memory.stat": "anon 850\nactive_file 20\ninactive_file 30\n",
            },
            150,
            "container or job",
        ),
        (
            {
                # A container sees its own group at the top, under the name that the host gave it.
                "proc/self/cgroup": "5:cpu,cpuacct:/a\n4:memory:/docker/abc\n0::/\n",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n",
                "sys/fs/cgroup/memory/memory.usage_in_bytes": "900\n",
                "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 30\n",
            },
            130,
            "container or job",
        ),
    ],
)
def test_the_tightest_limit_of_the_host_counts(tmp_path, monkeypatch, files, size, where):
    monkeypatch.delenv(OVERRIDE, raising=False)
    for name, text in (MACHINE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    free = free_memory(root=tmp_path)
    assert free.size == size
    assert where in free.where


@pytest.mark.parametrize(
    ("figures", "size"), [({"bytes_limit": 100, "bytes_in_use": 30}, 70), (None, np.inf)]
)
def test_an_accelerator_has_a_limit_of_its_own(monkeypatch, figures, size):
    monkeypatch.delenv(OVERRIDE, raising=False)
    assert free_memory(SimpleNamespace(platform="gpu", memory_stats=lambda: figures)).size == size


@pytest.mark.parametrize("text", ["8GB", "-1", "nan"])
def test_a_bad_override_is_named(monkeypatch, text):
    monkeypatch.setenv(OVERRIDE, text)
    with pytest.raises(ValueError, match=OVERRIDE):
        free_memory()


def test_results_that_cannot_fit_are_refused_and_the_same_call_runs_once_they_can(monkeypatch):
    guarded = within_memory(jax.jit(outer))
    for free, words in (("0.3", "at least"), ("0.35", None), ("0.3", "about")):
        monkeypatch.setenv(OVERRIDE, free)
        if words is None:
            assert guarded(X)[-1, -1] == 1
            continue
        with pytest.raises(MemoryError, match=f"needs {words} 34. MB .* only 300 MB is free"):
            guarded(X)


def test_working_arrays_count_too(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "0.3")
    with pytest.raises(MemoryError, match="needs about"):
        within_memory(jax.jit(lambda x: jnp.sort(outer(x), axis=0)[0]))(X)


def test_a_numpy_argument_counts_only_if_it_is_read(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "0.3")
    blank = np.broadcast_to(0.0, (5000, 5000))
    assert within_memory(jax.jit(lambda x, _: x.sum()))(X, blank) == len(X)
    with pytest.raises(MemoryError, match="needs about"):
        within_memory(jax.jit(lambda x, M: M @ x))(X, blank)


def test_a_batch_counts_only_the_results_that_vary(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "0.3")
    guarded = within_memory(jax.jit(lambda x, a: (outer(x), a * x)))
    rows, scales = np.ones((50, 500)), np.ones(10)

    def corner(x, a):
        return sum(part.ravel()[0] for part in guarded(x, a))

    both = jax.vmap(jax.vmap(corner, (None, 0)), (0, None))
    assert (both(rows, scales) == 2).all()
    with pytest.raises(MemoryError, match="at least 1.2 GB"):
        both(np.ones((500, 500)), scales)


def test_the_working_arrays_of_a_large_batch_count(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "0.3")
    guarded = within_memory(jax.jit(lambda x: jnp.sort(outer(x), axis=0)[0]))
    with pytest.raises(MemoryError, match="needs about"):
        jax.vmap(guarded, 1)(np.ones((500, 500)))


def test_python_numbers_and_keys_pass_through_derivatives_and_batches(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "0.3")
    guarded = within_memory(jax.jit(lambda a, x, key: a * x.sum() + 0 * jax.random.normal(key)))
    keys = jax.random.split(jax.random.key(0))
    assert jax.grad(guarded)(1.0, X, keys[0]) == len(X)
    assert (jax.vmap(jax.grad(guarded), (None, None, 0))(1.0, X, keys) == len(X)).all()
    assert jax.hessian(guarded)(1.0, X, keys[0]) == 0


def test_shapes_can_be_asked_of_what_would_not_fit(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "0")
    guarded = within_memory(jax.jit(outer))
    assert jax.eval_shape(guarded, X).shape == jax.eval_shape(lambda: guarded(X)).shape


def test_the_estimate_does_not_compile_a_second_time():
    events, x = [], jnp.asarray(X)

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        within_memory(jax.jit(lambda x: x + 1))(x)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert sum("backend_compile" in event for event in events) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_running_out_raises_and_does_not_wait(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "inf")
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", RUNS_OUT], cwd=root, check=True, timeout=120)
