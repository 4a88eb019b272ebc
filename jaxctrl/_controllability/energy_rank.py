"""The singular values of the Gramian's factor, in units that do not favour any state or input."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Real

from jaxctrl._collocation.responses import gramian_factor
from jaxctrl._collocation.varying import gramian_root
from jaxctrl._controllability.model import Model
from jaxctrl._controllability.units import above_gap, logarithms
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.time_varying import TimeVaryingSystem
from jaxctrl._tracing.compilation import compiled

# Fractions of the horizon, spread by the golden ratio so that no period hides between them.
_SAMPLES = np.arange(1, 65) * (np.sqrt(5) - 1) / 2 % 1
# Inputs that differ by less keep their units, so that the system need not be traced again.
_UNEVEN_INPUTS = 32


def default_horizon(model: Model, discrete: bool) -> float:
    """N steps, or a time in which the fastest mode turns or grows by at most ten radians."""
    if discrete:
        return model.dimension
    A, _, rate = model.balanced
    return min(model.dimension, 10) / (rate * (float(np.linalg.norm(A, 2)) or 1))


def constant_strengths(model: Model, T: float, discrete: bool) -> Float[np.ndarray, " N"]:
    A, B = model.first_order
    B = B / _or_one(abs(B).max(0))
    system = LinearSystem(A.astype(model.dtype), B.astype(model.dtype), discrete=discrete)
    factor = np.asarray(gramian_factor(system, T))
    return _strengths(factor, A[None], 1 if discrete else T)


def varying_strengths(system: System, T: Real[Array, ""]) -> Float[np.ndarray, " N"]:
    if not system._inputs:
        return np.zeros(system._size)
    times = (float(T) * _SAMPLES).astype(T.dtype)
    times = np.floor(times) if system.discrete else times
    A, B = (np.nan_to_num(np.asarray(M), posinf=0, neginf=0) for M in _sample(system, times))
    sizes = abs(B).max((0, 1))
    sizes = np.where(sizes > 0, sizes, _or_one(sizes.max()))
    if sizes.max() > _UNEVEN_INPUTS * sizes.min() or abs(np.log2(sizes.max())) > 20:
        at = system._coefficients
        matrices = lambda t: at(t)[0], lambda t: at(t)[1] / sizes[None]
        system = TimeVaryingSystem(*matrices, discrete=system.discrete, jumps=system._jumps)
    if system.discrete:
        return _strengths(np.asarray(gramian_factor(system, T)), A, 1)
    return _strengths(np.asarray(gramian_root(system, T, None)), A, float(T))


@compiled()
def _sample(system: System, times: Any) -> tuple[Array, Array]:
    return jax.vmap(system._coefficients)(times)


def _strengths(
    factor: Inexact[np.ndarray, "N columns"], A: Inexact[np.ndarray, "k N N"], T: float
) -> Float[np.ndarray, " N"]:
    """The singular values over the largest, with each row divided by the size of what drives it.

    A row's own size would not do, because it would blow up one that has cancelled to rounding.
    """
    N, dtype = len(factor), factor.dtype
    factor = factor.astype(np.result_type(dtype, float))
    own = abs(factor).max(1)
    if not own.any():
        return np.zeros(N)
    duration = 1 / max(1 / T, float(abs(np.linalg.eigvals(A)).max()))
    sizes = np.maximum(own, duration * (abs(A) * own).max((0, 2)))
    smallest = sizes[above_gap(logarithms(sizes, 0), dtype)].min()
    values = np.linalg.svd(factor / np.maximum(sizes, smallest)[:, None], compute_uv=False)
    return np.pad(values / values[0], (0, N - len(values)))


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1).astype(sizes.dtype)
