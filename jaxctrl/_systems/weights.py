"""The weights of a cost as dense matrices: their checks and their roots."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint
from jaxctrl._tracing.arrays import epsilon

_eigh = factorisations.one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


class Weights(NamedTuple):
    """S and R for the first-order state, in the system's type, and the states to stay near.

    The reference of a motion is a combination of the columns of `references`.
    """

    S: Inexact[Array, "N N"]
    R: Inexact[Array, "m m"]
    references: Inexact[Array, "N r"]
    # Whether the cost is usable. If not, the weights are those of the energy.
    valid: Bool[Array, ""]


def is_hermitian(weight: Any) -> Any:
    """Only the Hermitian part counts in a cost, so the rounding of an inverse is let through."""
    if weight.ndim < 2:
        return (abs(weight.imag) <= epsilon(weight.dtype) ** 0.5 * abs(weight)).all()
    gap = abs(weight - adjoint(weight)).max()
    return gap <= epsilon(weight.dtype) ** 0.5 * abs(weight).max()


def is_semidefinite(weight: Any) -> Any:
    """For a number, a diagonal or a matrix, in NumPy or JAX."""
    if weight.ndim < 2:
        return (weight.real >= 0).all()
    return _is_rounding(_eigenvalues(weight))


def is_definite(weight: Any) -> Any:
    """The same, whatever the units of the inputs."""
    if weight.ndim < 2:
        return (weight.real > 0).all()
    units = _units(weight)
    values = _eigenvalues(weight / units / units[:, None])
    return values[0] > len(weight) * epsilon(weight.dtype) * values[-1]


def _units(weight: Any) -> Any:
    diagonal = abs(weight.diagonal())
    return (diagonal + (diagonal == 0)) ** 0.5


def _eigenvalues(weight: Any) -> Any:
    weight = weight / 2 + adjoint(weight) / 2
    return np.linalg.eigvalsh(weight) if isinstance(weight, np.ndarray) else _eigh(weight)[0]


def _is_rounding(values: Any) -> Bool[Array, ""]:
    """Whether the negative ones among ascending eigenvalues can be put down to rounding."""
    return values[0] >= -16 * len(values) * epsilon(values.dtype) * values[-1]


class Roots(NamedTuple):
    """S = F*F, and u*Ru = ‖v‖² for u = whitener·v. They have no derivative."""

    F: Inexact[Array, "N N"]
    whitener: Inexact[Array, "m m"]


def take_roots(weights: Weights) -> Roots:
    S, R, *_ = lax.stop_gradient(weights)
    # Evening out the diagonal keeps the digits of small weights beside large ones. It fails if
    # the small ones are rounding noise, which then looks far from semidefinite.
    units = jnp.stack([_units(S), jnp.ones(len(S), S.real.dtype)])
    values, vectors = jax.vmap(_eigh)(S / units[:, None, :] / units[:, :, None])
    roots = jnp.sqrt(jnp.maximum(values, 0))[:, :, None] * adjoint(vectors) * units[:, None, :]
    F = jnp.where(_is_rounding(values[0]), roots[0], roots[1]) * (S != 0).any(axis=0)
    return Roots(F, adjoint(factorisations.inverse_cholesky(R)))
