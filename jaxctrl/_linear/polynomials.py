"""The orthonormal Legendre polynomials on [0, 1], in which an input is written on one step."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact


def evaluate(coefficients: Inexact[Array, "q m"], points: Float[Array, "..."]) -> Array:
    """The polynomials with these columns of coefficients, at the given points."""
    degrees = jnp.arange(len(coefficients), dtype=points.dtype)

    def advance(pair: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        before, current = pair
        after = ((2 * j + 1) * (2 * points - 1) * current - j * before) / (j + 1)
        return (current, after), jnp.sqrt(2 * j + 1) * current

    values = lax.scan(advance, (jnp.zeros_like(points), jnp.ones_like(points)), degrees)[1]
    return jnp.tensordot(values.astype(coefficients.dtype), coefficients, (0, 0))


def values_at(points: np.ndarray, q: int) -> Float[np.ndarray, "... q"]:
    return np.polynomial.legendre.legvander(2 * points - 1, q - 1) * np.sqrt(2 * np.arange(q) + 1)


def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def end_moments(q: int, terms: int) -> Float[np.ndarray, "q terms"]:
    """The integrals of (1 - τ)ᵏ/k! against each polynomial, in closed form."""
    table = np.zeros((q, terms))
    for j, k in np.ndindex(table.shape):
        size = math.perm(k, j) / math.factorial(k + j + 1)
        table[j, k] = (-1) ** j * math.sqrt(2 * j + 1) * size
    return table


@functools.cache
def middle_moments(q: int, terms: int) -> Float[np.ndarray, "q terms"]:
    """The same for (1 - 2τ)ᵏ/k!."""
    table = np.zeros((q, terms))
    for j in range(q):
        for i, k in enumerate(range(j, terms, 2)):
            odd = math.prod(range(1, j + k + 2, 2))
            table[j, k] = (-1) ** j * math.sqrt(2 * j + 1) / (2**i * math.factorial(i) * odd)
    return table


def differentiation(q: int) -> Float[np.ndarray, "q q"]:
    """The coefficients of the slope of each polynomial, as columns."""
    i, j = np.indices((q, q))
    return np.where((j > i) & ((j - i) % 2 == 1), 2 * np.sqrt((2 * i + 1) * (2 * j + 1)), 0)


def integration(q: int) -> Float[np.ndarray, "q q"]:
    """The first q coefficients of the integral from 0 of each polynomial, as columns."""
    beside = 1 / (2 * np.sqrt(4 * np.arange(1, q) ** 2 - 1))
    return np.diag(beside, -1) - np.diag(beside, 1) + np.diag(np.arange(q) == 0) / 2
