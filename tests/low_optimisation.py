"""Compiling takes most of the time of tests and notebooks, and XLA can do it with less effort."""

import os
from importlib.metadata import version

FLAG = "--xla_cpu_use_fusion_emitters=false"


def compile_lightly():
    """Set the environment for the processes that this one starts."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    flags = os.environ.get("XLA_FLAGS", "")
    # An XLA that does not know a flag aborts.
    if version("jaxlib").startswith("0.10.") and FLAG not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {FLAG}".strip()
