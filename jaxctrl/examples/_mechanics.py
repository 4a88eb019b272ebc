"""Two classics of mechanics."""

import math

import jax.numpy as jnp

from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.second_order import SecondOrderSystem
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl.examples._problem import Problem


def pendulum() -> Problem:
    """Swing the pendulum x'' = u - sin x from rest at the bottom to rest at the top, in time 3.

    Returns:
        The system, and `x0` and `x1`, each an angle and its rate; and T = 3.

    Example:
        >>> import jaxctrl as jc
        >>> print(f"{jc.steer(*jc.examples.pendulum()).energy:.4f}")
        5.4003
    """
    system = SemilinearSystem(SecondOrderSystem(K=0, B=1), lambda t, x: -jnp.sin(x))
    return Problem(system, x0=[0, 0], x1=[math.pi, 0], T=3.0)


def satellite() -> Problem:
    """Move a satellite 0.1 radians ahead in its circular orbit, in one revolution.

    The model is Example 2.1.5 of Remsing's Linear Control (2006), with a unit radius and angular
    velocity. The states are the offsets in radius, its rate, angle and its rate. The inputs are
    the radial and the tangential thrust.

    Returns:
        The system, `x0`, `x1` and T = 2π.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.steer(*jc.examples.satellite()).ok)
        True
    """
    A = [[0, 1, 0, 0], [3, 0, 0, 2], [0, 0, 0, 1], [0, -2, 0, 0]]
    B = [[0, 0], [1, 0], [0, 0], [0, 1]]
    return Problem(LinearSystem(A, B), x0=[0, 0, 0, 0], x1=[0, 0, 0.1, 0], T=2 * math.pi)
