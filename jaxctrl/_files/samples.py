"""Times at which to tabulate or draw a plan or a trajectory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxctrl._simulation.simulation import Trajectory
from jaxctrl._tracing.arrays import is_traced, real_dtype

# Times are evaluated in batches of one size, which compiles once and bounds the memory.
_BATCH = 256
_FIRST_INTERVALS = 1000
# Up to this many intervals the spacing stays even, which `lsim` and its like need.
_MOST_EVEN_INTERVALS = 4000
_MOST_INTERVALS = 32000
# The error of straight lines between samples, relative to the largest value. Inputs are
# replayed, while states are mostly looked at.
_INPUT_TOLERANCE, _STATE_TOLERANCE = 1e-3, 1e-2
# An irrational part of each interval. The midpoint would be blind to a whole number of periods.
_PROBE = (3 - 5**0.5) / 2


class Samples(NamedTuple):
    """Inputs and states, with time on the first axis."""

    t: np.ndarray
    u: np.ndarray
    x: np.ndarray
    # False if the signals are too fast for the most samples allowed.
    resolved: bool = True


def require_single(result: Any) -> None:
    if is_traced(result):
        raise ValueError("A result can be drawn or saved only outside jit, vmap and grad.")
    if result.T.ndim > 0:
        raise ValueError(
            f"This is a batch of results, of shape {result.T.shape}; "
            "pick one with jax.tree.map(lambda leaf: leaf[index], batch)."
        )


def evaluate(signal: Callable[[np.ndarray], Any], t: np.ndarray, batch: int = _BATCH) -> np.ndarray:
    """A function of time, such as `plan.u`, at any number of times."""
    batches = np.pad(t, (0, -len(t) % batch), mode="edge").reshape(-1, batch)
    return np.concatenate([np.asarray(signal(times)) for times in batches])[: len(t)]


def sample_at(result: Any, t: np.ndarray) -> Samples:
    # Rounded first, so that the times kept are those that were evaluated.
    t = t.astype(real_dtype(result.system._dtype))
    # A trajectory is simulated anew for each batch, so it gets all its times at once.
    batch = max(1024, 1 << (len(t) - 1).bit_length()) if isinstance(result, Trajectory) else _BATCH
    return Samples(t, evaluate(result.u, t), evaluate(result.x, t, batch))


def sample(result: Any, finest: float = 0) -> Samples:
    """Every step in discrete time; otherwise enough times that straight lines join them up.

    Intervals shorter than the part `finest` of the horizon are not divided.
    """
    T = float(result.T)
    if result.system.discrete:
        return sample_at(result, _steps(T))._replace(resolved=T <= _MOST_INTERVALS)
    samples = sample_at(result, np.linspace(0, T, _FIRST_INTERVALS + 1))
    # At a jump, halving ends where the times can no longer be told apart.
    shortest = max(finest * T, 16 * np.spacing(samples.t[-1]))
    coarse = _too_coarse(result, samples, np.arange(_FIRST_INTERVALS), shortest)
    while coarse.size:
        intervals = len(samples.t) - 1
        if 2 * intervals <= _MOST_EVEN_INTERVALS:
            coarse = np.arange(intervals)
        if intervals + coarse.size > _MOST_INTERVALS:
            return samples._replace(resolved=False)
        middles = sample_at(result, (samples.t[coarse] + samples.t[coarse + 1]) / 2)
        pairs = zip(samples[:3], middles[:3], strict=True)
        t, u, x = (np.insert(old, coarse + 1, new, axis=0) for old, new in pairs)
        samples = Samples(t, u, x)
        first_halves = coarse + np.arange(coarse.size)
        coarse = _too_coarse(result, samples, np.union1d(first_halves, first_halves + 1), shortest)
    return samples


def _steps(T: float) -> np.ndarray:
    """All steps, or else some that include both ends, where a long plan does most of its work."""
    if T <= _MOST_INTERVALS:
        return np.arange(T + 1)
    ends = np.arange(_MOST_INTERVALS // 4)
    return np.unique(np.r_[ends, np.linspace(0, T, _MOST_INTERVALS // 2).round(), T - ends])


def _too_coarse(
    result: Any, samples: Samples, intervals: np.ndarray, shortest: float
) -> np.ndarray:
    """Those intervals that a straight line does not span, and that can still be halved."""
    start, end = samples.t[intervals], samples.t[intervals + 1]
    probes = sample_at(result, start + _PROBE * (end - start))
    coarse = np.zeros(len(intervals), bool)
    for values, probed, tolerance in (
        (samples.u, probes.u, _INPUT_TOLERANCE),
        (samples.x, probes.x, _STATE_TOLERANCE),
    ):
        with np.errstate(all="ignore"):  # A failed plan may hold anything.
            line = (1 - _PROBE) * values[intervals] + _PROBE * values[intervals + 1]
            coarse |= (abs(probed - line) > tolerance * abs(values).max(initial=0)).any(axis=1)
    return intervals[coarse & (end - start > shortest)]
