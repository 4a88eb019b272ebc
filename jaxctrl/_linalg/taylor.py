"""The first step of the exponential of a large matrix, by Taylor's series.

At this size a solve costs as much as four products, and the series needs none. Its powers also
show when a longer step will do (Al-Mohy and Higham, 2009).
"""

import math

import jax.numpy as jnp

from jaxctrl._linalg.pade import Step, first_step
from jaxctrl._linalg.stacks import Stack, one_norm, product, total
from jaxctrl._tracing.arrays import is_double

# Rounding in the powers grows with ‖hA‖, whatever their own size, so a step is at most this many
# times longer than that norm allows.
_LONGEST = 8


def taylor_step(A: Stack) -> tuple[Stack, Step]:
    """(exp(hA) - I)/h and h, by Paterson and Stockmeyer's method."""
    degree, norm = 20 if is_double(A.dtype) else 12, one_norm(A)
    short = first_step(norm)
    powers = [A]
    for _ in range(3):
        powers.append(product(powers[-1], short * A))
    # The terms that are left out grow like ‖A⁴‖ to the power k/4, times a few factors of ‖A‖.
    decline = one_norm(powers[3]) / jnp.where(norm > 0, norm * (short * norm) ** 3, 1)
    decline = jnp.fmax(decline ** ((1 - 2 / degree) / 4), 1 / _LONGEST)
    h = first_step(norm * jnp.minimum(decline, 1))
    stretch = h / short

    def block(start: int) -> Stack:
        return total(stretch**k / math.factorial(start + k + 1) * powers[k] for k in (3, 2, 1, 0))

    Y, fourth = block(degree - 4), h * stretch**3 * powers[3]
    for start in range(degree - 8, -1, -4):
        Y = product(fourth, Y) + block(start)
    return Y, h
