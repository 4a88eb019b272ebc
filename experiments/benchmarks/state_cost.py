"""Time nctpy's default problem: each node's energy with S = I, R = I and T = 1.

The network is a connectome of 200 regions if JAXCTRL_DATA names the folder of public models, and
otherwise a random graph. Each call gets a new matrix, because nctpy caches its last one. nctpy
runs both as a loop and in the batched form of its pipeline. With every node driven, an error is
relative to the closed form from the eigendecomposition of the symmetric A. With weak inputs it is
the distance from the square-root method, relative to each transition's energy.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from energy import large_network, on_new_matrices
from nctpy.energies import _control_inputs, get_control_inputs, integrate_u
from nctpy.utils import matrix_normalization
from timing import cold_rows, compare, report, time_first_call

import jaxctrl as jc

NAME, ADJACENCY = large_network()
N, NETWORKS = len(ADJACENCY), 100
STATES, EYE = np.random.default_rng(0).normal(size=(7, N)), np.eye(N)
PAIRS = np.repeat(STATES, 7, axis=0), np.tile(STATES, (7, 1))
WEAK = np.diag(np.where(np.arange(N) % 7, 1e-5, 1))


def table(A: Any, B: Any = EYE, throw: bool = True) -> jax.Array:
    system, cost = jc.LinearSystem(A, B), jc.QuadraticCost(state=1)
    return jc.networks.transition_energies(
        system, STATES, 1, cost=cost, per_input=True, throw=throw
    )


def transition(A: Any, B: Any = EYE, **options: Any) -> jax.Array:
    cost = jc.QuadraticCost(state=1)
    return jc.steer(jc.LinearSystem(A, B), *STATES[:2], 1, cost=cost, **options).input_energy


def nctpy_transition(A: Any, B: Any = EYE, ends: Any = STATES[:2]) -> np.ndarray:
    return integrate_u(get_control_inputs(A, 1, B, *ends, system="continuous")[1]) / 1000


def nctpy_loop(A: Any, B: Any = EYE) -> np.ndarray:
    return np.array([nctpy_transition(A, B, ends) for ends in zip(*PAIRS, strict=True)])


def nctpy_batch(A: Any, B: Any = EYE) -> np.ndarray:
    x0, x1 = (np.ascontiguousarray(rows.T) for rows in PAIRS)
    u = _control_inputs(A, 1, B, x0, x1, 0 * x0, EYE, "continuous", 1, "scipy")[1]
    return np.array([integrate_u(u[:, :, k]) for k in range(49)]) / 1000


def closed_form(A: np.ndarray, x0: np.ndarray, x1: np.ndarray) -> np.ndarray:
    """A mode with the rate a obeys x'' = (a² + 1)x, and has the input x' - ax."""
    (rates, modes), (t, weights) = np.linalg.eigh(A), np.polynomial.legendre.leggauss(20)
    speeds, t = np.hypot(rates, 1), (t[:, None, None] + 1) / 2

    def towards(t: np.ndarray, sign: int) -> np.ndarray:
        return (sign * speeds * np.cosh(speeds * t) - rates * np.sinh(speeds * t)) / np.sinh(speeds)

    u = (x0 @ modes * towards(1 - t, -1) + x1 @ modes * towards(t, 1)) @ modes.T
    return np.tensordot(weights / 2, u**2, 1)


def distance(found: Any, expected: np.ndarray) -> float:
    expected = np.reshape(expected, (-1, N))
    errors = abs(np.asarray(found).reshape(expected.shape) - expected)
    return float((errors.sum(axis=1) / expected.sum(axis=1)).max())


def time_warm() -> None:
    def job(title: str, rivals: dict[str, Callable[..., Any]], exact: Any, target: float) -> None:
        compare(
            f"{title}, {NAME}, S = I",
            on_new_matrices(ADJACENCY, rivals),
            lambda result: distance(result[0], exact(result[1])),
            targets={"nctpy": target},
        )

    rivals = {"jaxctrl": table, "nctpy, loop": nctpy_loop, "nctpy, batched": nctpy_batch}
    job("49 transitions", rivals, lambda A: closed_form(A, *PAIRS), 15)
    rivals = {"jaxctrl": transition, "nctpy": nctpy_transition}
    job("One transition", rivals, lambda A: closed_form(A, STATES[:1], STATES[1:2]), 2)
    rivals = {name: lambda A, rival=rival: rival(A, WEAK) for name, rival in rivals.items()}
    # The direct method cannot vouch for so tight a tolerance.
    job("One transition, weak inputs", rivals, lambda A: transition(A, WEAK, tol=2e-9), 1 / 3)


COLD: dict[str, Callable[[np.ndarray], Any]] = {
    "jaxctrl": lambda stack: table(stack[0]),
    "nctpy, loop": lambda stack: nctpy_loop(stack[0]),
    "nctpy, batched": lambda stack: nctpy_batch(stack[0]),
    "vmap": lambda stack: jax.vmap(lambda A: table(A, throw=False))(stack)[0],
    "sweep": lambda stack: jc.sweep(lambda A: table(A, throw=False), stack)[0],
}


def measure(name: str) -> None:
    A = matrix_normalization(ADJACENCY, "continuous")
    count = NETWORKS if name in ("vmap", "sweep") else 1
    stack = (A + EYE) * np.linspace(1, 0.5, count)[:, None, None] - EYE
    time_first_call(lambda: COLD[name](stack), lambda E: distance(E, closed_form(A, *PAIRS)))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    time_warm()
    rows = cold_rows(__file__, {name: [name] for name in COLD}, rounds=3)
    cohort = {name: rows.pop(name) for name in ("vmap", "sweep")}
    report(f"Cold: 49 transitions, {NAME}, S = I", rows, {"nctpy": 1 / 3})
    report(f"Cold: 49 transitions in each of {NETWORKS} networks, S = I", cohort)


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
