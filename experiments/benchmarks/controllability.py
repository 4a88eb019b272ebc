"""Time `controllability` beside the PBH test in SciPy, and measure it on graphs of 1000 nodes.

On the space station, from the folder that JAXCTRL_DATA names, jaxctrl gives the rank, the verdict
and the margin. SciPy takes the singular values of [A - λI, B] at each eigenvalue, or at one of each
conjugate pair. An error is the number of states that a test misses, with SciPy's threshold that of
`matrix_rank`.
"""

import os
import time
from pathlib import Path

import jax
import numpy as np
import scipy.linalg
from timing import compare, peak_of_process

import jaxctrl as jc


def missed_by_jaxctrl(A: np.ndarray, B: np.ndarray) -> int:
    report = jc.controllability(jc.LinearSystem(A, B))
    if report.verdict != "controllable" or not report.margin > 0:
        raise RuntimeError(f"Expected a controllable model, but got {report}")
    return report.dimension - report.rank


def missed_by_svds(A: np.ndarray, B: np.ndarray, *, pairs: bool) -> int:
    missed, identity = 0, np.eye(len(A))
    for value in scipy.linalg.eigvals(A):
        if pairs and value.imag < 0:
            continue
        pencil = np.hstack([A - value * identity, B])
        sigmas = scipy.linalg.svdvals(pencil, check_finite=False)
        lost = np.sum(sigmas <= sigmas[0] * pencil.shape[1] * np.finfo(float).eps)
        missed += int(lost) * (2 if pairs and value.imag else 1)
    return missed


def time_space_station(path: Path) -> None:
    system = jc.load_system(path)
    assert isinstance(system, jc.LinearSystem)
    A, B = np.asarray(system.A), np.asarray(system.B)
    calls = {
        "jaxctrl": lambda: missed_by_jaxctrl(A, B),
        "an SVD per eigenvalue": lambda: missed_by_svds(A, B, pairs=False),
        "an SVD per conjugate pair": lambda: missed_by_svds(A, B, pairs=True),
    }
    compare(f"controllability, ISS, {len(A)} states", calls, float, rounds=3)


def measure_graph(n: int, degree: int) -> None:
    """A random graph with one driven node. Each figure is computed when it is first asked for."""
    edges = np.triu(np.random.default_rng(0).random((n, n)) < degree / n, 1)
    system = jc.LinearSystem(edges | edges.T, np.arange(n) == edges.sum(1).argmax())
    print(f"\ncontrollability, graph of {n} nodes with mean degree {degree}")
    start = time.perf_counter()
    report = jc.controllability(system)
    for name in ("rank", "verdict", "margin", "uncontrollable_modes"):
        value = getattr(report, name)
        shown = len(value) if isinstance(value, np.ndarray) else value
        print(f"  {name:20}  {time.perf_counter() - start:6.2f} s  {shown}")
        start = time.perf_counter()
    print(f"  peak memory of the process: {peak_of_process() / 1e9:.2f} GB")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if folder := os.environ.get("JAXCTRL_DATA"):
        time_space_station(Path(folder) / "slicot_mor" / "iss.mat")
    else:
        print("\ncontrollability of the ISS model: skipped, because JAXCTRL_DATA is not set")
    for degree in (3, 20):
        measure_graph(1000, degree)


if __name__ == "__main__":
    main()
