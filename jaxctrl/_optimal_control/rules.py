"""The tables of collocation on the unit interval.

An interval has s + 1 points: its left end and s nodes. The state is the polynomial of degree s
through all of them, and the input that of degree s - 1 through the nodes. A step in discrete time
is the case s = 1, with the dynamics evaluated at the left end.
"""

import functools
from math import comb
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxctrl._tracing.arrays import is_double

_Table = Float[np.ndarray, "..."]


class Rule(NamedTuple):
    """A collocation rule. Its tables are in double precision, and `mix` rounds them."""

    discrete: bool
    points: Float[np.ndarray, " s+1"]
    # The quadrature weights of the nodes, and the map from states at the points to slopes there.
    weights: Float[np.ndarray, " s"]
    slopes: Float[np.ndarray, "s s+1"]

    @property
    def stages(self) -> int:
        return len(self.weights)

    @property
    def evaluated(self) -> slice:
        """The points at which the dynamics and the running cost are evaluated."""
        return slice(0, 1) if self.discrete else slice(1, None)

    def states_at(self, parts: _Table) -> Float[np.ndarray, "parts s+1"]:
        return lagrange(self.points, parts)

    def slopes_at(self, parts: _Table) -> Float[np.ndarray, "parts s+1"]:
        return lagrange_slopes(self.points, parts)

    def inputs_at(self, parts: _Table) -> Float[np.ndarray, "parts s"]:
        return lagrange(self.points[1:], parts)

    def time_weights(self, edges: Float[Array, " K+1"]) -> Float[Array, "s 1 K"]:
        """The weights of a mesh's nodes in an integral over time."""
        return jnp.diff(edges) * self.weights.astype(edges.dtype)[:, None, None]

    def hull(self) -> Float[np.ndarray, "s+1 s+1"]:
        """From values at the points to Bernstein coefficients, which bound the polynomial."""
        return np.linalg.inv(bernstein(self.stages, self.points))

    def on_points(self, values: Array) -> Array:
        """Values at the evaluated points, with zeros at the other."""
        sides = (0, 1) if self.discrete else (1, 0)
        return jnp.pad(values, [sides] + [(0, 0)] * (values.ndim - 1))


def rule_for(discrete: bool, dtype: np.dtype) -> Rule:
    """Radau's rule, of order nine in double precision and five in single."""
    if discrete:
        return Rule(True, np.array([0.0, 1]), np.ones(1), np.array([[0.0, 1]]))
    return _radau(5 if is_double(dtype) else 3)


@functools.cache
def gauss(stages: int) -> Rule:
    nodes, _ = legendre.leggauss(stages)
    return _through(nodes)


@functools.cache
def _radau(stages: int) -> Rule:
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    return _through(np.append(roots[:-1], 1))


def _through(nodes: _Table) -> Rule:
    """The rule with these nodes of [-1, 1]."""
    stages, points = len(nodes), np.append(0, (nodes + 1) / 2)
    weights = np.linalg.inv(legendre.legvander(nodes, stages - 1))[0]
    return Rule(False, points, weights, lagrange_slopes(points, points[1:]))


def lagrange(points: _Table, parts: Any) -> Any:
    """From values at `points` to those of their polynomial at `parts`, which may be traced."""
    xp, others = parts.__array_namespace__(), ~np.eye(len(points), dtype=bool)
    gaps = np.where(others, points[:, None] - points, 1).astype(parts.dtype)
    factors = (parts[..., None, None] - points.astype(parts.dtype)) / gaps
    return xp.prod(xp.where(others, factors, 1), axis=-1)


def lagrange_slopes(points: _Table, parts: _Table) -> _Table:
    degree = len(points) - 1
    coefficients = np.linalg.inv(legendre.legvander(2 * points - 1, degree))
    return 2 * legendre.legvander(2 * parts - 1, degree - 1) @ legendre.legder(coefficients)


def bernstein(degree: int, parts: _Table) -> Float[np.ndarray, "parts degree+1"]:
    k, parts = np.arange(degree + 1), parts[:, None]
    return np.array([comb(degree, j) for j in k]) * parts**k * (1 - parts) ** (degree - k)
