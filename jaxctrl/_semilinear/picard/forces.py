"""f at many points at once, in a form that compiles to vector instructions.

On a CPU, XLA vectorises exp, log and tanh, but calls the C library for each sine and cosine. That
would take longer than all the rest of the iteration, so here they are polynomials.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jaxtyping import Array, Float

from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import is_double

_PI = Fraction("3.14159265358979323846264338327950288419716939937510")
# Up to this many positions, each entry of f is compiled on its own.
_FEW = 8


def forces(system: System, times: Float[Array, " k"], X: Float[Array, "n k"]) -> Array:
    """The force at each time and position, row after row. A huge angle can make it NaN."""
    return jnp.concatenate(force_rows(system, times, X))


def force_rows(system: System, times: Float[Array, " k"], X: Float[Array, "n k"]) -> list[Array]:
    """`forces` in equal blocks of rows, so that what follows can be fused with each."""
    force = _with_polynomials(system._force, times[0], X[:, 0])
    if len(X) > _FEW:
        return [jax.vmap(force, (0, 1), 1)(times, X).ravel()]
    # An f that lists its entries would otherwise interleave them, and only to be transposed.
    return list(jax.vmap(lambda t, x: jnp.unstack(force(t, x)), (0, 1))(times, X))


@jax.jit
def sine(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Within eps·(3|sin x| + eps·|x|), and NaN beyond 2²⁵π, or 2¹¹π in single precision."""
    turns = jnp.round(x * (1 / math.pi))
    return _reduced_sine(x, turns, turns)


@jax.jit
def cosine(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """As `sine`."""
    turns = jnp.round(x * (1 / math.pi) + 0.5)
    return _reduced_sine(x, turns - 0.5, turns)


def _reduced_sine(x: Array, multiple: Array, turns: Array) -> Array:
    """(-1)^turns·sin(x - multiple·π), by Cody and Waite's reduction and Taylor's series."""
    bits, terms = (26, 11) if is_double(x.dtype) else (12, 7)
    # The first two parts of π are so short that their multiples are exact.
    first, both = (Fraction(round(_PI * 2**k), 2**k) for k in (bits - 2, 2 * bits - 2))
    for part in first, both - first, _PI - both:
        x = x - multiple * float(part)
    series, square = 0, x * x
    for k in range(terms - 1, 0, -1):
        series = (series + (-1) ** k / math.factorial(2 * k + 1)) * square
    sign = 1 - 4 * (turns / 2 - jnp.floor(turns / 2))
    return jnp.where(abs(multiple) < 2 ** (bits - 1), sign * (x + x * series), np.nan)


def _with_polynomials(function: Callable[..., Array], *examples: Array) -> Callable[..., Array]:
    """`function`, with `sine` and `cosine` for those that it takes outside calls of its own."""
    closed, quicker = jax.make_jaxpr(function)(*examples), {lax.sin_p: sine, lax.cos_p: cosine}

    def replaced(step: Any) -> Any:
        if step.primitive not in quicker or step.invars[0].aval.dtype != examples[0].dtype:
            return step
        (call,) = jax.make_jaxpr(quicker[step.primitive])(step.invars[0].aval).eqns
        return call.replace(invars=step.invars, outvars=step.outvars)

    jaxpr = closed.jaxpr.replace(eqns=[replaced(step) for step in closed.jaxpr.eqns])
    return lambda *arguments: eval_jaxpr(jaxpr, closed.consts, *arguments)[0]
