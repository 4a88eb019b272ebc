"""Time `minimum_energy` and its gradient on batches of small systems, beside Van Loan's method.

The matrices and states have standard normal entries, there are two inputs, and T = 1. An error is
the worst relative one of the first six energies, against 50-digit arithmetic.
"""

from collections.abc import Callable
from typing import Any

import jax
import mpmath
import numpy as np
import van_loan
from timing import compare

import jaxctrl as jc

CHECKED = 6


def energy(A: Any, B: Any, x0: Any, x1: Any) -> jax.Array:
    return jc.minimum_energy(jc.LinearSystem(A, B), x0, x1, 1, throw=False)


@mpmath.workdps(50)
def exact_energy(*problem: np.ndarray) -> float:
    A, B, x0, x1 = (mpmath.matrix(part.tolist()) for part in problem)
    n, block = A.rows, mpmath.zeros(2 * A.rows)
    block[:n, :n], block[:n, n:], block[n:, n:] = A, B * B.T, -A.T
    block = mpmath.expm(block)
    gap = x1 - block[:n, :n] * x0
    return float((gap.T * mpmath.lu_solve(block[:n, n:] * block[:n, :n].T, gap))[0])


def time_batch(count: int, n: int, target: float) -> None:
    generator = np.random.default_rng(0)
    batch = [generator.normal(size=(count, *shape)) for shape in [(n, n), (n, 2), (n,), (n,)]]
    exact = np.array([exact_energy(*(part[k] for part in batch)) for k in range(CHECKED)])
    on_device = jax.device_put(batch)

    def batched(function: Callable[..., Any]) -> Callable[[], Any]:
        compiled = jax.jit(jax.vmap(function))
        return lambda: compiled(*on_device)

    def error(result: Any) -> float:
        return abs(jax.tree.leaves(result)[0][:CHECKED] / exact - 1).max()

    value = batched(energy)
    rivals = {
        "jaxctrl": value,
        "Van Loan, JAX": batched(van_loan.in_jax),
        "Van Loan, SciPy": lambda: van_loan.stacked_in_scipy(*batch),
    }
    title = f"{count} systems of {n} states"
    compare(f"minimum_energy, {title}", rivals, error, targets={"Van Loan": target})
    both = batched(jax.value_and_grad(energy, (0, 1, 2, 3)))
    rivals = {"value and gradient": both, "value alone": value}
    compare(f"Gradient in A, B, x0 and x1, {title}", rivals, error, targets={"value": 1 / 4})


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for job in [(4096, 4, 2), (4096, 6, 2), (1024, 12, 3)]:
        time_batch(*job)


if __name__ == "__main__":
    main()
