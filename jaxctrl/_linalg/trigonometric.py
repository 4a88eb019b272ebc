"""The matrix cosine and sine, and the kernels of the wave equation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxctrl._linalg.elimination import solve_dominant
from jaxctrl._linalg.exponential import exponential
from jaxctrl._linalg.pade import Step, double_up, even_and_odd, first_step
from jaxctrl._linalg.square import as_square, read_square
from jaxctrl._linalg.stacks import Stack, identity, one_norm, product
from jaxctrl._tracing.arrays import cast, common_dtype, read
from jaxctrl._tracing.frechet import MatrixFunctions

_Pair = tuple[Inexact[Array, "*batch n n"], Inexact[Array, "*batch n n"]]


def cosm(A: Any) -> Inexact[Array, "*batch n n"]:
    """The matrix cosine, I - A²/2! + A⁴/4! - ….

    Args:
        A: A real or complex square matrix, or a stack of them with shape (..., n, n).

    Returns:
        An array of the same shape and precision. Bad input is treated as in `expm`.

    Accuracy:
        That of `expm` on iA. Neither eigenvectors nor the unscaled A² are formed, so A may be
        defective or far from normal.

    Cost:
        One complex `expm`, of size n for real A and 2n for complex A.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.cosm([[2, 1], [0, 2]]))
        [[-0.41614684 -0.90929743]
         [ 0.         -0.41614684]]
    """
    return _cosine_and_sine(as_square(A, "A"))[0]


def sinm(A: Any) -> Inexact[Array, "*batch n n"]:
    """The matrix sine, A - A³/3! + A⁵/5! - ….

    Args:
        A: A real or complex square matrix, or a stack of them with shape (..., n, n).

    Returns:
        An array of the same shape and precision. Bad input is treated as in `expm`.

    Accuracy:
        As for `cosm`. The sine of a tiny matrix has full relative accuracy.

    Cost:
        As for `cosm`.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.sinm([[2, 1], [0, 2]]))
        [[ 0.90929743 -0.41614684]
         [ 0.          0.90929743]]
    """
    return _cosine_and_sine(as_square(A, "A"))[1]


def wave_kernels(K: Any, t: Any) -> _Pair:
    """C = cos(t√K) and S = sin(t√K)/√K, so that x = C x(0) + S x'(0) solves x'' + Kx = 0.

    Both are power series in K, so no square root is taken: K may be singular, indefinite or
    unsymmetric, and derivatives with respect to K and t exist everywhere, to every order.

    Args:
        K: A real or complex square matrix, or a stack of them with shape (..., n, n). A number
            is a 1×1 matrix.
        t: A time of either sign, or an array of times that broadcasts against K's batch axes.

    Returns:
        C and S, each with the broadcast batch axes followed by (n, n). Bad input is treated as
        in `expm`.

    Accuracy:
        The error is about eps times the condition number, which is |t|√‖K‖ when all frequencies
        are of one size. Badly scaled states add no rounding error, and the slow modes of a
        triangular K keep their digits beside fast ones.

    Cost:
        About 10 + 4 log₂(|t|√‖K‖₁) matrix products and one solve, for each time.

    Example:
        >>> import jaxctrl as jc
        >>> C, S = jc.wave_kernels([[0, 0], [0, 1]], 2.0)  # a free mass and a unit spring
        >>> print(C.diagonal(), S.diagonal())
        [ 1.         -0.41614684] [2.         0.90929743]
    """
    stiffness, times = read_square(K, "K"), read(t, "t")
    try:
        np.broadcast_shapes(stiffness.values.shape[:-2], times.values.shape)
    except ValueError:
        raise ValueError(
            f"t has shape {times.values.shape}, which does not broadcast against the batch axes "
            f"{stiffness.values.shape[:-2]} of K; give one time, or one for each matrix."
        ) from None
    dtype = common_dtype(stiffness, times)
    return _wave_kernels(cast(stiffness, dtype), cast(times, dtype))


@jax.jit
def _cosine_and_sine(A: Inexact[Array, "*batch n n"]) -> _Pair:
    if not jnp.iscomplexobj(A):
        E = exponential(1j * A)
        return E.real, E.imag
    # The difference exp(iA) - exp(-iA) would cancel for a small A.
    n, zero = A.shape[-1], jnp.zeros_like(A)
    E = exponential(jnp.block([[zero, A], [-A, zero]]))
    return E[..., :n, :n], E[..., :n, n:]


@jax.jit
def _wave_kernels(K: Inexact[Array, "... n n"], t: Inexact[Array, "..."]) -> _Pair:
    t = t[..., None, None]
    cosine, sinc = MatrixFunctions(_scale_and_double, outputs=2)(t * (t * K))
    return cosine, t * sinc


def _scale_and_double(K: Stack) -> tuple[Stack, Stack]:
    """cos x and (sin x)/x for x² = K.

    At the first step, x = h√K, they are the even and odd parts of the Padé approximant
    (V + ixU)/(V - ixU) = (V + ixU)²/(V² + x²U²) of exp(ix).
    """
    h = first_step(jnp.sqrt(one_norm(K)))
    Z = h * (h * K)
    V, U = even_and_odd(-Z)
    ZU = product(Z, U)
    R = solve_dominant(product(V, V) + product(ZU, U), 2 * U)
    S = product(V, R)
    X, S, _ = double_up(_double_angle, (-product(ZU, R), S, product(K, S)), h)
    return X + identity(K), S


def _double_angle(state: tuple[Stack, Stack, Stack], h: Step) -> tuple[Stack, Stack, Stack]:
    """Take X = cos x - I, S = (sin x)/x and W = KS from x = h√K to 2x.

    This is the square of the transition matrix, block by block and in its order of factors. The
    cheaper forms are unstable: 2cos²x - I loses half the digits when an angle passes near π, and
    forming KS afresh multiplies the errors of the slow modes by the stiffness of the fast ones.
    """
    X, S, W = state
    return 2 * X + product(X, X) - h * (h * product(S, W)), S + product(X, S), W + product(W, X)
