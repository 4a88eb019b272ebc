"""Settings and fixtures shared by the tests and the docstring examples."""

import gc
import os
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

# Imported before collection, so that the docstring examples do not load a second copy.
import jaxctrl  # noqa: F401
from tests.heavy import HEAVY
from tests.low_optimisation import compile_lightly

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes many objects that live long, and the collector would keep going over them.
gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark models. A test that needs it skips without it."""
    folder = os.environ.get("JAXCTRL_DATA")
    if not folder:
        pytest.skip("JAXCTRL_DATA is not set")
    return Path(folder)


@pytest.fixture(autouse=True)
def _no_cache_from_the_example(request):
    """The example of `enable_cache` would fill the developer's cache for the rest of the run."""
    if request.node.name == "jaxctrl._tracing.cache.enable_cache":
        switched_off = SimpleNamespace(values={"jax_enable_compilation_cache": False})
        patch = request.getfixturevalue("monkeypatch")
        patch.setattr("jaxctrl._tracing.cache.jax", SimpleNamespace(config=switched_off))


def pytest_configure(config):
    if config.getoption("markexpr").startswith("not optimized"):
        # XLA has yet to read the environment, but JAX has done so.
        compile_lightly()
        jax.config.update("jax_disable_most_optimizations", True)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    heavy = tuple(f"tests/{file}::{name}" for file, names in HEAVY.items() for name in names)
    for item in items:
        if item.nodeid.startswith(heavy):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="module", autouse=True)
def _room_to_compile():
    """Each compiled kernel holds memory mappings, of which Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
