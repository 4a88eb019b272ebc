"""One long step of a linear system in ordinary precision, as series about its middle.

With X = Ah/2 and F = exp(X), the state moves from x to F²x + Ga, where a holds the input's
coefficients in orthonormal polynomials and Gⱼ = √h Σₖ μⱼₖ XᵏFB. Each Gⱼ starts with the j-th power,
so its rounding error shrinks with it. A short horizon therefore keeps its digits, however
ill-conditioned its Gramian is. Arrays may have `lanes`.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import batch_last
from jaxctrl._linalg.batch_last import product, size
from jaxctrl._linalg.compensated import power_of_two
from jaxctrl._linalg.stacks import total
from jaxctrl._tracing.arrays import epsilon, is_double

# The most that the powers of X may grow from one to the next.
_REACH = 3


class Step(NamedTuple):
    E: Inexact[Array, "n n *batch"]
    G: Inexact[Array, "n qm *batch"]
    # How many such steps make the horizon: a power of two.
    repeats: Float[Array, "*batch"]
    # Estimates of the error in E, in each column of G, and of the columns that G leaves out.
    noise_in_E: Float[Array, "*batch"]
    noise_in_G: Float[Array, "qm *batch"]
    left_out: Float[Array, "*batch"]


def long_step(
    A: Inexact[Array, "n n *batch"],
    B: Inexact[Array, "n m *batch"],
    T: Float[Array, "*batch"],
    polynomials: int,
) -> Step:
    eps, terms = epsilon(T.dtype), 28 if is_double(T.dtype) else 20
    powers = _iterate(A * (T / 2), A * (T / 2), 4)
    # ‖Xᵏ‖ ≤ excess·rateᵏ for every k, and the rate is far nearer the spectral radius than ‖X‖ is.
    sizes = jnp.sqrt(batch_last.squares(powers, 1, 2))
    rate = jnp.maximum(jnp.maximum(jnp.sqrt(jnp.sqrt(sizes[3])), sizes[0] / 8), eps)
    excess = functools.reduce(jnp.maximum, (sizes[k] / rate ** (k + 1) for k in range(3)), 1)
    repeats = 2 * power_of_two(jnp.maximum(rate / _REACH, 0.5))
    rate, B = rate / repeats, B * jnp.sqrt(T / repeats)

    F = _exponential([powers[k] * (0.25 / repeats) ** (k + 1) for k in range(4)])
    # Transposed, four terms of the series stack into one matrix, and advance by one product.
    X, fourth = (powers[k].swapaxes(0, 1) / repeats ** (k + 1) for k in (0, 3))
    first = _iterate(product(F, B).swapaxes(0, 1), X, 4).reshape(-1, *A.shape[1:])
    series = _iterate(first, fourth, terms // 4).reshape(terms, -1, *A.shape[1:])
    table = _moments(min(polynomials, terms) + 1, terms + 2)
    G = jnp.tensordot(table[:-1, :terms].astype(A.dtype), series, 1)
    G = G.reshape(-1, *A.shape[1:]).swapaxes(0, 1)

    # The terms that were summed count by their rounding, and the others in full. The more states
    # there are, the more a product of Frobenius norms overstates that rounding.
    table[:-1, :terms] *= eps / min(len(A) ** 2 / 8, 16)
    low = jnp.stack([excess * rate**k for k in range(6)])
    growth = jnp.concatenate([low * rate**k for k in range(0, terms + 2, 6)])[: terms + 2]
    bounds = jnp.tensordot(table.astype(T.dtype), growth, 1) * (size(F) * size(B))
    noise = jnp.repeat(bounds[:-1], B.shape[1], axis=0) + eps * jnp.sqrt(batch_last.squares(G, 0))
    return Step(product(F, F), G, repeats, eps * size(F) ** 2, noise, bounds[-1])


def _iterate(rows: Array, X: Array, count: int) -> Array:
    """rows·Xᵏ for k = 0, 1, …."""
    if len(X) > batch_last.MOST_ROWS:
        return jnp.stack([*itertools.accumulate([X] * (count - 1), product, initial=rows)])
    # Outside a loop, XLA would fuse small products into each other and so repeat them.
    return lax.scan(lambda power, _: (product(power, X), power), rows, length=count)[1]


def _exponential(powers: list[Array]) -> Array:
    """exp(4Y) from Y to Y⁴, whose rate is at most 1, by Paterson and Stockmeyer's method."""
    *lower, highest = [batch_last.identity(powers[0]), *powers]
    degree = 19 if is_double(highest.dtype) else 11
    rows = np.array([1 / math.factorial(k) for k in range(degree + 1)]).reshape(-1, 4)

    def block(row: Array) -> Array:
        return total(row[k] * lower[k] for k in (3, 2, 1, 0))

    def horner(F: Array, row: Array) -> tuple[Array, None]:
        return product(highest, F) + block(row), None

    rows = jnp.asarray(rows, highest.real.dtype)
    scan = functools.partial(lax.scan, unroll=len(highest) > batch_last.MOST_ROWS)
    F = scan(horner, block(rows[-1]), rows[:-1], reverse=True)[0]
    return scan(lambda F, _: (product(F, F), None), F, length=2)[0]


def _moments(polynomials: int, terms: int) -> Float[np.ndarray, "q terms"]:
    """μⱼₖ, the mean of sᵏ/k! times the j-th orthonormal Legendre polynomial over [-1, 1]."""
    table = np.zeros((polynomials, terms))
    for j in range(polynomials):
        for i, k in enumerate(range(j, terms, 2)):
            odd = math.prod(range(1, j + k + 2, 2))
            table[j, k] = math.sqrt(2 * j + 1) / (2**i * math.factorial(i) * odd)
    return table
