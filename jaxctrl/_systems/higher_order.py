"""Linear systems of any order."""

from typing import Any

from jaxtyping import Array, Inexact

from jaxctrl._systems import checks
from jaxctrl._systems.companion import PolynomialSystem


class HigherOrderSystem(PolynomialSystem):
    """The system A_l q⁽ˡ⁾ + … + A₁q' + A₀q = Bu, with the output y = Cq.

    A state is the position q, or several rows: q, q', and so on. The descriptor system
    Ex' = Ax + Bu is `HigherOrderSystem([-A, E], B)`.

    Args:
        coefficients: The n×n matrices [A₀, …, A_l], lowest derivative first. A_l must be
            invertible.
        B: The n×m input matrix. A vector is one column, and None means no inputs.
        C: The p×n output matrix, applied to the position.

    Example:
        >>> import jaxctrl as jc
        >>> triple_integrator = jc.HigherOrderSystem([0, 0, 0, 1], 1)
        >>> print(f"{jc.minimum_energy(triple_integrator, 0, [1, 0, 0], 1):.6f}")
        720.000000
    """

    coefficients: tuple[Inexact[Array, "n n"], ...]

    def __init__(self, coefficients: Any, B: Any, *, C: Any = None) -> None:
        is_list = isinstance(coefficients, list | tuple)
        if not (is_list or getattr(coefficients, "ndim", 0) in (1, 3)) or len(coefficients) < 2:
            raise ValueError("coefficients must be a list of two or more matrices [A0, ..., Al].")
        size = len(checks.read_square(coefficients[0], "A0").values)
        matrices = [checks.read_square(A, f"A{k}", size) for k, A in enumerate(coefficients)]
        self.B, self.C, *unified = checks.unify(
            checks.read_input_matrix(B, size), checks.read_output_matrix(C, size), *matrices
        )
        self.coefficients = tuple(unified)
        self.discrete = False
        leading = matrices[-1]
        checks.require_invertible(leading, self.B.dtype, f"leading coefficient {leading.name}")

    @property
    def order(self) -> int:
        """The highest derivative, l."""
        return len(self.coefficients) - 1

    def _polynomial(self) -> tuple[list[Array], Array | None]:
        return list(self.coefficients[:-1]), self.coefficients[-1]
