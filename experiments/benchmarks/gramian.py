"""Time `gramian_factor` beside probdiffeq's `exp_gram_cholesky`, on systems of 50 states.

A has normal entries of variance 1/50, B standard normal ones, and T = 1. An error is that of LL*,
relative to the largest entry of Van Loan's Gramian in long double.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from expm import reference_expm
from probdiffeq.util import gram_util
from timing import compare

import jaxctrl as jc

N = 50


@jax.jit
def ours(A: Any, B: Any) -> jax.Array:
    return jc.gramian_factor(jc.LinearSystem(A, B), 1)


@functools.partial(jax.jit, static_argnames="order")
def peer(A: Any, B: Any, order: int) -> jax.Array:
    rule = getattr(gram_util, f"pade_and_legendre_{order}")()
    return gram_util.exp_gram_cholesky(pade_legendre=rule, solve=jnp.linalg.solve)(A, B)[1]


def time_factor(inputs: int) -> None:
    generator = np.random.default_rng(0)
    A, B = generator.normal(size=(N, N)) / np.sqrt(N), generator.normal(size=(N, inputs))
    wide = B.astype(np.longdouble)
    block = reference_expm(np.block([[A, wide @ wide.T], [0 * A, -A.T]]))
    W, problem = block[:N, N:] @ block[:N, :N].T, jax.device_put((A, B))

    def error(L: Any) -> float:
        L = np.asarray(L, np.longdouble)
        return abs(L @ L.T - W).max() / abs(W).max()

    rivals = {"jaxctrl": lambda: ours(*problem)}
    for order in (5, 7, 9, 13):
        rivals[f"probdiffeq; order {order}"] = functools.partial(peer, *problem, order=order)
    title = f"gramian_factor, {N} states and {inputs} inputs"
    compare(title, rivals, error, rounds=30)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for inputs in (2, 10, N):
        time_factor(inputs)


if __name__ == "__main__":
    main()
