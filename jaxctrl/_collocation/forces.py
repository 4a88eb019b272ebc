"""f at many points at once, in a form that compiles to vector instructions.

On a CPU, XLA vectorises exp, log and tanh, but calls the C library for each sine and cosine. That
would take longer than all the rest of a batch of plans, so here they are polynomials.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array, Float

from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import is_double
from jaxctrl._tracing.rules import bound

_PI = Fraction("3.14159265358979323846264338327950288419716939937510")
# Up to this many positions, each entry of f is compiled on its own.
_FEW = 8


def forces(system: System, times: Float[Array, "*k"], X: Float[Array, "*k n"]) -> Array:
    """The force at each time and position. It has no derivative."""
    rows = force_rows(system, times.ravel(), X.reshape(-1, X.shape[-1]).T)
    return jnp.vstack(rows).T.reshape(X.shape)


def force_rows(system: System, times: Float[Array, " k"], X: Float[Array, "n k"]) -> list[Array]:
    """`forces` with the points on the last axis, in equal blocks of rows.

    An f that lists its entries would otherwise interleave them, and only to be transposed.
    """

    def force(t: Array, x: Array) -> list[Array]:
        if jax.default_backend() == "cpu":
            (value,) = _with_polynomials(jax.make_jaxpr(system._force)(t, x), t, x)
        else:
            value = system._force(t, x)
        return jnp.split(value, len(x) if len(x) <= _FEW else 1)

    return jax.vmap(force, (0, 1), 1)(times, X)


@jax.jit
def sine(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Within eps·(3|sin x| + eps·|x|). Beyond 2²⁵π, or 2¹¹π in single precision, eps·|x|."""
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
    x = jnp.clip(x, -2, 2)
    series, square = 0, x * x
    for k in range(terms - 1, 0, -1):
        series = (series + (-1) ** k / math.factorial(2 * k + 1)) * square
    return (1 - 4 * (turns / 2 - jnp.floor(turns / 2))) * (x + x * series)


def _with_polynomials(traced: Any, *arguments: Array) -> list[Array]:
    """Evaluate a jaxpr, with `sine` and `cosine` for those outside its loops and branches."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, _operation(step)(*map(read, step.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


def _operation(step: Any) -> Callable[..., Sequence[Array]]:
    if step.primitive.name == "jit":
        return functools.partial(_with_polynomials, step.params["jaxpr"])
    polynomial = {lax.sin_p: sine, lax.cos_p: cosine}.get(step.primitive)
    if polynomial and step.invars[0].aval.dtype in ("float32", "float64"):
        return lambda x: [polynomial(x)]
    return bound(step.primitive, step.params)
