"""The examples of Sharma and George (2007)."""

import jax.numpy as jnp

from jaxctrl._systems.second_order import SecondOrderSystem
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl.examples._problem import Problem


def sharma_george_linear() -> Problem:
    """Example 6.1 of Sharma and George: x'' + Kx = Bu, with three positions and one input.

    From "Controllability of matrix second order systems: a trigonometric matrix approach" (2007),
    where K is written A².

    Returns:
        The system; `x0`, with the position and the velocity as rows; `x1`, the final position,
        whose velocity is free; and T = 2.

    Example:
        >>> import jaxctrl as jc
        >>> system, x0, x1, T = jc.examples.sharma_george_linear()
        >>> print(f"{jc.steer(system, x0, x1, T).energy:.4f}")
        1673.5111
    """
    system = SecondOrderSystem(K=[[5, -4, 2], [-4, 7, -2], [4, -4, 3]], B=[0, 0, 1])
    return Problem(system, x0=[[-1, 1, 0], [1, 1, -1]], x1=[1, -1, 2], T=2.0)


def sharma_george_semilinear() -> Problem:
    """Example 6.2 of Sharma and George: x'' + Kx = Bu + f(x), where f has Lipschitz constant 1/80.

    The paper prints B = (1, 1, 0), but all its figures belong to B = (0, 1, 1), which is used here.

    Returns:
        The system; `x0`, with the position and the velocity as rows; the final position; and T = 1.

    Example:
        >>> import jaxctrl as jc
        >>> print(f"{jc.steer(*jc.examples.sharma_george_semilinear()).energy:.6f}")
        351.037515
    """
    linear = SecondOrderSystem(K=[[14, -2, 12], [10, 14, 30], [0, -12, 16]], B=[0, 1, 1])
    system = SemilinearSystem(
        linear, lambda t, x: [jnp.sin(x[0]) / 82, jnp.cos(x[1]) / 81, x[2] / 80]
    )
    return Problem(system, x0=[[-1, 1, 0], [1, 1, -1]], x1=[0, -1, 1], T=1.0)
