"""Newton's method for the least Σu² among controls that land, from many starts at once.

In modal form the conditions are Σₖ log|λ + uₖ| = log|p(λ)| for each eigenvalue, and
Σₖ 1/(λ + uₖ) = p'(λ)/p(λ) for each block. Each is a sum over the controls, so the Hessian of the
Lagrangian is diagonal, and a step costs O(Nn²) for N controls. No control crosses a -λ, which
keeps the signs of the modes. Every array here has a row for each start.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxctrl._bilinear.modal import Transition

_EPS = np.finfo(float).eps
# The part of its distance from the nearest -λ that a control may move at once.
_STRIDE = 0.8
_RESTORATIONS, _CORRECTIONS = 80, 4


class Conditions(NamedTuple):
    """What the controls must meet."""

    transition: Transition
    low: float
    high: float
    # The residual that counts as none, beyond rounding.
    slack: float
    # How far the controls stay from each -λ.
    clearances: np.ndarray

    def box(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest value of each control, in the cell that it is in."""
        poles, clearances = -self.transition.eigenvalues[::-1], self.clearances[::-1]
        cells = np.searchsorted(poles, u)
        low, high = np.append(-np.inf, poles + clearances), np.append(poles - clearances, np.inf)
        return low.clip(self.low, self.high)[cells], high.clip(self.low, self.high)[cells]

    def residuals(self, u: np.ndarray) -> np.ndarray:
        modes = self.transition
        factors = modes.eigenvalues[:, None] + u[:, None]
        logs = np.log(abs(factors)).sum(axis=-1) - modes.logs
        slopes = (1 / factors[:, modes.is_block]).sum(axis=-1) - modes.slopes[modes.is_block]
        return np.hstack([logs, slopes])

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        inverses = 1 / (self.transition.eigenvalues[:, None] + u[:, None])
        return np.hstack([inverses, -np.square(inverses[:, self.transition.is_block])])

    def curvatures(self, u: np.ndarray) -> np.ndarray:
        inverses = 1 / (self.transition.eigenvalues[:, None] + u[:, None])
        blocks = inverses[:, self.transition.is_block]
        return np.hstack([-np.square(inverses), 2 * blocks * np.square(blocks)])

    def room(self, u: np.ndarray) -> np.ndarray:
        """The distance of each control from the nearest -λ."""
        return abs(self.transition.eigenvalues[:, None] + u[:, None]).min(axis=1)

    def are_met(self, u: np.ndarray) -> np.ndarray:
        rounding = 16 * _EPS * _times(abs(self.jacobian(u)), abs(u) + self.room(u))
        return (abs(self.residuals(u)) - np.minimum(rounding, 1e-3)).max(axis=1) <= self.slack

    def moved(self, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        longest = np.max(abs(step) / self.room(u), axis=1, keepdims=True)
        return (u + step / np.maximum(longest / _STRIDE, 1)).clip(*self.box(u))


def restore(conditions: Conditions, u: np.ndarray) -> np.ndarray:
    """Those starts that Levenberg and Marquardt's method brings to land."""
    u, damping, active = u.clip(*conditions.box(u)), np.full(len(u), 0.1), np.arange(len(u))
    for _ in range(_RESTORATIONS):
        active = active[~conditions.are_met(u[active]) & (damping[active] < 1e4)]
        if not active.size:
            break
        old = u[active]
        new = _corrected(conditions, old, np.square(conditions.room(old)), damping[active])
        units = np.linalg.norm(conditions.jacobian(old) * conditions.room(old)[:, None], axis=-1)
        before, after = (np.square(conditions.residuals(v) / units).sum(axis=1) for v in (old, new))
        better = after < before
        u[active[better]] = new[better]
        damping[active] *= np.where(better, 0.2, 8)
    return u[conditions.are_met(u)]


def descend(conditions: Conditions, u: np.ndarray, steps: int) -> np.ndarray:
    """Lower the energy of controls that land. Only steps that keep them landing are taken."""
    u, damping, active = u.copy(), np.full(len(u), 0.1), np.arange(len(u))
    for turn in range(steps):
        if not active.size:
            break
        old = u[active]
        gradient, curvature, weights = _lagrangian(conditions, old)
        energy = np.square(old).sum(axis=1)
        unsettled = ~_is_small(gradient, weights, energy)
        # Newton's own step ends quickly at a minimum, and the other one leaves a saddle.
        curvature = curvature if turn % 2 else abs(curvature)
        stiffness = (damping[active] * energy / old.shape[1])[:, None] / conditions.room(old) ** 2
        step, _, _ = _step(conditions, old, old, 1 / (curvature + stiffness))
        new, better = held_step(conditions, old, step, weights)
        u[active[better]] = new[better]
        damping[active] *= np.where(better, 0.2, 1 if turn % 2 else 16)
        active = active[unsettled & (damping[active] < 1e8)]
    return u


def held_step(
    conditions: Conditions, u: np.ndarray, step: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The controls after a step and its corrections, and whether they land for no more energy."""
    new = conditions.moved(u, step)
    for _ in range(_CORRECTIONS):
        new = _corrected(conditions, new, np.square(conditions.room(new)) * (weights > 0))
    before, after = np.square(u).sum(axis=1), np.square(new).sum(axis=1)
    return new, conditions.are_met(new) & (after <= before * (1 + 1e-13))


def slope(conditions: Conditions, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of half the energy among controls that land, and 1 for each that is free."""
    step, _, free = _step(conditions, u, u, np.ones_like(u), aim=False)
    return -step, free


def is_stationary(conditions: Conditions, u: np.ndarray) -> np.ndarray:
    gradient, _, weights = _lagrangian(conditions, u)
    return _is_small(gradient / 100, weights, np.square(u).sum(axis=1))


def _is_small(gradient: np.ndarray, weights: np.ndarray, energy: np.ndarray) -> np.ndarray:
    return (np.square(gradient) * weights).sum(axis=1) <= np.square(1e-9 * energy)


def _lagrangian(conditions: Conditions, u: np.ndarray) -> tuple[np.ndarray, ...]:
    """Its gradient and diagonal Hessian for half the energy, and the weights of free controls."""
    room = conditions.room(u)
    weights = np.square(np.minimum(room, np.linalg.norm(u, axis=1, keepdims=True) + _EPS * room))
    _, multipliers, weights = _step(conditions, u, u, weights, aim=False)
    first, second = (
        _times(each.mT, multipliers) for each in (conditions.jacobian(u), conditions.curvatures(u))
    )
    return u + first, 1 + second, weights


def _corrected(
    conditions: Conditions, u: np.ndarray, weights: np.ndarray, damping: np.ndarray | float = 0
) -> np.ndarray:
    return conditions.moved(u, _step(conditions, u, 0 * u, weights, damping)[0])


def _step(
    conditions: Conditions,
    u: np.ndarray,
    gradient: np.ndarray,
    weights: np.ndarray,
    damping: np.ndarray | float = 0,
    *,
    aim: bool = True,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The d with Jd = -residuals that makes gradient·d + Σd²/2w stationary, and its multipliers.

    The weights come back too, with zeros for the controls that press against a bound.
    """
    J, residuals = conditions.jacobian(u), conditions.residuals(u) * aim
    low, high = conditions.box(u)
    at_low, at_high = u <= low, u >= high
    ridge = np.multiply.outer(damping + 4 * _EPS, np.eye(J.shape[1]))
    units = np.sqrt(_times(np.square(J), abs(weights))) + np.finfo(float).tiny
    J, residuals = J / units[..., None], residuals / units

    def solve(held: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        free = np.where(held, 0, weights)
        weighted = J * free[:, None]
        multipliers = _solve(weighted @ J.mT + ridge, residuals - _times(weighted, gradient))
        return -gradient - _times(J.mT, multipliers), multipliers, free

    force, multipliers, free = solve(at_low | at_high)
    for _ in range(2 if (at_low | at_high).any() else 0):
        force, multipliers, free = solve((at_low & (force <= 0)) | (at_high & (force >= 0)))
    return free * force, multipliers / units, free


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """NaN for a singular matrix, where NumPy would fail the whole batch."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    regular = np.isfinite(np.linalg.slogdet(matrices).logabsdet)
    solutions = np.full_like(vectors, np.nan)
    solutions[regular] = np.linalg.solve(matrices[regular], vectors[regular, :, None])[..., 0]
    return solutions


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
