"""First-order linear systems, in continuous or discrete time."""

from typing import Any

import numpy as np
from jaxtyping import Array, Inexact

from jaxctrl._systems.checks import read_input_matrix, read_output_matrix, read_square, unify
from jaxctrl._systems.time_invariant import TimeInvariantSystem


class LinearSystem(TimeInvariantSystem):
    """The system x' = Ax + Bu, or x⁺ = Ax + Bu in discrete time, with the output y = Cx.

    An immutable pytree: `jit`, `vmap` and `grad` pass through its matrices.

    Args:
        A: The n×n state matrix. Matrices may be lists or NumPy, JAX or SciPy sparse arrays, real
            or complex. Integers and booleans become floating point.
        B: The n×m input matrix. A vector is one column. Without it the system has no inputs,
            and `B` has no columns.
        C: The p×n output matrix, which `steer(..., output=True)` aims at. A vector is one row.
        discrete: Whether time moves in whole steps.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.LinearSystem([[0, 1], [0, 0]], [0, 1]))
        LinearSystem: 2 state(s), 1 input(s), continuous time, float64
    """

    A: Inexact[Array, "n n"]

    def __init__(self, A: Any, B: Any = None, C: Any = None, *, discrete: bool = False) -> None:
        if not isinstance(discrete, bool | np.bool_):
            raise ValueError(f"discrete must be True or False, but is {discrete!r}.")
        A = read_square(A, "A")
        size = len(A.values)
        self.A, self.B, self.C = unify(A, read_input_matrix(B, size), read_output_matrix(C, size))
        self.discrete = bool(discrete)

    @property
    def order(self) -> int:
        """Always 1."""
        return 1

    def first_order(self) -> "LinearSystem":
        """The system itself."""
        return self
