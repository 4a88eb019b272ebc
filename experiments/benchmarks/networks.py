"""Time a table of energies, and a gradient in the drivers' weights, beside nctpy.

JAXCTRL_DATA must name the folder of public models. Every node is driven, T = 1, and there is no
state cost. An error is relative to the closed form from the eigendecomposition of the symmetric A.
"""

import contextlib
import io
import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from nctpy.energies import minimum_energy_fast
from nctpy.pipelines import ComputeOptimizedControlEnergy
from nctpy.utils import matrix_normalization
from timing import compare

import jaxctrl as jc


def exact_table(A: np.ndarray, states: np.ndarray) -> np.ndarray:
    rates, modes = np.linalg.eigh(A)
    gaps = states @ modes - (states @ modes * np.exp(rates))[:, None]
    return gaps**2 @ (2 * rates / np.expm1(2 * rates))


def exact_gradient(A: np.ndarray, x0: np.ndarray, x1: np.ndarray) -> np.ndarray:
    """At unit weights, this is -2 times the energy that each input spends."""
    rates, modes = np.linalg.eigh(A)
    sums = rates + rates[:, None]
    overlaps = np.expm1(sums) / sums
    inputs = modes * (x1 @ modes - np.exp(rates) * (x0 @ modes)) / np.diag(overlaps)
    return -2 * np.sum(inputs @ overlaps * inputs, axis=1)


def time_table(adjacency: np.ndarray, states: np.ndarray) -> None:
    """Each call gets a new matrix, as in a study of many subjects: nctpy caches its last one."""
    k, B = len(states), np.eye(len(adjacency))
    matrices = [matrix_normalization(adjacency, "continuous", c) for c in (1, 2, 3)]
    starts, targets = (states[index].T.copy() for index in np.indices((k, k)).reshape(2, -1))

    def ours(A: np.ndarray) -> Any:
        return jc.networks.transition_energies(jc.LinearSystem(A, B), states, 1)

    def theirs(A: np.ndarray) -> np.ndarray:
        return minimum_energy_fast(A, 1, B, starts, targets).sum(axis=0).reshape(k, k)

    def on(table: Callable[[np.ndarray], Any], count: int) -> Callable[[], tuple[Any, np.ndarray]]:
        supply = itertools.cycle(matrices[:count])
        return lambda: (table(A := next(supply)), A)

    def error(result: tuple[Any, np.ndarray]) -> float:
        return abs(np.asarray(result[0]) / exact_table(result[1], states) - 1).max()

    title = f"The {k}×{k} table of energies, {len(B)} regions"
    compare(title, {"jaxctrl": on(ours, 3), "nctpy, batched": on(theirs, 3)}, error)
    rivals = {"jaxctrl": on(ours, 1), "nctpy, Gramian cached": on(theirs, 1)}
    compare("The same table again for one matrix", rivals, error)


def time_gradient(adjacency: np.ndarray) -> None:
    n = len(adjacency)
    x0, x1 = np.random.default_rng(0).normal(size=(2, n))
    task = {"x0": x0, "xf": x1, "rho": 1, "S": np.zeros((n, n))}
    optimiser = ComputeOptimizedControlEnergy(adjacency, task, "continuous")
    optimiser._check_inputs()

    @jax.jit
    @jax.grad
    def ours(weights: jax.Array) -> jax.Array:
        return jc.minimum_energy(jc.networks.system(adjacency, weights), x0, x1, 1)

    def theirs() -> np.ndarray:
        """The differences in one step of its optimiser, which adds 0.1 to each weight."""
        with contextlib.redirect_stderr(io.StringIO()):
            changed = optimiser._get_energy_perturbed(np.eye(n))
        return (changed - optimiser._get_energy(np.eye(n))) / 0.1 / 1000

    exact = exact_gradient(optimiser.A_norm, x0, x1)
    compare(
        f"The gradient of the energy in {n} weights",
        {"jaxctrl": lambda: ours(np.ones(n)), "nctpy, differences": theirs},
        lambda result: float(np.linalg.norm(result - exact) / np.linalg.norm(exact)),
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if not (folder := os.environ.get("JAXCTRL_DATA")):
        print("\nNetworks: skipped, because JAXCTRL_DATA is not set")
        return
    luppi = Path(folder) / "luppi_control"
    adjacency = jc.load_matrix(luppi / "structural_connectome_DesikanKilliany68.mat")
    maps = luppi / "NeuroSynth_maps_and_terms_DesikanKilliany68.mat"
    time_table(adjacency, jc.load_matrix(maps, "neurosynth_maps").T)
    time_gradient(jc.load_matrix(Path(folder) / "enigma" / "strucMatrix_ctx_schaefer_200.csv"))


if __name__ == "__main__":
    main()
