"""What steering asks of each mode.

The factors A + uI commute, so controls u₀, u₁, … act as the polynomial p(A) with p(s) = ∏(s + uₖ).
It takes x0 to x1 exactly if p has the right value at each eigenvalue, and the right slope at each
Jordan block of size two.
"""

from typing import NamedTuple

import numpy as np

from jaxctrl._bilinear.landing import Shot, length
from jaxctrl._bilinear.near_controllability import Obstacles, named
from jaxctrl._linalg.jordan import Structure, jordan_structure
from jaxctrl._plans.status import Status
from jaxctrl._tracing.arrays import epsilon


class Refusal(NamedTuple):
    """Why there are no controls, with the particulars for the message."""

    status: Status
    detail: str = ""


class Transition(NamedTuple):
    """Tie's transition matrix Φ, with an entry for each distinct eigenvalue, ascending."""

    eigenvalues: np.ndarray
    is_block: np.ndarray
    # The sign and log|·| of p(λ), and p'(λ)/p(λ), which is zero where there is no block.
    signs: np.ndarray
    logs: np.ndarray
    slopes: np.ndarray
    # The part of x0, and of x1, that each mode has. Zero is the exceptional set.
    shares: np.ndarray

    @property
    def width(self) -> float:
        """The scale of the spectrum."""
        return float(np.ptp(self.eigenvalues)) or 1.0

    def flips(self) -> np.ndarray:
        """For each eigenvalue, whether an odd number of the -uₖ lie between it and the next."""
        return self.signs != np.append(self.signs[1:], 1)

    def after(self, controls: np.ndarray) -> "Transition":
        """What is left to do after these controls."""
        factors = self.eigenvalues[:, None] + controls
        return self._replace(
            signs=self.signs * np.sign(factors).prod(axis=1),
            logs=self.logs - np.log(abs(factors)).sum(axis=1),
            slopes=np.where(self.is_block, self.slopes - (1 / factors).sum(axis=1), 0),
        )


def find_transition(shot: Shot) -> Transition | Refusal:
    structure = jordan_structure(shot.A.astype(shot.dtype))
    repeated, long, not_real = Obstacles.of(structure)
    for status, modes in (
        (Status.NOT_CYCLIC, repeated),
        (Status.LARGE_JORDAN_BLOCK, long),
        (Status.COMPLEX_EIGENVALUES, not_real),
    ):
        if modes:
            return Refusal(status, f"see the eigenvalue(s) {named(modes)}")

    ends = np.stack([shot.start, shot.target]) / structure.units
    sizes = np.array([length(end) or 1 for end in ends])
    ends = ends / sizes[:, None]
    parts = [_coordinates(structure, index, ends) for index in range(len(structure.modes))]
    leading, chained, noise = (np.array(part) for part in zip(*parts, strict=True))
    for end, status in enumerate((Status.EXCEPTIONAL_START, Status.EXCEPTIONAL_TARGET)):
        if (absent := np.flatnonzero(abs(leading[:, end]) <= noise)).size:
            modes = [structure.modes[index] for index in absent]
            return Refusal(status, f"x{end} lacks the mode(s) at {named(modes)}")
    return Transition(
        eigenvalues=np.array([mode.eigenvalue.real for mode in structure.modes]),
        is_block=np.array([mode.multiplicity == 2 for mode in structure.modes]),
        signs=np.sign(leading).prod(axis=1),
        logs=np.diff(np.log(abs(leading)) + np.log(sizes))[:, 0],
        slopes=np.diff(chained / leading)[:, 0],
        shares=abs(leading).T,
    )


def blame(transition: Transition, dtype: np.dtype) -> Status:
    """Why rounding made the controls miss."""
    least = transition.shares.min(axis=1)
    if least.min() > epsilon(dtype) ** 0.5:
        return Status.SENSITIVE
    return Status.EXCEPTIONAL_START if least[0] <= least[1] else Status.EXCEPTIONAL_TARGET


def _coordinates(
    structure: Structure, index: int, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The coordinates z and y with z⁺ = (λ + u)z and y⁺ = (λ + u)y + z, and the error of z."""
    mode, A = structure.modes[index], structure.balanced
    left, values, right = np.linalg.svd(A - mode.eigenvalue.real * np.eye(len(A)))
    eigenvector, others = left[:, -1], ends @ left[:, :-1] / values[:-1]
    chained = others @ (right[:-1] @ eigenvector) * (mode.multiplicity == 2)
    # A change to A turns the eigenvector by its size over the other singular values.
    turn = np.linalg.norm(A, 2) / values[:-1].min(initial=np.inf)
    return ends @ eigenvector, chained, structure.rounding / 8 * (1 + turn)
