"""One formula for every nonlinear oscillator in the tests, so that they share compiled code."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxctrl as jc


class Force(NamedTuple):
    gravity: float = 0
    cubic: float = 0
    spring: float = 0
    friction: float = 0
    # The height of a pulse that lies between the nodes of two panels and of four, if T is 1.
    pulse: float = 0
    # f is NaN outside these positions.
    floor: float = -1e9
    wall: float = 1e9

    def __call__(self, t, x, xp=jnp):
        smooth = -self.gravity * xp.sin(x) - self.cubic * x**3 - self.spring * x
        sharp = self.friction * xp.tanh(200 * x - 100)
        pulse = self.pulse * xp.exp(-(((t - 0.3815) / 0.002) ** 2))
        return smooth - sharp + pulse + 0 * xp.sqrt((self.wall - x) * (x - self.floor))


def oscillator(K=0.0, B=1.0, **coefficients):
    force = Force(*map(jnp.float64, Force(**coefficients)))
    return jc.SemilinearSystem(jc.SecondOrderSystem(K, B), force)


def replay(plan, rate):
    """The miss of z' = rate(t, z, u) according to SciPy, and the energy that it spends."""
    x0, x1 = np.ravel(plan.x0), np.ravel(plan.x1)

    def both(t, z):
        u = np.asarray(plan.u(t))
        return np.append(rate(t, z[:-1], u), abs(u) @ abs(u))

    # An explicit method misjudges its error across a kink.
    end, edges = np.append(x0, 0), np.unique([0, *plan._path.junction_times(), plan.T])
    for span in itertools.pairwise(edges):
        end = solve_ivp(both, span, end, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return np.linalg.norm(end[: len(x1)] - x1), end[-1]


def replay_oscillator(plan):
    force = Force(*(float(getattr(plan.system.f, name)) for name in Force._fields))
    K = float(plan.system.linear.K[0, 0])
    return replay(plan, lambda t, z, u: [z[1], u[0] - K * z[0] + force(t, z[0], np)])
