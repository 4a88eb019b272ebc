"""Controls on the actual recurrence: where they land, and Newton's method to land closer."""

from typing import NamedTuple

import numpy as np

from jaxctrl._plans.landing import ROUNDINGS, entry_misses
from jaxctrl._tracing.arrays import epsilon

_MOST_CORRECTIONS = 8


class Shot(NamedTuple):
    """A problem on the host. Its arrays are in double precision, whatever the plan's `dtype`."""

    A: np.ndarray
    start: np.ndarray
    target: np.ndarray
    dtype: np.dtype
    tol: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def size(self) -> float:
        """What a miss is relative to."""
        return max(length(self.start), length(self.target)) or 1.0


class Landing(NamedTuple):
    """Controls, each a number of the plan's type, and what comes of them."""

    controls: np.ndarray
    states: np.ndarray
    miss: float
    condition: float
    # The entry of the target that is missed most, and by what share of its own size.
    entry: tuple[int, float] = (0, 0.0)

    @property
    def worst(self) -> float:
        """What must be within the tolerance."""
        return max(self.miss, self.entry[1])

    @property
    def energy(self) -> float:
        return float(self.controls @ self.controls)


def length(vector: np.ndarray) -> float:
    """The 2-norm, without overflow or underflow."""
    return float(np.hypot.reduce(abs(vector)))


def land(shot: Shot, controls: np.ndarray, corrections: int = _MOST_CORRECTIONS) -> Landing:
    """Correct the controls while that brings them closer, and measure the miss with rounding."""
    controls = _representable(shot, controls)
    states = _states(shot, controls)
    jacobian, rounding = _sensitivities(shot, controls, states)
    for _ in range(corrections):
        # Below the rounding of the loop, a correction would only spoil the pattern of the groups.
        if not length(rounding) / 4 < _distance(shot, states) < np.inf:
            break
        trial = _representable(shot, controls + _correction(shot, controls, states, jacobian))
        trial_states = _states(shot, trial)
        if not _distance(shot, trial_states) < _distance(shot, states):
            break
        controls, states = trial, trial_states
        jacobian, rounding = _sensitivities(shot, controls, states)

    miss = _distance(shot, states) + length(rounding)
    sizes = np.append(states.astype(float), [float(controls @ controls), miss])
    if not (abs(sizes) < np.finfo(shot.dtype).max).all() or not np.isfinite(jacobian).all():
        return Landing(controls, states.astype(float), np.inf, np.inf)
    condition = np.linalg.cond(jacobian) ** 2 if len(controls) >= len(shot.A) else np.inf
    gaps, states = abs(states[-1] - shot.target).astype(float), states.astype(float)
    peaks = np.maximum(abs(states).max(axis=0), abs(shot.target))
    allowed = ROUNDINGS * epsilon(shot.dtype) * length(peaks)
    entries = entry_misses(gaps, rounding * shot.size, peaks, allowed, shot.tol)
    return Landing(controls, states, miss, condition, (int(entries.argmax()), entries.max()))


def _representable(shot: Shot, controls: np.ndarray) -> np.ndarray:
    return controls.clip(shot.low, shot.high).astype(shot.dtype).astype(float)


def _states(shot: Shot, controls: np.ndarray) -> np.ndarray:
    # Where long double is wider, Newton's method aims at the exact recurrence and not at one way
    # of rounding it. The bound on the miss holds without that.
    A, states = shot.A.astype(np.longdouble), [shot.start.astype(np.longdouble)]
    for u in controls:
        states.append(A @ states[-1] + u * states[-1])
    return np.array(states)


def _distance(shot: Shot, states: np.ndarray) -> float:
    return length((states[-1] - shot.target) / shot.size)


def _sensitivities(
    shot: Shot, controls: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of the last state in each control, and the rounding in each of its entries.

    In whatever order a step sums its terms, it errs by at most (n + 2)(eps/2)(|A| + |u|)|x| in
    each entry, and the later factors carry that to the end. This is at most ten times what is
    counted here, which is the room that a plan promises. The run that gave `states` counts too.
    """
    n, tiny = len(shot.A), np.finfo(shot.dtype).tiny
    unit = (epsilon(shot.dtype) + epsilon(states.dtype)) / 2
    x, remaining = states.astype(float), np.eye(n)
    jacobian, errors = np.empty((n, len(controls))), np.zeros(n)
    for k, u in reversed(list(enumerate(controls))):
        jacobian[:, k] = remaining @ (x[k] / shot.size)
        # An underflow may be flushed to zero.
        local = unit * (abs(shot.A) @ abs(x[k]) + abs(u * x[k])) + tiny
        errors += abs(remaining) @ (local / shot.size)
        remaining = remaining @ shot.A + u * remaining
    return jacobian, max(1, (n + 2) / 10) * errors


def _correction(
    shot: Shot, controls: np.ndarray, states: np.ndarray, jacobian: np.ndarray
) -> np.ndarray:
    """Newton's step, shared among the free controls by the size of their effect."""
    effects = abs(jacobian).max(axis=0)
    free = (shot.low < controls) & (controls < shot.high) & (effects > 0)
    step = np.zeros_like(controls)
    if np.isfinite(jacobian).all():
        gap = ((shot.target - states[-1]) / shot.size).astype(float)
        step[free] = np.linalg.lstsq(jacobian[:, free] / effects[free], gap)[0] / effects[free]
    return step
