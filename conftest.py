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


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation(request):
    """Compiling takes most of the time, so only modules marked `optimized` get its full effort."""
    jax.config.update(
        "jax_disable_most_optimizations", request.node.get_closest_marker("optimized") is None
    )
