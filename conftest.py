"""Settings and fixtures shared by the tests and the docstring examples."""

import os
from pathlib import Path

import jax
import pytest

# Imported before collection, so that the docstring examples do not load a second copy.
import jaxctrl  # noqa: F401

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark models. A test that needs it skips without it."""
    folder = os.environ.get("JAXCTRL_DATA")
    if not folder:
        pytest.skip("JAXCTRL_DATA is not set")
    return Path(folder)


def pytest_configure(config):
    """Compiling takes most of the time, so a run without the `optimized` tests does it hastily."""
    if not config.getoption("markexpr").startswith("not optimized"):
        return
    jax.config.update("jax_disable_most_optimizations", True)
    # An XLA that does not know a flag aborts.
    if jax.__version__.startswith("0.10."):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()
