"""The matrix exponential, by scaling and squaring."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg.elimination import solve_dominant
from jaxctrl._linalg.pade import Step, double_up, even_and_odd, first_step
from jaxctrl._linalg.square import as_square
from jaxctrl._linalg.stacks import Stack, diagonal, on_diagonal, one_norm, product
from jaxctrl._linalg.taylor import taylor_step
from jaxctrl._tracing.frechet import MatrixFunctions

# Up to this size, a batch of solves vectorises.
_MOST_FOR_PADE = 32


def expm(A: Any) -> Inexact[Array, "*batch n n"]:
    """The matrix exponential, I + A + A²/2! + ….

    Args:
        A: A real or complex square matrix, or a stack of them with shape (..., n, n).

    Returns:
        An array of the same shape and precision. Under a trace, a matrix with an entry that is
        not finite gives NaN, and leaves the others in its batch alone.

    Raises:
        ValueError: If A is not square, or has an entry that is known not to be finite.

    Accuracy:
        The error is about eps times the condition number, which is ‖A‖ for a normal matrix.
        Badly scaled states add no rounding error, and the slow modes of a triangular matrix
        keep their digits beside fast ones. Derivatives exist in both modes and to every order.

    Cost:
        About 7 + log₂‖A‖₁ matrix products, and two fewer in single precision. A batch runs as long
        as its largest matrix needs. Each order of derivative costs about three times the last.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.expm([[0, 3], [0, 0]]))
        [[1. 3.]
         [0. 1.]]
    """
    return exponential(as_square(A, "A"))


@jax.jit
def exponential(A: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """`expm` without its checks."""
    return MatrixFunctions(_scale_and_square, outputs=1)(A)[0]


# The pair (Y, c) stands for exp(hA) = diag(c) + hY. Each cᵢ is 1 while its diagonal entry is near
# 1, so that a slow mode is not rounded away, and then 0, so that a decayed one keeps its digits.
# Leaving h out of Y keeps small entries from underflowing. In this form a needless squaring does
# no harm, so A needs no balancing.
_Shifted = tuple[Stack, Float[Array, "batch n 1"]]


def _scale_and_square(A: Stack) -> tuple[Stack]:
    Y, h = taylor_step(A) if A.shape[-1] > _MOST_FOR_PADE else _pade_step(A)
    Y, c = double_up(_square, (Y, jnp.ones_like(Y[:, :, :1], h.dtype)), h)
    return (Y + jnp.where(on_diagonal(Y), c, 0),)


def _pade_step(A: Stack) -> tuple[Stack, Step]:
    h = first_step(one_norm(A))
    V, U = even_and_odd(product(h * A, h * A))
    # (V + hAU)/(V - hAU) = I + h·2AU/(V - hAU)
    numerator = product(A, 2 * U)
    return solve_dominant(V - h / 2 * numerator, numerator), h


def _square(state: _Shifted, h: Step) -> _Shifted:
    Y, c = state
    quadratic = product(h / 2 * Y, Y)
    # This tests the diagonal of (hY)². Reading that of hY would keep Y from being overwritten.
    kept = jnp.where(2 * h * abs(diagonal(quadratic)) < 1 / 16, c, 0)
    released = jnp.where(on_diagonal(Y), (c - kept) / (2 * h), 0)
    return quadratic + (c + c.mT) / 2 * Y + released, kept
