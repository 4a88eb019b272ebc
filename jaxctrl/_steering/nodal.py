"""A motion kept as values at the nodes of a mesh, and the check that it lands."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.arrays import epsilon, is_double
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._linalg.tracing import batch_max
from jaxctrl._response import collocation
from jaxctrl._response.collocation import Grid, Panels
from jaxctrl._steering.plan import Path
from jaxctrl._systems.base import System
from jaxctrl._systems.time_invariant import TimeInvariantSystem

_MOST_SWEEPS = 40


class NodalPath(Path):
    """On each panel, the input and the state are the polynomials through these values."""

    edges: Float[Array, " P+1"]
    inputs: Inexact[Array, "P q m"]
    # The state at the start of the panel, and then at its nodes.
    states: Inexact[Array, "P q+1 N"]

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        index, place = collocation.locate(self.edges, t / self.T)
        return collocation.interpolate(collocation.rule(t.dtype).nodes, self.inputs[index], place)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        index, place = collocation.locate(self.edges, t / self.T)
        return collocation.interpolate(_state_points(t.dtype), self.states[index], place)

    def input_energy(self) -> Float[Array, " m"]:
        root, _ = Grid.of(self.edges, self.T).roots()
        return squared_norm((root * self.inputs).reshape(-1, self.inputs.shape[-1]), axis=0)

    def subdivided(self, edges: Float[Array, " kP+1"]) -> "NodalPath":
        """The same motion, on a mesh that splits every panel into as many equal parts."""
        parts, dtype = (len(edges) - 1) // len(self.inputs), edges.dtype
        inputs = collocation.on_parts(collocation.rule(dtype).nodes, self.inputs, parts)
        states = collocation.on_parts(_state_points(dtype), self.states, parts)
        return NodalPath(self.system, self.task, self.T, edges, inputs, states)


def _state_points(dtype: np.dtype) -> Float[np.ndarray, " q+1"]:
    return np.insert(collocation.rule(dtype).nodes, 0, 0)


def node_states(
    panels: Panels, x0: Inexact[Array, " N"], driven: Inexact[Array, "P columns-N"]
) -> Inexact[Array, "P q+1 N"]:
    """The `states` of a `NodalPath`."""
    nodes, starts, _ = collocation.respond(panels, x0, driven)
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


def replay(
    system: System,
    grid: Grid,
    x0: Inexact[Array, " N"],
    U: Inexact[Array, "P q m"],
    X: Inexact[Array, "P q n"],
) -> Inexact[Array, " N"]:
    """The final state under the input U, open loop. X is a first guess at the positions.

    It is NaN if the force is too stiff for some panel.
    """
    panels = collocation.build_panels(system, grid).positions(system._size)
    if system._is_linear:
        return collocation.respond(panels, x0, collocation.drive(U))[2]
    eps, columns = epsilon(x0.dtype), len(x0) + U[0].size

    def advance(x: Array, row: tuple[Panels, Array, Array, Array]) -> tuple[Array, None]:
        (nodes, end), times, U, X = row
        known = jnp.concatenate([x, U.ravel()])
        unforced = nodes[..., :columns] @ known

        def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, X, _, before, _ = state
            F = jax.vmap(system._force)(times, X).ravel()
            new = unforced + nodes[..., columns:] @ F
            change = abs(new - X).max() / (abs(new).max() + abs(unforced).max())
            # What is left is the next change, and the sweeps contract ever faster.
            return count + 1, new, F, change, change * jnp.fmin(change / before, 1)

        def unsettled(state: tuple[Array, ...]) -> Array:
            return (state[0] < _MOST_SWEEPS) & batch_max(state[-1] > 16 * eps)

        zero = jnp.zeros((), X.dtype)
        first = jnp.int32(0), X, jnp.zeros(X.size, X.dtype), zero, zero + 1
        _, _, F, _, left = lax.while_loop(unsettled, sweep, first)
        return jnp.where(left > 1024 * eps, jnp.nan, end @ jnp.concatenate([known, F])), None

    return lax.scan(advance, x0, (panels, grid.times, U, X))[0]


def roughness(path: NodalPath, noise: Float[Array, ""]) -> Float[Array, " P"]:
    """How far each panel is from resolving the motion, relative to each signal's largest value.

    `noise` is the relative rounding in the input, which no mesh removes.
    """
    eps, shares = epsilon(path.edges.dtype), jnp.diff(path.edges)

    def relative(errors: Array, values: Array) -> Array:
        peaks = abs(values).max(axis=(0, 1))
        floor = peaks.max() * eps ** (1 / 3) + np.finfo(peaks.dtype).tiny / eps
        return (errors / (peaks + floor)[None]).max(axis=1)

    X, U = path.states[:, 1:], path.inputs
    # No finer mesh checks what is unseen, so it must be a hundred times smaller than the rest.
    states = relative(collocation.tails(X) + 100 * _unseen(path), X)
    # An input may jump, where B does. What that costs shrinks with the panel.
    inputs = relative(collocation.tails(U), U) * jnp.minimum(1, 1024 * shares)
    return jnp.maximum(jnp.maximum(states, inputs) - noise, 0) * (shares > 0)


def _unseen(path: NodalPath) -> Float[Array, "P N"]:
    """How far a jump of A, B or f before a panel's first node could move the state."""
    system, grid, X = path.system, Grid.of(path.edges, path.T), path.states[:, 1:]
    nodes, n = collocation.rule(path.T.dtype).nodes, system._size
    # The weights that carry values at the nodes back to the start of the panel.
    back = collocation.interpolate(
        nodes, jnp.eye(len(nodes), dtype=nodes.dtype), jnp.zeros_like(path.T)
    )

    def panel(start: Array, times: Array, X: Array, U: Array) -> Array:
        times, weights = jnp.append(times, start), jnp.append(back, -1)
        X, jump = jnp.vstack([X, back @ X]), jnp.zeros_like(X[0])
        if not isinstance(system._linear_part, TimeInvariantSystem):
            A, B = (jnp.tensordot(weights, M, 1) for M in jax.vmap(system._coefficients)(times))
            jump += A @ X[-1] + B @ (back @ U)
        if not system._is_linear:
            jump = jump.at[-n:].add(weights @ jax.vmap(system._force)(times, X[:, :n]))
        return abs(jump)

    starts = path.T * path.edges[:-1] * (1 + 4 * epsilon(nodes.dtype))
    jumps = jax.vmap(panel)(starts, grid.times, X, path.inputs)
    return jnp.nan_to_num(jumps, posinf=0) * (grid.lengths * nodes[0])[:, None]


def roughness_limits(dtype: np.dtype) -> tuple[float, float]:
    """What an adaptive mesh aims at, and the most at which a plan can be `ok`."""
    return (1e-8, 1e-4) if is_double(dtype) else (1e-4, 1e-2)
