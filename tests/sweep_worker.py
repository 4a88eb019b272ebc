"""One process of the manual's sweep on several hosts: `python sweep_worker.py OUT`."""

import re
import sys
from pathlib import Path

import jax
import numpy as np

import jaxctrl as jc


def refuse_late_members(k):
    return jax.pure_callback(lambda k: np.arange(3)[k], k, k, vmap_method="expand_dims")


def main(out):
    page = (Path(__file__).parents[1] / "docs/sweeps.md").read_text("utf-8")
    script = re.search(r"(?s)## Several hosts.*?```python\n(.*?)```", page)[1]
    exec(script, names := {})
    try:
        jc.sweep(refuse_late_members, np.arange(4))
        error = ""
    except Exception as failure:
        error = str(failure)
    results = {name: names[name] for name in ("matrices", "exponentials")}
    lone = jc.sweep(lambda _: {"zero": 0, "one": 1.0}, np.zeros(1))
    np.savez(out, **results, **lone, error=error, devices=jax.device_count())
    # JAX does not get to this by itself after a run-time error.
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
