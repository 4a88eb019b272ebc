"""The example of Tie's paper on nearly controllable bilinear systems."""

from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl.examples._problem import Problem


def tie_bilinear() -> Problem:
    """Example 1 of Tie: x⁺ = (A + uI)x with five states, between two orthants.

    From "On computing control inputs to achieve state transition for a class of nearly
    controllable discrete-time bilinear systems". A has Jordan blocks of size two at 1 and -2, and
    the simple eigenvalue -1. The paper takes q = 10 and K = 500.

    Returns:
        The system, `x0` and `x1`. T is None, since `steer` chooses the number of steps.

    Example:
        >>> import jaxctrl as jc
        >>> plan = jc.steer(*jc.examples.tie_bilinear(), q=10, K=500)
        >>> print(plan.T, plan.root_locus.mu.round(6))
        71 [-0.126597 -0.510202 -0.25352   1.053639  0.875121 -0.633326]
    """
    A = [
        [-2, 0, 0, 0, 0],
        [0, -2, -3, 0, -1],
        [1, 0, 1, 0, 1],
        [-1, 0, -2, -1, -1],
        [3, 0, 0, 0, 1],
    ]
    x0, x1 = [1, 0, 0, 1, 0], [-120, -50, 20, -120, 150]
    return Problem(BilinearSystem(A), x0, x1, T=None)
