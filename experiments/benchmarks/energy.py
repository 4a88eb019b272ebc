"""Time `minimum_energy` on a 200-region connectome beside nctpy, SciPy and JAX.

Run `python experiments/benchmarks/energy.py` with JAXCTRL_DATA naming the folder of public models.
Every node is driven and T = 1. Each call gets a new matrix, because nctpy caches its last one.
An error is relative to the closed form from the eigendecomposition of the symmetric A.
"""

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from nctpy.energies import minimum_energy_fast
from nctpy.utils import matrix_normalization
from timing import compare

import jaxctrl as jc


def van_loan(xp: Any, linalg: Any, A: Any, B: Any, x0: Any, x1: Any) -> Any:
    """One block exponential gives the transition matrix and the Gramian."""
    n = len(A)
    block = linalg.expm(xp.block([[A, B @ B.T], [xp.zeros_like(A), -A.T]]))
    gap = x1 - block[:n, :n] @ x0
    return gap @ linalg.cho_solve(linalg.cho_factor(block[:n, n:] @ block[:n, :n].T), gap)


def closed_form(A: np.ndarray, x0: np.ndarray, x1: np.ndarray) -> float:
    rates, modes = np.linalg.eigh(A)
    gap = modes.T @ x1 - np.exp(rates) * (modes.T @ x0)
    return float(np.sum(gap**2 * 2 * rates / np.expm1(2 * rates)))


def time_energy(adjacency: np.ndarray) -> float:
    n = len(adjacency)
    B, (x0, x1) = np.eye(n), np.random.default_rng(0).normal(size=(2, n))
    matrices = [matrix_normalization(adjacency, "continuous", c) for c in (1, 2, 3)]
    in_jax = jax.jit(lambda *args: van_loan(jnp, jax.scipy.linalg, *args))

    def on_new_matrix(energy: Callable[[np.ndarray], Any]) -> Callable[[], tuple[Any, np.ndarray]]:
        supply = itertools.cycle(matrices)
        return lambda: (energy(A := next(supply)), A)

    rivals = {
        "jaxctrl": lambda A: jc.minimum_energy(jc.LinearSystem(A, B), x0, x1, 1),
        "nctpy": lambda A: minimum_energy_fast(A, 1, B, x0, x1).sum(),
        "Van Loan, SciPy": lambda A: van_loan(np, scipy.linalg, A, B, x0, x1),
        "Van Loan, JAX": lambda A: in_jax(A, B, x0, x1),
    }
    return compare(
        f"minimum_energy, {n} regions",
        {name: on_new_matrix(energy) for name, energy in rivals.items()},
        lambda result: abs(float(result[0]) / closed_form(result[1], x0, x1) - 1),
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if not (folder := os.environ.get("JAXCTRL_DATA")):
        print("\nminimum_energy on a connectome: skipped, because JAXCTRL_DATA is not set")
        return
    path = Path(folder) / "enigma" / "strucMatrix_ctx_schaefer_200.csv"
    time_energy(np.loadtxt(path, delimiter=","))


if __name__ == "__main__":
    main()
