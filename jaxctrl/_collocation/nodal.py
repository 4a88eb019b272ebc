"""A motion kept as values at the nodes of a mesh, and how well the mesh resolves it."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._collocation import collocation
from jaxctrl._collocation.collocation import Grid, IntervalMaps
from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._plans.landing import motion_rounding
from jaxctrl._plans.plan import Path
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon, is_double


class MeshedPath(Path):
    """A motion that was found on a mesh."""

    @abc.abstractmethod
    def mesh(self) -> Float[Array, " P+1"]:
        """The edges that it was asked to have."""

    def junction_times(self) -> Float[Array, " junctions"]:
        jumps = self.system._jumps
        return super().junction_times() if jumps is None else jnp.asarray(jumps, self.T.dtype)


class NodalPath(MeshedPath):
    """On each interval, the input and the state are the polynomials through these values.

    The nodes are on the last axis, where a batch can be subdivided without being transposed.
    """

    edges: Float[Array, " P+1"]
    inputs: Inexact[Array, "m P q"]
    # The state at the start of the interval, and then at its nodes.
    states: Inexact[Array, "N P q+1"]

    @staticmethod
    def of(
        problem: tuple[System, Task, Float[Array, ""]],
        edges: Float[Array, " P+1"],
        inputs: Inexact[Array, "P q m"],
        states: Inexact[Array, "P q+1 N"],
    ) -> "NodalPath":
        return NodalPath(*problem, edges, jnp.moveaxis(inputs, -1, 0), jnp.moveaxis(states, -1, 0))

    def values(self) -> tuple[Inexact[Array, "P q m"], Inexact[Array, "P q+1 N"]]:
        """The inputs and the states, as `of` takes them."""
        return jnp.moveaxis(self.inputs, 0, -1), jnp.moveaxis(self.states, 0, -1)

    def mesh(self) -> Float[Array, " P+1"]:
        return self.edges

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        return self._interpolate(collocation.rule(t.dtype).nodes, self.inputs, t)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        return self._interpolate(_state_points(t.dtype), self.states, t)

    def input_energy(self) -> Float[Array, " m"]:
        root, _ = Grid.of(self.edges, self.T).roots()
        return squared_norm((root[..., 0] * self.inputs).reshape(-1, root.size), axis=1)

    def subdivided(self, edges: Float[Array, " kP+1"]) -> "NodalPath":
        """The same motion, on a mesh that splits every interval into as many equal parts."""
        count, dtype = len(edges) - 1, edges.dtype

        def split(points: np.ndarray, values: Array) -> Array:
            matrix = collocation.subdivision(points, count // values.shape[1])
            return (values @ matrix.T).reshape(len(values), count, len(points))

        inputs = split(collocation.rule(dtype).nodes, self.inputs)
        states = split(_state_points(dtype), self.states)
        return NodalPath(self.system, self.task, self.T, edges, inputs, states)

    def _interpolate(self, points: np.ndarray, values: Array, t: Float[Array, ""]) -> Array:
        index, place = collocation.locate(self.edges, t / self.T)
        return collocation.interpolate(points, values[:, index].T, place)


def _state_points(dtype: np.dtype) -> Float[np.ndarray, " q+1"]:
    return np.insert(collocation.rule(dtype).nodes, 0, 0)


def node_states(
    maps: IntervalMaps, x0: Inexact[Array, " N"], driven: Inexact[Array, "P columns-N"]
) -> Inexact[Array, "P q+1 N"]:
    """The state at the start of each interval, and then at its nodes."""
    nodes, starts, _ = collocation.respond(maps, x0, driven)
    return jnp.concatenate([starts[:, None], nodes], axis=1)


class Whitening(NamedTuple):
    """Z such that ZG has orthonormal rows where `visible`, and zero rows elsewhere.

    So (ZG)*Zd is the shortest v with Gv = d, found without forming GG*.
    """

    Z: Inexact[Array, "k p"]
    visible: Bool[Array, " k"]

    @staticmethod
    def of(G: Inexact[Array, "p unknowns"]) -> "Whitening":
        G, eps = jnp.nan_to_num(lax.stop_gradient(G), posinf=0, neginf=0), epsilon(G.dtype)
        # Even rows ignore the units of the states. The floor keeps rounding from posing as a row.
        size = norm(G, axis=1)
        weights = jnp.where(size > 0, 1 / jnp.maximum(size, eps**0.2 * size.max()), 0)
        R = factorisations.triangle(adjoint(weights[:, None] * G))
        U, sigma, _ = factorisations.svd(adjoint(R))
        visible = sigma > eps ** (3 / 4) * sigma[0]
        return Whitening(
            jnp.where(visible, 1 / sigma, 0)[:, None] * adjoint(U) * weights[None], visible
        )


def condition_of(G: Inexact[Array, "p unknowns"]) -> Float[Array, ""]:
    """The condition number of the Gramian GG*."""
    sigma = factorisations.singular_values(factorisations.triangle(jnp.nan_to_num(adjoint(G))))
    full_rank = len(sigma) == len(G) and sigma[-1] > 0
    return jnp.where(full_rank, (sigma[0] / sigma[-1]) ** 2, jnp.inf)


def local_errors(path: NodalPath, noise: Float[Array, ""]) -> Float[Array, " P"]:
    """How far each interval is from resolving the motion, relative to each signal's largest value.

    `noise` is the relative rounding in the input, which no mesh removes.
    """
    shares = jnp.diff(path.edges)
    # No finer mesh checks what is unseen, so it must be a hundred times smaller than the rest.
    errors = tails(path.states[..., 1:]) + 100 * _unseen(path).T
    # A state that large forces hold at rest is all rounding.
    peaks, whole = abs(path.states).max(axis=(1, 2)), jnp.eye(len(errors), dtype=errors.dtype)
    rounding = motion_rounding(path.system, path.T, whole, peaks, path.input_energy().sum())
    states = relative(jnp.where((peaks <= rounding)[:, None], 0, errors), path.states)
    # An input may jump, where B does. What that costs shrinks with the interval.
    inputs = relative(tails(path.inputs), path.inputs) * jnp.minimum(1, 1024 * shares)
    return jnp.maximum(jnp.maximum(states, inputs) - noise, 0) * (shares > 0)


def tails(values: Inexact[Array, "d P q"]) -> Float[Array, "d P"]:
    """`collocation.tails`, with the nodes last."""
    rows = collocation.rule(values.dtype).expand[-2:]
    return jnp.maximum(*jnp.unstack(abs(values @ rows.T), axis=-1))


def relative(errors: Float[Array, "d P"], values: Inexact[Array, "d P k"]) -> Float[Array, " P"]:
    """The largest error on each interval, with each signal held to its own largest value."""
    eps, peaks = epsilon(errors.dtype), abs(values).max(axis=(1, 2))
    floor = peaks.max() * eps ** (1 / 3) + np.finfo(peaks.dtype).tiny / eps
    return (errors / (peaks + floor)[:, None]).max(axis=0)


def _unseen(path: NodalPath) -> Float[Array, "P N"]:
    """How far a jump of A, B or f before an interval's first node could move the state."""
    system, grid, (U, states) = path.system, Grid.of(path.edges, path.T), path.values()
    nodes, n = collocation.rule(path.T.dtype).nodes, system._size
    # The weights that carry values at the nodes back to the start of the interval.
    back = collocation.interpolate(
        nodes, jnp.eye(len(nodes), dtype=nodes.dtype), jnp.zeros_like(path.T)
    )

    def interval(start: Array, times: Array, X: Array, U: Array) -> Array:
        times, weights = jnp.append(times, start), jnp.append(back, -1)
        X, jump = jnp.vstack([X, back @ X]), jnp.zeros_like(X[0])
        if not isinstance(system._linear_part, TimeInvariantSystem):
            A, B = (jnp.tensordot(weights, M, 1) for M in jax.vmap(system._coefficients)(times))
            jump += A @ X[-1] + B @ (back @ U)
        if not system._is_linear:
            jump = jump.at[-n:].add(weights @ jax.vmap(system._force)(times, X[:, :n]))
        return abs(jump)

    starts = path.T * path.edges[:-1] + collocation.margin(path.T * path.edges[1:], grid.lengths)
    jumps = jax.vmap(interval)(starts, grid.times, states[:, 1:], U)
    return jnp.nan_to_num(jumps, posinf=0) * (grid.lengths * nodes[0])[:, None]


def error_limits(dtype: np.dtype) -> tuple[float, float]:
    """What an adaptive mesh aims at, and the most at which a plan can be `ok`."""
    return (1e-8, 1e-4) if is_double(dtype) else (1e-4, 1e-2)


# For modules that still use the former names.
roughness, roughness_limits = local_errors, error_limits
