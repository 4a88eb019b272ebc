"""Classic problems of optimal control, and a replay of their plans by SciPy.

Each model takes the array library as `xp`, so that SciPy integrates it without JAX.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxctrl as jc

G = 9.81


def mass(t, x, u, xp=jnp):
    return [x[1], u[0]]


def pendulum(t, x, u, xp=jnp):
    return [x[1], u[0] - xp.sin(x[0])]


def cart_pole(t, x, u, xp=jnp):
    s, c = xp.sin(x[1]), xp.cos(x[1])
    push, d = 0.15 * s * x[3] ** 2 + u[0], 1 + 0.3 * s * s
    return [x[2], x[3], (push + 0.3 * G * c * s) / d, -(push * c + 1.3 * G * s) / (0.5 * d)]


def quadrotor(t, x, u, xp=jnp):
    (sr, sp, sy), (cr, cp, cy), w = xp.sin(x[3:6]), xp.cos(x[3:6]), x[9:]
    inertia, turn = np.array([0.02, 0.02, 0.04]), w[1] * sr + w[2] * cr
    up = xp.array([cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr])
    arms = np.array([[0, 0.25, 0, -0.25], [-0.25, 0, 0.25, 0], [0.05, -0.05, 0.05, -0.05]])
    angles = xp.array([w[0] + turn * sp / cp, w[1] * cr - w[2] * sr, turn / cp])
    spin = (arms @ u - xp.cross(w, inertia * w)) / inertia
    return xp.concatenate([x[6:9], angles, (G + u.sum()) * up - np.array([0, 0, G]), spin])


def unicycle(t, x, u, xp=jnp):
    return [u[0] * xp.cos(x[2]), u[0] * xp.sin(x[2]), u[1]]


def van_der_pol(t, x, u, xp=jnp):
    return [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]


def low_thrust(t, x, u, xp=jnp):
    (r, w, v), a = x, 0.1405 / (1 - 0.0749 * t)
    return [w, v * v / r - 1 / r**2 + a * xp.sin(u[0]), -w * v / r + a * xp.cos(u[0])]


def cubic(t, x, u, xp=jnp):
    return u - x**3


def rigid_body(t, x, u, xp=jnp):
    q, w, inertia = x[:4], x[4:], np.array([1.0, 2, 3])
    turning = xp.append(-q[1:] @ w, q[0] * w + xp.cross(q[1:], w)) / 2
    return xp.append(turning, (u - xp.cross(w, inertia * w)) / inertia)


def point(t, x, u, xp=jnp):
    return u


def rocket(t, x, u, xp=jnp):
    h, v, m = x
    return [v, (u[0] - 310 * v * v * xp.exp(-500 * (h - 1))) / m - 1 / h**2, -2 * u[0]]


def system(model, states, inputs):
    return jc.NonlinearSystem(model, states, inputs)


def replayed(plan, model):
    """Times, and the states and the inputs at them, with the times along the first axis."""
    x, times, states = np.ravel(plan.x0).astype(float), [], []
    for span in itertools.pairwise(np.unique([0, *plan._path.junction_times(), plan.T])):
        # The input is a polynomial here, which is quicker to fit than to ask for at each step.
        nodes = np.mean(span) + np.diff(span) / 2 * np.cos(np.pi * (np.arange(8) + 0.5) / 8)
        pieces = [
            np.polynomial.Chebyshev.fit(nodes, each, 7) for each in np.asarray(plan.u(nodes)).T
        ]

        def rate(t, x, pieces=pieces):
            return model(t, x, np.array([piece(t) for piece in pieces]), np)

        run = solve_ivp(rate, span, x, "DOP853", np.linspace(*span, 33), rtol=1e-12, atol=1e-13)
        x, times, states = run.y[:, -1], [*times, *run.t], [*states, *run.y.T]
    return np.array(times), np.array(states), np.asarray(plan.u(np.array(times)))


def assert_lands(plan, model, output=lambda x: x):
    """Returns the replay."""
    t, x, u = replayed(plan, model)
    if plan.x1 is not None:
        size = max(np.linalg.norm(plan.x0), np.linalg.norm(plan.x1))
        distance = np.linalg.norm(output(x[-1]) - np.ravel(plan.x1))
        assert distance / size <= min(plan.tol, 2 * plan.miss + 1e-9)
    return t, x, u
