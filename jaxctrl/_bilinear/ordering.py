"""The order of the factors, which changes nothing but the rounding.

A step rounds in proportion to the largest mode of the state, and that error reaches the target
through the largest mode of the factors still to come. So no mode should fall far behind.
"""

import itertools

import numpy as np

from jaxctrl._bilinear.modal import Transition

# Trying every exchange of g factors costs g³.
_MOST_EXCHANGED = 40
# The weight of the state's own size, which keeps it from drifting towards overflow.
_DRIFT = 0.05


def well_ordered(transition: Transition, groups: list[np.ndarray]) -> np.ndarray:
    """The controls of one group after another, each group in an order that rounds little."""
    total = _effects(transition, np.concatenate(groups)).sum(axis=0)
    done, ordered = np.zeros_like(total), []
    for group in groups:
        effects = _effects(transition, group)
        order = _greedy(transition, effects, done, total)
        if 1 < len(group) <= _MOST_EXCHANGED:
            order = _exchanged(transition, effects, done, total, order)
        ordered.append(group[order])
        done = done + effects.sum(axis=0)
    return np.concatenate(ordered)


def _effects(transition: Transition, controls: np.ndarray) -> np.ndarray:
    """For each control and mode, log|p| and p'/p of its factor p. Both add up in a product."""
    factors = controls[:, None] + transition.eigenvalues
    factors = np.where(factors == 0, np.finfo(float).eps, factors)
    slopes = transition.is_block * transition.width / factors
    return np.stack([np.log(abs(factors)), slopes], axis=-1)


def _sizes(effects: np.ndarray) -> np.ndarray:
    """About the logarithm of the norm of each mode's block."""
    return effects[..., 0] + np.log1p(abs(effects[..., 1]))


def _exposure(transition: Transition, done: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The logarithm of what an error in the state after the factors `done` grows to."""
    state = (_sizes(done) + np.log(transition.shares[0])).max(axis=-1)
    return state + _sizes(total - done).max(axis=-1) + _DRIFT * abs(state)


def _greedy(
    transition: Transition, effects: np.ndarray, done: np.ndarray, total: np.ndarray
) -> np.ndarray:
    order, waiting = [], list(range(len(effects)))
    while waiting:
        order.append(waiting.pop(_exposure(transition, done + effects[waiting], total).argmin()))
        done = done + effects[order[-1]]
    return np.array(order)


def _exchanged(
    transition: Transition,
    effects: np.ndarray,
    done: np.ndarray,
    total: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """Exchange the best pair of factors, until none gains a twentieth."""
    pairs = np.array([(0, 0), *itertools.combinations(range(len(order)), 2)])
    exchanges = np.tile(np.arange(len(order)), (len(pairs), 1))
    np.put_along_axis(exchanges, pairs, pairs[:, ::-1], axis=1)
    for _ in order:
        orders = order[exchanges]
        exposures = _exposure(transition, done + effects[orders].cumsum(axis=1), total)
        costs = np.logaddexp.reduce(exposures, axis=1)
        if not costs.min() < costs[0] - 0.05:
            break
        order = orders[costs.argmin()]
    return order
