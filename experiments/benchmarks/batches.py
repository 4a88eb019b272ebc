"""Time `minimum_energy`, its gradient and `steer` on batches of small systems, beside Van Loan.

The matrices and states have standard normal entries, there are two inputs, and T = 1. An error is
the worst relative one of the first six energies, against 50-digit arithmetic.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import van_loan
from timing import compare

import jaxctrl as jc

CHECKED = 6


def energy(A: Any, B: Any, x0: Any, x1: Any) -> jax.Array:
    return jc.minimum_energy(jc.LinearSystem(A, B), x0, x1, 1, throw=False)


def planned_energy(A: Any, B: Any, x0: Any, x1: Any) -> tuple[jax.Array, ...]:
    plan = jc.steer(jc.LinearSystem(A, B), x0, x1, 1, throw=False)
    return plan.energy, plan.miss, plan.status


def time_batch(count: int, n: int) -> None:
    generator = np.random.default_rng(0)
    batch = [generator.normal(size=(count, *shape)) for shape in [(n, n), (n, 2), (n,), (n,)]]
    exact = np.array([van_loan.exact_energy(*(part[k] for part in batch)) for k in range(CHECKED)])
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
    compare(f"minimum_energy, {title}", rivals, error)
    both = batched(jax.value_and_grad(energy, (0, 1, 2, 3)))
    rivals = {"value and gradient": both, "value alone": value}
    compare(f"Gradient in A, B, x0 and x1, {title}", rivals, error)
    if n <= 6:
        rivals = {"steer": batched(planned_energy), "minimum_energy": value}
        compare(f"steer, {title}", rivals, error, targets={"minimum_energy": 1 / 5})


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for job in [(4096, 4), (4096, 6), (1024, 12)]:
        time_batch(*job)


if __name__ == "__main__":
    main()
