"""Time `minimum_energy` and `steer` on one large network, beside nctpy and Van Loan's method.

The networks are a random graph of 400 nodes and, if JAXCTRL_DATA names the folder of public
models, a connectome of 200 regions; otherwise a random graph of 200. Every node is driven and
T = 1. Each call gets a new matrix, because nctpy caches its last one. An error is relative to the
closed form from the eigendecomposition of the symmetric A.
"""

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import van_loan
from nctpy.energies import get_control_inputs, minimum_energy_fast
from nctpy.utils import matrix_normalization
from timing import compare

import jaxctrl as jc

TIMES = np.linspace(0, 1, 1001)


def random_graph(n: int) -> np.ndarray:
    generator = np.random.default_rng(n)
    edges = np.triu(generator.random((n, n)) * (generator.random((n, n)) < 0.1), 1)
    return edges + edges.T


def large_network() -> tuple[str, np.ndarray]:
    if folder := os.environ.get("JAXCTRL_DATA"):
        path = Path(folder) / "enigma" / "strucMatrix_ctx_schaefer_200.csv"
        return "200 regions", jc.load_matrix(path)
    return "200 nodes", random_graph(200)


def closed_form(A: np.ndarray, x0: np.ndarray, x1: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy, and the inputs at `TIMES`, for each row of the states."""
    rates, modes = np.linalg.eigh(A)
    gap = x1 @ modes - np.exp(rates) * (x0 @ modes)
    costate = gap * 2 * rates / np.expm1(2 * rates)
    return (gap * costate).sum(-1), costate[..., None, :] * np.exp(
        np.outer(1 - TIMES, rates)
    ) @ modes.T


def on_new_matrices(
    adjacency: np.ndarray, rivals: dict[str, Callable[[np.ndarray], Any]]
) -> dict[str, Callable[[], tuple[Any, np.ndarray]]]:
    matrices = [matrix_normalization(adjacency, "continuous", c) for c in (1, 2, 3)]

    def call(rival: Callable[[np.ndarray], Any]) -> Callable[[], tuple[Any, np.ndarray]]:
        supply = itertools.cycle(matrices)
        return lambda: (rival(A := next(supply)), A)

    return {name: call(rival) for name, rival in rivals.items()}


def time_energies(name: str, adjacency: np.ndarray) -> None:
    """All 49 transitions between seven states."""
    n = len(adjacency)
    states = np.random.default_rng(0).normal(size=(7, n))
    B, x0, x1 = np.eye(n), np.repeat(states, 7, axis=0), np.tile(states, (7, 1))

    def energies(A: Any, B: Any, x0: Any, x1: Any) -> jax.Array:
        system = jc.LinearSystem(A, B)
        return jax.vmap(lambda *ends: jc.minimum_energy(system, *ends, 1, throw=False))(x0, x1)

    def with_gradient(A: Any, B: Any, x0: Any, x1: Any) -> Any:
        values, pull_back = jax.vjp(energies, A, B, x0, x1)
        return values, pull_back(np.ones(49))

    def error(result: tuple[Any, np.ndarray]) -> float:
        return abs(jax.tree.leaves(result)[0] / closed_form(result[1], x0, x1)[0] - 1).max()

    ours, both, peer = map(jax.jit, (energies, with_gradient, van_loan.in_jax))
    columns = x0.T.copy(), x1.T.copy()
    rivals = {
        "jaxctrl": lambda A: ours(A, B, x0, x1),
        "nctpy": lambda A: minimum_energy_fast(A, 1, B, *columns).sum(0),
        "Van Loan, JAX": lambda A: peer(A, B, *columns),
        "Van Loan, SciPy": lambda A: van_loan.in_scipy(A, B, *columns),
    }
    title = f"49 transitions of {name}"
    compare(f"minimum_energy, {title}", on_new_matrices(adjacency, rivals), error)
    rivals = {"value and gradient": lambda A: both(A, B, x0, x1), "value alone": rivals["jaxctrl"]}
    calls = on_new_matrices(adjacency, rivals)
    compare(f"Gradient in A, B, x0 and x1, {title}", calls, error)


def time_plan(name: str, adjacency: np.ndarray) -> None:
    n = len(adjacency)
    B, S, (x0, x1) = np.eye(n), np.zeros((n, n)), np.random.default_rng(0).normal(size=(2, n))

    def ours(A: Any, B: Any, x0: Any, x1: Any) -> tuple[jax.Array, jax.Array]:
        plan = jc.steer(jc.LinearSystem(A, B), x0, x1, 1, throw=False)
        return plan.x(TIMES), plan.u(TIMES)

    def error(result: tuple[Any, np.ndarray]) -> float:
        inputs = closed_form(result[1], x0, x1)[1]
        return abs(result[0][1] - inputs).max() / abs(inputs).max()

    for how, steer in {"a plain call": ours, "under jit": jax.jit(ours)}.items():
        rivals = {
            "jaxctrl": lambda A, steer=steer: steer(A, B, x0, x1),
            "nctpy": lambda A: get_control_inputs(A, 1, B, x0, x1, system="continuous", S=S),
        }
        title = f"steer and 1001 samples, {name}, {how}"
        compare(title, on_new_matrices(adjacency, rivals), error)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    network = large_network()
    time_energies(*network)
    time_energies("400 nodes", random_graph(400))
    time_plan(*network)


if __name__ == "__main__":
    main()
