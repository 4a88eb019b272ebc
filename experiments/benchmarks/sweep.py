"""Time sweeps of 100,000 and 1,000,000 four-state systems, each in a process of its own.

The systems have standard normal entries and two inputs. A time includes compilation, and the memory
includes the systems themselves.
"""

import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np
from timing import peak_of_process

import jaxctrl as jc


def energy(A: Any, B: Any) -> Any:
    return jc.minimum_energy(jc.LinearSystem(A, B), np.zeros(4), np.ones(4), 1, throw=False)


def measure(count: int) -> None:
    jax.config.update("jax_enable_x64", True)
    generator = np.random.default_rng(0)
    A, B = generator.normal(size=(count, 4, 4)), generator.normal(size=(count, 4, 2))
    start = time.perf_counter()
    energies = np.asarray(jc.sweep(energy, A, B))
    seconds = time.perf_counter() - start
    gigabytes = peak_of_process() / 1e9
    print(f"  {count:9,} {seconds:9.1f} {gigabytes:10.2f} {np.isinf(energies).sum():7}")


def main() -> None:
    print("\nsweep of minimum_energy\n    systems  time (s)  peak (GB)  failed", flush=True)
    for count in (100_000, 1_000_000):
        subprocess.run([sys.executable, __file__, str(count)], check=True)


if __name__ == "__main__":
    measure(int(sys.argv[1])) if sys.argv[1:] else main()
