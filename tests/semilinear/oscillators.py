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
    # The heights of a narrow feature in t and of one in x, its place and width, and whether it is a
    # boxcar rather than a Gaussian.
    pulse: float = 0
    bump: float = 0
    at: float = 0.3815
    width: float = 0.002
    box: float = 0
    # f is NaN outside these positions.
    floor: float = -1e9
    wall: float = 1e9

    def __call__(self, t, x, xp=jnp):
        smooth = -self.gravity * xp.sin(x) - self.cubic * x**3 - self.spring * x
        sharp = self.friction * xp.tanh(200 * x - 100)
        narrow = self.pulse * self.feature(t, xp) + self.bump * self.feature(x, xp)
        return smooth - sharp + narrow + 0 * xp.sqrt((self.wall - x) * (x - self.floor))

    def feature(self, s, xp=jnp):
        s = (s - self.at) / self.width
        return xp.where(self.box > 0, abs(s) < 0.5, xp.exp(-(s**2)))

    def stops(self):
        """Values of t or x that keep an integrator from stepping over the feature."""
        return self.at + self.width * (np.array([-0.5, 0.5]) if self.box else np.arange(-6, 7, 3))


def oscillator(K=0.0, B=1.0, **coefficients):
    force = Force(*map(jnp.float64, Force(**coefficients)))
    return jc.SemilinearSystem(jc.SecondOrderSystem(K, B), force)


def replay(plan, rate, stops=()):
    """The miss of z' = rate(t, z, u) according to SciPy, and the energy that it spends."""
    x0, x1 = np.ravel(plan.x0), np.ravel(plan.x1)

    def both(t, z):
        u = np.asarray(plan.u(t))
        return np.append(rate(t, z[:-1], u), abs(u) @ abs(u))

    # An explicit method misjudges its error across a corner.
    times = [0, *plan._path.junction_times(), *stops, plan.T]
    end, edges = np.append(x0, 0), np.unique(np.clip(times, 0, float(plan.T)))
    for span in itertools.pairwise(edges):
        end = solve_ivp(both, span, end, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return np.linalg.norm(end[: len(x1)] - x1), end[-1]


def replay_oscillator(plan):
    force = Force(*(float(getattr(plan.system.f, name)) for name in Force._fields))
    K = float(plan.system.linear.K[0, 0])
    stops = force.stops() if force.pulse else ()
    if force.bump:  # The motion must rise all the way.
        times = np.linspace(0, float(plan.T), 2001)
        stops = np.interp(force.stops(), plan.x(times)[:, 0], times)
    return replay(plan, lambda t, z, u: [z[1], u[0] - K * z[0] + force(t, z[0], np)], stops)
