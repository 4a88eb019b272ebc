"""From a scalar differential equation to state space."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctrl._linalg.companion import companion_matrix
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._tracing.arrays import Numbers, common_dtype, is_traced, read


def ode_system(
    coefficients: Any, input_coefficients: Any = 1, *, discrete: bool = False
) -> LinearSystem:
    """The system of a₀z⁽ⁿ⁾ + a₁z⁽ⁿ⁻¹⁾ + … + aₙz = β₀u⁽ˡ⁾ + … + β_l u, with the output z.

    A is the companion matrix, and the state is (z, z', …, z⁽ⁿ⁻¹⁾). With a₀ = 1 and the right side
    u, this is the controllable canonical form. If derivatives of u appear, the first state is
    still z, and each later one is the derivative of the one before less a multiple of u, which B
    holds. Common factors of the two sides are not cancelled. It can be traced.

    Args:
        coefficients: [a₀, …, aₙ], highest derivative first and including a₀, as in `numpy.roots`.
            `HigherOrderSystem` takes the opposite order.
        input_coefficients: [β₀, …, β_l], highest derivative first, with l < n.
        discrete: Whether the equation is in shifts, z(k + n) and so on, instead of derivatives.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.classical.ode_system([1, 3, 2]).A)  # z'' + 3z' + 2z = u
        [[ 0.  1.]
         [-2. -3.]]
    """
    left, right = (
        _read(coefficients, "coefficients"),
        _read(input_coefficients, "input_coefficients"),
    )
    n, dtype = len(left.values) - 1, common_dtype(left, right)
    xp: Any = jnp if is_traced((left.values, right.values)) else np
    a, beta = (xp.asarray(side.values, dtype) for side in (left, right))
    if n < 1:
        raise ValueError(
            "coefficients must have two or more numbers, from the highest derivative down to z; "
            "z' + 2z = u is [1, 2]."
        )
    if not is_traced(left.values) and left.values[0] == 0:
        raise ValueError("The first coefficient, of the highest derivative, is zero; leave it out.")
    if len(beta) > n and (is_traced(right.values) or right.values[:-n].any()):
        raise ValueError(
            f"The derivatives of u must be of lower order than the {n} of z, since a system has no "
            "feedthrough; divide the polynomials, and pass the remainder."
        )
    k, beta = a[1:] / a[0], xp.pad(beta[-n:], (n - len(beta[-n:]), 0)) / a[0]
    # B starts the impulse response, whose coefficients come from long division.
    B = beta[:1]
    for i in range(1, n):
        B = xp.append(B, beta[i] - (k[:i] * B[::-1]).sum())
    C = np.eye(1, n, dtype=dtype)
    return LinearSystem(companion_matrix(0 - k[::-1]), B, C, discrete=discrete)


def _read(value: Any, name: str) -> Numbers:
    numbers = read(value, name)
    values = numbers.values
    if values.squeeze().ndim > 1 or not values.size:
        raise ValueError(
            f"{name} must be a list of numbers, but has shape {values.shape}; for matrix "
            "coefficients, use HigherOrderSystem."
        )
    return numbers._replace(values=values.reshape(-1))
