"""exp(tA) as a polynomial in A."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from jaxctrl._collocation.responses import transition_matrix
from jaxctrl._linalg.companion import companion_matrix
from jaxctrl._linalg.factorisations import one_at_a_time
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl.classical._dynamics import read_dynamics


def cayley_hamilton_coefficients(system: Any, t: Any) -> Inexact[Array, "*times n"]:
    """The numbers c_k(t) with exp(tA) = c₀I + c₁A + … + cₙ₋₁Aⁿ⁻¹, or Aᵗ in discrete time.

    They are the coefficients of the remainder of exp(tλ) on division by det(λI - A). Eigenvalues
    may be repeated or close. It can be traced in A and t.

    Args:
        system: A square matrix, or a linear system with constant matrices.
        t: A time, or a 1-D array of times, which then form the first axis of the result.

    Returns:
        c₀ to cₙ₋₁, lowest power first. They are real if A is.

    Accuracy:
        They are the first row of the transition matrix of A's companion matrix, so nothing is
        divided by a difference of eigenvalues. The cost is one `expm` for each time. The sum of
        c_k Aᵏ itself cancels when n or ‖A‖ is large.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.classical.cayley_hamilton_coefficients([[0, 1], [0, 0]], 3))  # I + 3A
        [1. 3.]
    """
    system = read_dynamics(system, "Cayley-Hamilton coefficients")
    A = system.A
    polynomial = _traced_polynomial(A) if is_traced(A) else _polynomial(np.asarray(A))
    if not is_traced(A) and not np.isfinite(polynomial).all():
        raise ValueError(
            f"The characteristic polynomial overflows {A.dtype}; divide A by its norm, and "
            "multiply t by it."
        )
    companion = LinearSystem(companion_matrix(-polynomial[::-1]), discrete=system.discrete)
    return transition_matrix(companion, t)[..., 0, :]


def _polynomial(A: Any) -> Any:
    """k₁ to kₙ of det(λI - A) = λⁿ + k₁λⁿ⁻¹ + … + kₙ.

    Rounding scatters a repeated eigenvalue, but in a pattern that leaves these accurate.
    """
    xp = A.__array_namespace__()
    with np.errstate(all="ignore"):
        coefficients = xp.poly(xp.linalg.eigvals(A))[1:]
        return (coefficients if np.iscomplexobj(A) else coefficients.real).astype(A.dtype)


@compiled()
def _traced_polynomial(A: Inexact[Array, "n n"]) -> Inexact[Array, " n"]:
    # A repeated eigenvalue has no derivative, though the polynomial has.
    return with_derivatives_of(one_at_a_time(_polynomial)(lax.stop_gradient(A)), _from_traces, A)


def _from_traces(A: Inexact[Array, "n n"]) -> Inexact[Array, " n"]:
    """The same by the recurrence of Faddeev and LeVerrier."""
    identity = jnp.eye(len(A), dtype=A.dtype)

    def advance(M: Array, k: Array) -> tuple[Array, Array]:
        product = A @ M
        coefficient = -jnp.trace(product) / k
        return product + coefficient * identity, coefficient

    return lax.scan(advance, identity, jnp.arange(1, len(A) + 1).astype(A.dtype))[1]
