"""Time the first `steer` of a process, with 6 states, beside the first jitted `expm` of JAX.

Each call runs in a new process, after the imports and with the device started. The best of five
counts, and the memory is the whole process's.
"""

import json
import subprocess
import sys
import time

import jax
import numpy as np
from timing import Row, peak_of_process, report

import jaxctrl as jc

generator = np.random.default_rng(0)
A, B, x0, x1 = (generator.normal(size=shape) for shape in [(6, 6), (6, 2), 6, 6])


def steer(A: np.ndarray) -> jc.Plan:
    return jc.steer(jc.LinearSystem(A, B), x0, x1, 1)


CALLS = {"steer": steer, "steer under jit": jax.jit(steer), "expm": jax.jit(jax.scipy.linalg.expm)}


def measure(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.numpy.ones(1).block_until_ready()
    times = []
    for _ in range(2):
        start = time.perf_counter()
        jax.block_until_ready(CALLS[name](A))
        times.append(time.perf_counter() - start)
    print(json.dumps(Row(times[0], times[0] - times[1], np.nan, peak_of_process())))


def main() -> None:
    runs: dict[str, list[Row]] = {name: [] for name in CALLS}
    for _ in range(5):
        for name, rows in runs.items():
            rows.append(Row(*json.loads(subprocess.check_output([sys.executable, __file__, name]))))
    for name in ("steer", "steer under jit"):
        rows = {"jaxctrl": min(runs[name]), "JAX, expm": min(runs["expm"])}
        report(f"The first call of {name}, 6 states", rows, {"JAX": 1 / 5})


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
