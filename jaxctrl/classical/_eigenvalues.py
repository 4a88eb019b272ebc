"""Modes with distinct eigenvalues, and sums over them."""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from jaxctrl._systems.checks import is_singular
from jaxctrl._systems.constant import require_finite
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.listing import mode_text
from jaxctrl._systems.times import read_times
from jaxctrl._tracing.arrays import epsilon, is_traced


class Modes(NamedTuple):
    """A = right · diag(eigenvalues) · left, on the host and in double precision."""

    A: Inexact[np.ndarray, "n n"]
    eigenvalues: Inexact[np.ndarray, " n"]
    right: Inexact[np.ndarray, "n n"]
    left: Inexact[np.ndarray, "n n"]


def distinct_modes(system: LinearSystem, result: str) -> Modes:
    """The modes in ascending order of real, then imaginary, part. `result` is for messages."""
    if is_traced(system.A):
        raise ValueError(
            f"{result} must check that the eigenvalues are distinct, so A cannot be traced; "
            "use `transition_matrix` under jit, vmap and grad."
        )
    require_finite(system.A)
    A = np.asarray(system.A).astype(np.result_type(system._dtype, float))
    eigenvalues, right = np.linalg.eig(A)
    if np.isrealobj(A) and not np.imag(eigenvalues).any():  # From 2.5, NumPy keeps them complex.
        eigenvalues, right = np.real(eigenvalues), np.real(right)
    order = np.lexsort((np.imag(eigenvalues), np.real(eigenvalues)))
    eigenvalues, right = eigenvalues[order], right[:, order]
    right = right / right[abs(right).argmax(axis=0), np.arange(len(A))]
    left = np.full_like(right, np.inf)
    with contextlib.suppress(np.linalg.LinAlgError):
        left = np.linalg.inv(right)
    modes = Modes(A, eigenvalues, right, left)
    _require_distinct(modes, epsilon(system._dtype), result)
    return modes


def sum_of_modes(
    system: LinearSystem, eigenvalues: np.ndarray, terms: Any, start: Any, t: Any, dtype: np.dtype
) -> Any:
    """Σ exp(λ_k t) terms[k], or the same with powers. The terms add up to `start`."""
    times = read_times(system, t, "t").values
    xp: Any = jnp if is_traced((times, terms)) else np
    shape, times = times.shape + start.shape, xp.asarray(times, float).reshape(-1, 1)
    terms, at_start = terms.reshape(len(eigenvalues), -1), times == 0
    with np.errstate(all="ignore"):
        growth = eigenvalues**times if system.discrete else xp.exp(eigenvalues * times)
        if system.discrete and is_singular(np.asarray(system.A)):
            growth = xp.where(times < 0, np.nan, growth)  # even if rounding hides the zero
        # At t = 0 the answer is known. Subtracting keeps the derivative there.
        growth = growth - at_start
        total = growth @ terms + at_start * start.reshape(-1)
        rounding = (abs(growth) @ abs(terms)).max(axis=1, keepdims=True) * epsilon(dtype) ** 0.5
        cancelled = rounding > abs(total).max(axis=1, keepdims=True)
        total = (total if dtype.kind == "c" else total.real) * xp.where(cancelled, np.nan, 1)
        total = total.astype(dtype)
    if xp is np and cancelled.any():
        raise ValueError(
            f"The modes cancel to under half their digits at t = {times[cancelled][0]:g}, as they "
            "do when eigenvalues are nearly repeated, not distinct; use `transition_matrix`."
        )
    if xp is np and not np.isfinite(total).all():
        cause = ", or A is singular and t negative" if system.discrete else ""
        raise ValueError(f"The solution overflows {dtype}{cause}; take t nearer to 0.")
    return total.reshape(shape)


def _require_distinct(modes: Modes, eps: float, result: str) -> None:
    """Refuse two eigenvalues unless their difference has half its digits.

    Rounding splits a repeated eigenvalue by as much as eps^(1/n), so the gap alone says little.
    It is compared with how far rounding can move each of the two, in whatever units.
    """
    A, eigenvalues, right, left = modes
    gaps = abs(eigenvalues[:, None] - eigenvalues) + np.diag(np.full(len(A), np.inf))
    with np.errstate(all="ignore"):
        residuals = abs(A @ right - right * eigenvalues) + eps * abs(A) @ abs(right)
        movement = (abs(left).T * residuals).sum(axis=0)
        blurred = ~(movement[:, None] + movement < eps**0.5 * gaps)
    np.fill_diagonal(blurred, False)
    if blurred.any():
        pair = np.unravel_index(np.where(blurred, gaps, np.inf).argmin(), gaps.shape)
        first, second = (mode_text(eigenvalues[index]) for index in pair)
        cause = (
            f"{first} is repeated, or nearly so"
            if first == second
            else f"{first} and {second} are so sensitive to rounding that they may be repeated"
        )
        raise ValueError(
            f"{result} needs distinct eigenvalues, but {cause}; `cayley_hamilton_coefficients` "
            "and `transition_matrix` take any matrix."
        )
