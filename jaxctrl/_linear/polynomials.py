"""The orthonormal Legendre polynomials on [0, 1], in which an input is written on one step."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._tracing.arrays import is_double


def polynomial_count(dtype: np.dtype) -> int:
    """With ‖A‖h ≤ 1, the coefficients of exp(Aτ) fall like 1/(4ʲ j!), to 2⁻²² eps by here."""
    return 16 if is_double(dtype) else 9


def series_length(dtype: np.dtype) -> int:
    """With ‖A‖h ≤ 1, the terms of the series for exp(Ah) that compensated arithmetic can see."""
    return 24 if is_double(dtype) else 14


def legendre(points: Float[Array, "..."]) -> Float[Array, "q ..."]:
    """Every polynomial at the given points."""
    degrees = jnp.arange(polynomial_count(points.dtype), dtype=points.dtype)

    def advance(pair: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        before, current = pair
        after = ((2 * j + 1) * (2 * points - 1) * current - j * before) / (j + 1)
        return (current, after), jnp.sqrt(2 * j + 1) * current

    return lax.scan(advance, (jnp.zeros_like(points), jnp.ones_like(points)), degrees)[1]


@functools.cache
def moments(dtype: np.dtype) -> Float[np.ndarray, "terms q"]:
    """The integrals of (1 - τ)ᵏ/k! against each polynomial, in closed form."""
    table = np.zeros((series_length(dtype), polynomial_count(dtype)))
    for k, j in np.ndindex(table.shape):
        if j <= k:
            size = math.perm(k, j) / math.factorial(k + j + 1)
            table[k, j] = (-1) ** j * math.sqrt(2 * j + 1) * size
    return table.astype(dtype)


@functools.cache
def moment_rule(dtype: np.dtype) -> tuple[Float[np.ndarray, " q"], Float[np.ndarray, "terms q"]]:
    """Nodes, and weights that give the `moments` of a polynomial from its values there."""
    q = polynomial_count(dtype)
    nodes, weights = np.polynomial.legendre.leggauss(q)
    values = np.polynomial.legendre.legvander(nodes, q - 1) * np.sqrt(2 * np.arange(q) + 1)
    rule = moments(dtype) @ (values.T * weights / 2)
    return ((nodes + 1) / 2).astype(dtype), rule.astype(dtype)
