"""Where an input on a mesh really leads."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jaxctrl._collocation.collocation import Grid, IntervalMaps
from jaxctrl._collocation.forces import forces
from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max

_MOST_SWEEPS = 40


def replay(
    system: System,
    grid: Grid,
    maps: IntervalMaps,
    x0: Inexact[Array, " N"],
    U: Inexact[Array, "P q m"],
    X: Inexact[Array, "P q n"],
    kicks: Inexact[Array, "P N"],
) -> Inexact[Array, " N"]:
    """The final state under the input U, open loop. X is a first guess at the positions.

    Each of the `kicks` is added to the state at the start of its interval. The result is NaN if
    the force is too stiff for some interval.
    """
    maps = maps.positions(system._size)
    eps, columns = epsilon(x0.dtype), len(x0) + U[0].size

    def advance(
        x: Array, row: tuple[IntervalMaps, Array, Array, Array, Array]
    ) -> tuple[Array, None]:
        (nodes, end), times, U, X, kick = row
        known = jnp.concatenate([x + kick, U.ravel()])
        if system._is_linear:
            return end @ known, None
        unforced = nodes[..., :columns] @ known

        def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, X, _, before, _ = state
            F = forces(system, times, X).ravel()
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

    return lax.scan(advance, x0, (maps, grid.times, U, X, kicks))[0]
