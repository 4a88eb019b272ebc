"""The Padé approximant of the exponential, and the scaling that brings a matrix within its reach.

With p(x) = V(x²) + x U(x²), the approximant is p(x)/p(-x).
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg.compensated import power_of_two
from jaxctrl._linalg.stacks import Stack, identity, product, total
from jaxctrl._tracing.arrays import is_double

State = TypeVar("State")
Step = Float[Array, "batch 1 1"]

# p(1.3) < 2, so up to this 1-norm the diagonal of p(-A) dominates and no solve has to pivot.
# Degrees 9 and 5 would be exact to rounding up to 2.1 and 1.9. The margin serves the derivatives,
# and the small entries of triangular matrices, which behave like high derivatives.
_REACH = 1.3


def even_and_odd(square: Stack) -> tuple[Stack, Stack]:
    """V and U at the given x²."""
    degree = 9 if is_double(square.dtype) else 5
    coefficients = [math.comb(degree, k) / math.perm(2 * degree, k) for k in range(degree + 1)]
    powers = [identity(square), square]
    while len(powers) <= degree // 2:
        powers.append(product(powers[-1], square))
    terms = [coefficient * powers[k // 2] for k, coefficient in enumerate(coefficients)]
    return total(reversed(terms[0::2])), total(reversed(terms[1::2]))


def first_step(rate: Step) -> Step:
    """The largest h among 1, 1/2, 1/4, … with h·rate within the approximant's reach.

    It is NaN where the rate is not finite, or so large that h would underflow.
    """
    h = 0.5 / power_of_two(jnp.maximum(rate / _REACH, 0.5))
    return jnp.where(h > np.finfo(h.dtype).tiny, h, np.nan)


def double_up(double: Callable[[State, Step], State], state: State, h: Step) -> State:
    """Take each matrix's state from its step h to 1, where `double` takes it from h to 2h.

    The loop ends with the slowest matrix. Those that are done, or whose h is NaN, stand still.
    """

    def advance(carry: tuple[State, Step]) -> tuple[State, Step]:
        state, h = carry
        return jax.tree.map(
            lambda new, old: jnp.where(h < 1, new, old), (double(state, h), 2 * h), carry
        )

    return lax.while_loop(lambda carry: (carry[1] < 1).any(), advance, (state, h))[0]
