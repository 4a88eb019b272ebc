"""Newton's method for a local minimum of σ(λ) = σ_min[A - λI, B], in NumPy or under a trace.

Write [A - λI, B] = UΣV* with σ = σ₀ the smallest, W = V*[U; 0], and ν for the part of [u₀; 0]
outside the range of V. Second-order perturbation theory gives

    σ(λ + δ)² ≈ σ² - 2 Re(δ̄ σW₀₀) + a|δ|² - Re(cδ²),
    a = |W₀₀|² + ‖ν‖² - σ² Σⱼ (|Wⱼ₀|² + |W₀ⱼ|²) / (σⱼ² - σ²),
    c = 2σ Σⱼ σⱼ conj(Wⱼ₀W₀ⱼ) / (σⱼ² - σ²).

In this form nothing cancels as σ goes to zero, and the few smallest σⱼ dominate the sums.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxctrl._controllability.units import namespace, while_loop
from jaxctrl._tracing.arrays import epsilon

# Most descents take under ten steps. At a defective mode, σ only halves with each.
_MOST_STEPS = 60
# This many starts are followed for their low σ, and as many for the σ that they promise.
_FOLLOWED = 4


class Local(NamedTuple):
    """σ at a point λ, and the coefficients of its expansion there."""

    point: Any
    sigma: Any
    slope: Any
    a: Any
    c: Any


def expand(point: Any, sigmas: Any, W: Any, outside: Any) -> Local:
    """The expansion from some or all singular values, in rising order. `outside` is ν."""
    xp, limits = namespace(sigmas), np.finfo(sigmas.dtype)
    sigma, others, column, row = sigmas[0], sigmas[1:], W[1:, 0], W[0, 1:]
    gaps = xp.maximum(others**2 - sigma**2, limits.eps * others**2 + limits.tiny)
    bending = (sigma**2 / gaps * (abs(column) ** 2 + abs(row) ** 2)).sum()
    a = abs(W[0, 0]) ** 2 + (abs(outside) ** 2).sum() - bending
    c = 2 * (sigma * others / gaps * (column * row).conj()).sum()
    return Local(point, sigma, sigma * W[0, 0], a, c)


def pencil(A: Any, B: Any, point: Any) -> Any:
    xp = namespace(A)
    return xp.hstack([A - point * xp.eye(len(A), dtype=A.dtype), B])


def probe_by_svd(svd: Callable[[Any], Any], A: Any, B: Any, point: Any) -> Local:
    """The expansion at a point, from a thin SVD."""
    xp, n = namespace(A), len(A)
    U, sigmas, Vh = svd(pencil(A, B, point))
    U, sigmas, Vh = U[:, ::-1], sigmas[::-1], Vh[::-1]
    W = Vh[:, :n] @ U
    outside = xp.pad(U[:, 0], (0, B.shape[1])) - Vh.conj().T @ W[:, 0]
    return expand(point, sigmas, W, outside)


def with_feedback(A: Any, B: Any) -> Any:
    """A + BF for a fixed, generic F.

    Feedback moves every mode but the uncontrollable ones. That frees these from the clusters and
    Jordan chains that they share with the rest, and that make their computed values inaccurate.
    """
    F = np.random.default_rng(0).standard_normal(B.shape[::-1]) / np.sqrt(B.size)
    return A + B @ F.astype(A.dtype)


def most_promising(starts: Local) -> Any:
    """The indices of the starts, given along one axis, that are worth a descent."""
    xp = namespace(starts.sigma)
    lowest = xp.argsort(starts.sigma)[:_FOLLOWED]
    promise = xp.maximum(_step(starts, 1.0)[1], starts.sigma / 1024)
    promise = xp.where(starts.a > abs(starts.c), promise, starts.sigma)
    taken = (xp.arange(len(promise))[:, None] == lowest[None]).any(1)
    count = min(_FOLLOWED, len(promise) - len(lowest))
    return xp.concatenate([lowest, xp.argsort(xp.where(taken, np.inf, promise))[:count]])


def descend(probe: Callable[[Any], Local], start: Local) -> Local:
    """Follow σ downhill within a trust region, until it can fall by no more than rounding."""
    xp, eps = namespace(start.sigma), epsilon(start.sigma.dtype)

    def unfinished(state: tuple[Any, Local, Any]) -> Any:
        count, here, radius = state
        return (count < _MOST_STEPS) & (here.sigma - _step(here, radius)[1] > eps / 2)

    def advance(state: tuple[Any, Local, Any]) -> tuple[Any, Local, Any]:
        count, here, radius = state
        step = _step(here, radius)[0]
        there = probe(here.point + step)
        better = there.sigma < here.sigma
        here = jax.tree.map(lambda new, old: xp.where(better, new, old)[()], there, here)
        return count + 1, here, xp.where(better, xp.maximum(radius, 2 * abs(step)), abs(step) / 4)

    return while_loop(xp, unfinished, advance, (0, start, xp.ones_like(start.sigma)))[1]


def _step(here: Local, radius: Any) -> tuple[Any, Any]:
    """The step δ, and the σ that the expansion expects after it."""
    xp, tiny = namespace(here.sigma), np.finfo(here.sigma.dtype).tiny
    # Along these two axes the quadratic separates.
    axis = xp.exp(-0.5j * xp.angle(here.c))
    slope, square = here.slope * axis.conj(), here.sigma**2

    def along(slope: Any, curvature: Any) -> tuple[Any, Any]:
        # Go to the bottom of the parabola, or to its root if it has one.
        discriminant = slope**2 - curvature * square
        to_root = square / xp.maximum(abs(slope) + xp.sqrt(abs(discriminant)), square + tiny)
        to_bottom = abs(slope) / xp.maximum(curvature, abs(slope) + tiny)
        length = xp.minimum(xp.where(discriminant < 0, to_bottom, to_root), radius)
        return xp.where(slope < 0, -length, length), (2 * abs(slope) - curvature * length) * length

    x, first_fall = along(slope.real, here.a - abs(here.c))
    y, second_fall = along(slope.imag, here.a + abs(here.c))
    return axis * (x + 1j * y), xp.sqrt(xp.maximum(square - first_fall - second_fall, 0))
