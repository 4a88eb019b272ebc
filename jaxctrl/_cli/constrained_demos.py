"""`jaxctrl demo cartpole` and `jaxctrl demo parking`: nonlinear systems within limits."""

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctrl._files.samples import sample
from jaxctrl._plans.plan import Plan
from jaxctrl._plots.motions import draw
from jaxctrl._steering import steer
from jaxctrl._systems.constraints import inputs, states
from jaxctrl._systems.nonlinear import NonlinearSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In kilograms, metres and seconds. The cart has a mass of 1.
_BOB, _POLE, _GRAVITY = 0.3, 0.5, 9.81
_FORCE, _RAIL = 10, (-0.05, 1.05)
_SPEED, _TURN, _ROOM = 2.5, 4, 0.2


def _cartpole(t: Array, x: Array, u: Array) -> list[Array]:
    sine, cosine, spin = jnp.sin(x[1]), jnp.cos(x[1]), x[3]
    cart = (u[0] + _BOB * sine * (_POLE * spin**2 + _GRAVITY * cosine)) / (1 + _BOB * sine**2)
    return [x[2], spin, cart, -(cart * cosine + _GRAVITY * sine) / _POLE]


def _unicycle(t: Array, x: Array, u: Array) -> list[Array]:
    return [u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]


def cartpole() -> Plan:
    print("Swing a pole up by pushing its cart, which moves 1 m in 2 s.")
    print("x1 and x2 are the cart's position and the pole's angle, and x3 and x4 their rates.")
    print(
        f"Within |u| <= {_FORCE} and {_RAIL[0]} <= x1 <= {_RAIL[1]}, from 8 starts:\n", flush=True
    )
    rail = states(*([end, None, None, None] for end in _RAIL))
    system, limits = NonlinearSystem(_cartpole, 4, 1), [inputs(-_FORCE, _FORCE), rail]
    return steer(system, [0, 0, 0, 0], [1, math.pi, 0, 0], 2, constraints=limits, starts=8)


def draw_cartpole(plan: Plan) -> "Figure":
    figure, axes = _with_scene(plan, _RAIL, "Seen from the side, every 0.1 s")
    position, angle = np.asarray(plan.x(np.linspace(0, 2, 401)))[:, :2].T
    x, y = position + _POLE * np.sin(angle), -_POLE * np.cos(angle)
    axes.plot(x, y, color="0.6", linewidth=1)
    for k, colour in zip(range(0, 401, 20), _colours(21), strict=True):
        axes.plot([position[k], x[k]], [0, y[k]], "o-", color=colour, markevery=[1])
        axes.plot(position[k], 0, "s", color=colour)
    axes.set(xlabel="position (m)", ylabel="height (m)")
    return figure


def parking() -> Plan:
    print("Park a two-wheeled robot 1 m to its left in 1 s, though it cannot move sideways.")
    print("x1 and x2 are its position and x3 its heading; u1 is its speed and u2 its rate of turn.")
    print(f"Within |u1| <= {_SPEED}, |u2| <= {_TURN} and |x1| <= {_ROOM}:\n", flush=True)
    room = states([-_ROOM, None, None], [_ROOM, None, None])
    limits = [inputs([-_SPEED, -_TURN], [_SPEED, _TURN]), room]
    return steer(NonlinearSystem(_unicycle, 3, 2), [0, 0, 0], [0, 1, 0], 1, constraints=limits)


def draw_parking(plan: Plan) -> "Figure":
    figure, axes = _with_scene(plan, (-_ROOM, _ROOM), "Seen from above, every 0.1 s")
    x, y, heading = np.asarray(plan.x(np.linspace(0, 1, 401))).T
    axes.plot(x, y, color="0.6", linewidth=1)
    arrows = (part[::40] for part in (x, y, np.cos(heading), np.sin(heading)))
    axes.quiver(*arrows, color=_colours(11), pivot="middle", scale=11, width=0.012, zorder=3)
    axes.set(xlabel="x1 (m)", ylabel="x2 (m)")
    return figure


def _with_scene(plan: Plan, walls: tuple[float, float], title: str) -> tuple["Figure", "Axes"]:
    """The usual plot, and beside it axes with the limits of the first state."""
    from matplotlib.figure import Figure

    figure: Any = Figure(figsize=(13, 6), layout="constrained")
    signals, scene = figure.subfigures(1, 2, width_ratios=[8, 5])
    draw(plan, sample(plan), lambda **_: signals)
    axes = scene.subplots()
    scene.suptitle(f"{title}, from dark to light")
    for wall in walls:
        axes.axvline(wall, color="C0", linestyle="--", linewidth=1)
    axes.set_aspect("equal", adjustable="datalim")
    return figure, axes


def _colours(count: int) -> np.ndarray:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.9, count))
