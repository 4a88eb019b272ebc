"""How far rounding inside a user's function can move its result.

The derivatives in the arguments do not show this: g cos θ - g is flat at θ = 0, and yet is wrong by
eps·g. So the terms of every sum are perturbed by one rounding each, to first order.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.programs import Program

# The perturbations of one pattern may cancel by chance.
_PATTERNS = 3


@compiled("program")
def rounding(program: Program, numbers: Sequence[Array], *arguments: Array) -> Array:
    """An estimate for each entry of the program's first result. It has no derivative."""
    numbers, arguments = lax.stop_gradient((numbers, arguments))

    def perturbed(sizes: Array) -> Array:
        return program(numbers, *arguments, on_terms=_perturbation(sizes))[0]

    changes = jax.jacfwd(perturbed)(jnp.zeros(_PATTERNS, arguments[-1].dtype))
    largest = abs(changes).max(axis=-1)
    return jnp.where(jnp.isfinite(largest), largest, 0) * jnp.finfo(largest.dtype).eps


def _perturbation(sizes: Array) -> Callable[[Any], Any]:
    count = itertools.count(1)

    def perturb(term: Any) -> Any:
        dtype = jnp.result_type(term)
        if not jnp.issubdtype(dtype, jnp.floating):
            return term
        shape = (*np.shape(term)[-1:], _PATTERNS)
        weights = np.random.default_rng(next(count)).uniform(-1, 1, shape).astype(dtype)
        return term * (1 + (weights * sizes.astype(dtype)).sum(axis=-1))

    return perturb
