"""The examples of Sharma and George (2007)."""

from jaxctrl._systems.second_order import SecondOrderSystem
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
