"""The controllability margin as a function that JAX can transform."""

import functools
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxctrl._controllability.distance import Distance
from jaxctrl._controllability.local_minima import (
    Local,
    descend,
    most_promising,
    pencil,
    probe_by_svd,
    with_feedback,
)
from jaxctrl._controllability.model import Model
from jaxctrl._controllability.units import (
    has_rounded_zeros,
    lift,
    lifted_level,
    rescale,
    rounding_level,
)
from jaxctrl._linalg import factorisations
from jaxctrl._linalg.balancing import balance
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.nonlinear import require_matrices
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl._tracing.arrays import is_traced, real_dtype
from jaxctrl._tracing.compilation import compiled, full_precision
from jaxctrl._tracing.loops import batch_max, select, zeros_unless

_eigenvalues = factorisations.one_at_a_time(lambda matrix: jnp.linalg.eigvals(matrix))


def controllability_margin(system: Any) -> Float[Array, ""]:
    """The smallest σ_min[A - λI, B] found over complex λ, in balanced and normalised units.

    A change of that size makes the system uncontrollable, so the margin is an upper bound on the
    distance to such a system. A is balanced and divided by its Frobenius norm, and each column of
    B by its length. The search starts from the eigenvalues of A, and of A under a feedback, and
    follows the best of them to a local minimum. It is the `.margin` of `controllability`, except
    that here an uncontrollable system may get a number at the level of rounding rather than 0.

    It works under `jit`, `vmap` and `grad`, where it costs an SVD at each start, O(n⁴) in all. A
    plain call costs O(n³m). The absolute error is a few eps. The derivative holds the balancing
    fixed, and is that of one branch where two minima tie or the margin is zero. There is no
    second derivative.

    Args:
        system: A linear system with constant matrices, of any order. A semilinear system is
            judged by its linear part.

    Returns:
        The margin. Under a JAX transformation it is NaN if the system is not finite.

    Example:
        >>> import jaxctrl as jc
        >>> twins = jc.LinearSystem([[1, 0], [0, 1.001]], [1, 1])
        >>> print(f"{jc.controllability_margin(twins):.2e}")
        3.53e-04
    """
    require_matrices(system := as_system(system))
    system = system.linear if isinstance(system, SemilinearSystem) else system
    if not isinstance(system, TimeInvariantSystem):
        raise ValueError(
            f"A {type(system).__name__} has no pair A, B to measure; take the `.margin` of "
            "jaxctrl.controllability instead."
        )
    if is_traced(system):
        return _traced(system)
    margin = Distance(Model.of(system)).minimum.margin
    return jax.device_put(np.asarray(margin, real_dtype(system._dtype)))


class _Bottom(NamedTuple):
    """The lowest σ, where it is, and the units that it is measured in."""

    sigma: Float[Array, ""]
    point: Complex[Array, ""]
    exponents: Float[Array, " N"]


@compiled()
def _traced(system: TimeInvariantSystem) -> Float[Array, ""]:
    form = system.first_order()
    A, B = form.A, form.B if system._inputs else jnp.zeros_like(form.A[:, :1])
    finite = jnp.isfinite(A).all() & jnp.isfinite(B).all()
    level = rounding_level(A.dtype, lax.stop_gradient(system)._companion_condition())
    margin = _margin(*zeros_unless(finite, (A, B)), jnp.asarray(level, real_dtype(A.dtype)))
    # A product, so that the derivatives are NaN too.
    return margin + (jnp.where(finite, 0, jnp.nan) * jnp.hstack([A, B]).real).sum()


@jax.custom_jvp
def _margin(A: Inexact[Array, "N N"], B: Inexact[Array, "N m"], level: Array) -> Array:
    return _minimum(A, B, level).sigma


@_margin.defjvp
@full_precision
def _margin_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # At a minimum, λ and the singular vectors can be held fixed to first order.
    A, B, level = _once(primals)
    sigma, point, exponents = _minimum(A, B, level)

    def matrix(A: Array, B: Array) -> Array:
        return pencil(*rescale(A, B, exponents)[:2], point)

    value, change = jax.jvp(matrix, (A, B), tangents[:2])
    U, _, Vh = factorisations.svd(value)
    return sigma, (U[:, -1].conj() @ change @ Vh[-1].conj()).real


@jax.custom_jvp
def _once(arrays: Any) -> Any:
    return arrays


@_once.defjvp
def _once_rule(_primals: Any, _tangents: Any) -> NoReturn:
    raise ValueError("controllability_margin has no second derivative; use a first-order method.")


def _minimum(given_A: Array, given_B: Array, level: Array) -> _Bottom:
    exponents = jnp.log2(balance(given_A)).round()
    exponents = jnp.where(has_rounded_zeros(given_A, given_A.dtype), 0, exponents)
    A, B, _ = rescale(given_A, given_B, exponents)
    starts = lax.map(_eigenvalues, jnp.stack([A, with_feedback(A, B)])).ravel()
    if not jnp.iscomplexobj(A):
        starts = jnp.where(starts.imag < 0, jnp.nan, starts)
    first = _Bottom(*_search(A, B, starts), exponents)
    doubtful = first.sigma <= level

    def in_lifted_units() -> _Bottom:
        lifts, credible = lift(A, B, given_B, A.dtype)
        lifted_A, lifted_B, rate = rescale(A, B, lifts)
        sigma, point = _search(lifted_A, lifted_B, jnp.append(first.point, starts) / rate)
        clears = doubtful & credible & (sigma > lifted_level(A.dtype, level))
        return select(clears, _Bottom(sigma, point, exponents + lifts), first)

    return lax.cond(batch_max(doubtful), in_lifted_units, lambda: first)


def _search(A: Array, B: Array, starts: Complex[Array, " starts"]) -> tuple[Array, Array]:
    """The lowest σ found from the starts that are not NaN, and its λ."""
    probe = functools.partial(probe_by_svd, factorisations.svd, A, B)
    usable = ~jnp.isnan(starts)
    tried: Local = lax.map(probe, jnp.where(usable, starts, 0))
    chosen = most_promising(tried._replace(sigma=jnp.where(usable, tried.sigma, 4)))
    bottoms = lax.map(functools.partial(descend, probe), jax.tree.map(lambda x: x[chosen], tried))
    best = bottoms.sigma.argmin()
    return bottoms.sigma[best], bottoms.point[best]
