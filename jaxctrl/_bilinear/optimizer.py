"""The steps of an Optax optimiser among controls that land, from many starts at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxctrl._bilinear.newton import Conditions, held_step, slope
from jaxctrl._optimal_control.steps import propose

_STEPS = 32


def follower(optimizer: Any, rows: int) -> Callable[[Conditions, np.ndarray], np.ndarray]:
    """A function that lowers the energy of up to so many rows of controls with this optimiser.

    Each row is a run of its own, in units that give its first guess the length 1. A step is taken
    only if it lands for no more energy, and after one that does not, the next are shortened.
    """
    update = jax.jit(jax.vmap(functools.partial(propose, optimizer)))

    def padded(values: np.ndarray) -> np.ndarray:
        # One shape for every round, so that the optimiser is compiled once.
        return np.resize(values, (rows, values.shape[1]))

    def follow(conditions: Conditions, u: np.ndarray) -> np.ndarray:
        if not len(u):
            return u
        units = np.linalg.norm(u, axis=1, keepdims=True) + np.finfo(float).tiny
        memory = jax.vmap(optimizer.init)(jax.device_put(padded(u / units)))
        trust = np.ones_like(units)
        for _ in range(_STEPS):
            gradient, weights = slope(conditions, u)
            steps, memory = update(memory, padded(u / units), padded(gradient / units))
            steps = np.asarray(steps, float)[: len(u)] * units * trust
            new, better = held_step(conditions, u, steps, weights)
            u = np.where(better[:, None], new, u)
            trust = np.where(better[:, None], np.minimum(2 * trust, 1), trust / 4)
        return u

    return follow
