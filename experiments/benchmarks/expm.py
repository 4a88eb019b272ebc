"""Time `expm` and `wave_kernels` beside JAX and SciPy, in double precision.

The matrices have standard normal entries, and each K is such a matrix times its transpose. An error
is the worst over the batch, relative to the largest entry of a Taylor series summed in long double.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from timing import compare

import jaxctrl as jc


def reference_expm(A: np.ndarray) -> np.ndarray:
    squarings = max(0, int(np.log2(abs(A).sum(-2).max())) + 3)
    A, identity = A.astype(np.longdouble) / 2**squarings, np.eye(A.shape[-1])
    X = np.zeros_like(A)
    for k in range(14, 0, -1):
        X = A @ (identity + X) / k
    for _ in range(squarings):
        X = 2 * X + X @ X
    return identity + X


def error_against(expected: np.ndarray) -> Callable[[Any], float]:
    def error(result: Any) -> float:
        if isinstance(result, tuple):
            result = np.concatenate(result, axis=-1)
        # The wave kernels are the first block row of the exponential.
        difference = np.asarray(result)[:, : expected.shape[1]] - expected
        return float((abs(difference).max((1, 2)) / abs(expected).max((1, 2))).max())

    return error


def batched(function: Callable[..., Any], stack: np.ndarray) -> Callable[[], Any]:
    compiled, on_device = jax.jit(jax.vmap(function)), jnp.asarray(stack)
    return lambda: compiled(on_device)


def peers(A: np.ndarray) -> dict[str, Callable[[], Any]]:
    calls = {"JAX, vmap": batched(jax.scipy.linalg.expm, A), "SciPy": lambda: scipy.linalg.expm(A)}
    if len(A) == 1:
        # Only outside `vmap` does JAX skip the approximants and squarings that it does not need.
        single, first = jax.jit(lambda A: jax.scipy.linalg.expm(A)[None]), jnp.asarray(A[0])
        calls["JAX, no vmap"] = lambda: single(first)
    return calls


def time_expm(count: int, n: int) -> None:
    A = np.random.default_rng(0).normal(size=(count, n, n))
    calls, error = {"jaxctrl": batched(jc.expm, A), **peers(A)}, error_against(reference_expm(A))
    compare(f"expm, {count} of size {n}", calls, error)


def time_wave_kernels(count: int, n: int) -> None:
    root = np.random.default_rng(0).normal(size=(count, n, n))
    K, zero = root @ root.mT, np.zeros_like(root)
    block = np.block([[zero, zero + np.eye(n)], [-K, zero]])
    calls = {"jaxctrl": batched(lambda K: jc.wave_kernels(K, 1.0), K), **peers(block)}
    error = error_against(reference_expm(block)[:, :n])
    compare(f"wave_kernels, {count} of size {n}", calls, error)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for job in [(4096, 4), (4096, 8), (1024, 16), (1, 256)]:
        time_expm(*job)
    for n in (3, 8):
        time_wave_kernels(4096, n)


if __name__ == "__main__":
    main()
