"""Three families of optimal-control problems, and SciPy's judgement of an input.

Each goes from rest at the origin to rest at a target, with the least ∫‖u‖²dt. A rate takes the
module that supplies its sine and cosine, so that JAX, CasADi and SciPy share one model.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

GRAVITY = 9.81


class Input(NamedTuple):
    """A function of t that is smooth between the edges, which run from 0 to T."""

    at: Callable[[float], Any]
    edges: np.ndarray


class Solutions(NamedTuple):
    costs: np.ndarray
    input_of: Callable[[int], Input]


class Family(NamedTuple):
    """Targets lie in a box. `limit` bounds the size of each state, if there is one."""

    rate: Callable[[Any, Any, Any], list[Any]]
    inputs: int
    T: float
    corners: tuple[Sequence[float], Sequence[float]]
    limit: Sequence[float] | None = None

    @property
    def states(self) -> int:
        return len(self.corners[0])

    def targets(self, count: int) -> np.ndarray:
        """The two corners of the box, and then seeded points inside it."""
        inside = np.random.default_rng(0).uniform(*self.corners, (count - 2, self.states))
        return np.vstack([self.corners, inside])

    def miss(self, u: Input, target: np.ndarray) -> float:
        """The relative distance from the target."""
        x = np.zeros(self.states)
        for left, right in itertools.pairwise(u.edges):
            inner = left + 1e-13, right - 1e-13

            def rate(t: float, x: np.ndarray, inner: tuple[float, float] = inner) -> list[float]:
                return self.rate(x, np.asarray(u.at(np.clip(t, *inner))), math)

            x = solve_ivp(rate, (left, right), x, "DOP853", rtol=1e-10, atol=1e-11).y[:, -1]
        return float(np.linalg.norm(x - target) / np.linalg.norm(target))


def cart_pole(x: Any, u: Any, xp: Any) -> list[Any]:
    s, c, spin = xp.sin(x[1]), xp.cos(x[1]), x[3] ** 2
    mass, push = 1 + 0.3 * s**2, 0.15 * s * spin + u[0]
    cart, pole = push + 0.3 * GRAVITY * c * s, -2 * (c * push + 1.3 * GRAVITY * s)
    return [x[2], x[3], cart / mass, pole / mass]


def planar_quadrotor(x: Any, u: Any, xp: Any) -> list[Any]:
    thrust = GRAVITY + u[0] + u[1]
    sideways, upwards = -thrust * xp.sin(x[2]), thrust * xp.cos(x[2]) - GRAVITY
    return [x[3], x[4], x[5], sideways, upwards, 12.5 * (u[0] - u[1])]


def pendulum(x: Any, u: Any, xp: Any) -> list[Any]:
    return [x[1], u[0] - xp.sin(x[0])]


FAMILIES = {
    "cart-pole": Family(cart_pole, 1, 2.0, ([0.8, np.pi, 0, 0], [1.2, np.pi, 0, 0])),
    "planar quadrotor": Family(planar_quadrotor, 2, 2.0, ([1, 0, 0, 0, 0, 0], [3, 2, 0, 0, 0, 0])),
    "speed-limited pendulum": Family(pendulum, 1, 3.0, ([2.9, 0], [3.3, 0]), [np.inf, 1.3]),
}
