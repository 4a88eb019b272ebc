"""The transition matrix and the Gramian of a time-varying system, on a mesh that is fine enough."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._collocation.error_estimate import integrate, survey
from jaxctrl._collocation.jumps import are_valid
from jaxctrl._collocation.meshes import on_a_mesh
from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.compilation import compiled, without_debugging
from jaxctrl._tracing.derivatives import with_derivatives_of

_NAMES = {"transition": "The transition matrix", "root": "The Gramian"}
_SWITCHES = "If A(t) or B(t) switches, name the times in TimeVaryingSystem(..., jumps=)."


def read_linear(system: Any, result: str) -> System:
    """A system of any linear kind. `result` is for the error message."""
    system = as_system(system)
    # A bilinear system refuses here, in its own words.
    if system._linear_part is not system:
        raise ValueError(
            f"A semilinear system has no {result}; pass `system.linear` for its linear part's."
        )
    return system


def transition(
    system: System, t: Float[Array, "*times"], t0: Float[Array, "*times"], resolution: int | None
) -> Inexact[Array, "*times n n"]:
    """Φ(t, t0). Each pair of times has its own mesh."""

    def one(pair: tuple[Array, Array]) -> Array:
        return _resolved("transition", system, *pair, resolution)

    if not t.ndim:
        return one((t0, t))
    if is_traced(lax.stop_gradient((system, t, t0))) or not len(t):
        return lax.map(one, (t0, t))
    return jnp.stack([one(pair) for pair in zip(t0, t, strict=True)])


def gramian_root(
    system: System, T: Float[Array, ""], resolution: int | None
) -> Inexact[Array, "n columns"]:
    """G, with GG* the Gramian over [0, T]."""
    return _resolved("root", system, jnp.zeros_like(T), T, resolution)


@without_debugging
def _resolved(part: str, system: System, t0: Array, t: Array, resolution: int | None) -> Array:
    """One part of a `Pair`. If it cannot be trusted, a plain call raises and a trace gets NaN."""
    # This leaves no tracers under `grad` alone, so the mesh adapts there too.
    known = lax.stop_gradient((system, t0, t))

    def solve(edges: Array) -> tuple[tuple[Array, Array, Array], Array]:
        result, excess = (getattr(pair, part) for pair in survey(*known, edges))
        return (result, excess, edges), excess

    traced = is_traced(known)
    result, excess, edges = on_a_mesh(
        solve, known[0], known[2], resolution, traced=traced, t0=known[1]
    )
    if not traced:
        _require_trust(_NAMES[part], np.asarray(result), np.asarray(excess), resolution)
    if not is_traced((system, t0, t, result)):
        return result
    trusted = (excess <= 1).all() & jnp.isfinite(result).all() & are_valid(system)
    return _nan_unless(trusted, with_derivatives_of(result, _SMOOTH[part], system, t0, t, edges))


@compiled()
def _nan_unless(trusted: Array, result: Array) -> Array:
    # A product, so that the derivatives are NaN too.
    return jnp.where(trusted, 1, jnp.nan).astype(result.dtype) * result


_SMOOTH = {
    "transition": lambda *arguments: integrate(*arguments).transition,
    "root": lambda *arguments: integrate(*arguments).root,
}


def _require_trust(
    name: str, result: np.ndarray, excess: np.ndarray, intervals: int | None
) -> None:
    if (excess > 1).any() and intervals is not None:
        raise ValueError(
            f"{name} is not resolved by {intervals} equal interval(s); raise resolution, or leave "
            f"it out so that the mesh adapts. {_SWITCHES}"
        )
    if (excess > 1).any():
        raise ValueError(
            f"{name} is not resolved by the finest mesh; check that A(t) and B(t) are bounded, or "
            "shorten the time if the system oscillates many thousand times or grows very fast. "
            + _SWITCHES
        )
    if not np.isfinite(result).all():
        raise ValueError(
            f"{name} is not finite in {result.dtype}; check that A(t) and B(t) are finite at all "
            "times, or shorten the time if the state overflows."
        )
