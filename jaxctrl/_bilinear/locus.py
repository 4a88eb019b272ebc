"""The polynomial whose roots give one group of controls in Tie's Algorithm 1.

With ω(s) = ∏(s - λᵢ), it is p(s) = (s - κ)ω(s)² + H(s), where H is the Hermite interpolant of
Φ^(1/q). Its roots come in near-double pairs, which its coefficients could not hold, so it is kept
in partial fractions:

    p(s)/ω(s)² = F(s) - κ,    F(s) = s + Σ aᵢ/(s - λᵢ)² + bᵢ/(s - λᵢ),    aᵢ > 0.

F rises to +∞ at each λᵢ and at +∞, with a valley between each two. So all 2m + 1 roots are real
exactly if κ is above the floor of every valley. The paper's K is κ plus a constant, and its shift
of a singular A changes only that constant.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from jaxctrl._bilinear.modal import Transition

# An eigenvalue this far below the largest makes A as good as singular for the paper's formulas.
_SINGULAR = 1e-3
# A valley is searched on a logarithmic scale, in grids that each cover two cells of the last.
_GRID, _ZOOMS, _REACH = np.linspace(-1, 1, 129), 4, 128.0
_BISECTIONS = 256


class RootLocus(NamedTuple):
    """The choices of Algorithm 1, and the loop 1 + KG(s) = 0 whose roots are its controls.

    Attributes:
        q: How many times the group of controls is applied, after the change of orthant.
        K: The gain.
        least_K: The gain above which all roots are real.
        shift: The number b for which the formulas are applied to A - bI. It is 0 unless A is
            singular or nearly so.
        mu: The paper's μ₁, …, μ₂ₘ, for m distinct eigenvalues.
        zeros: The zeros of G, each of them double: minus the eigenvalues of A.
        poles: The poles of G.
        controls: The 2m + 1 roots, ascending. They, the zeros and the poles are values of u for A
            itself, with any shift undone.
    """

    q: int
    K: float
    least_K: float
    shift: float
    mu: np.ndarray
    zeros: np.ndarray
    poles: np.ndarray
    controls: np.ndarray


class Group(NamedTuple):
    """F for one q, and the lowest point of the valley above each eigenvalue."""

    q: int
    eigenvalues: np.ndarray
    a: np.ndarray
    b: np.ndarray
    valleys: np.ndarray

    @classmethod
    def of(cls, transition: Transition, q: int) -> "Group":
        """For a transition within one orthant."""
        gaps = transition.eigenvalues[:, None] - transition.eigenvalues
        identity = np.eye(len(gaps))
        a = np.exp(transition.logs / q - 2 * np.log(abs(gaps) + identity).sum(axis=1))
        b = a * (transition.slopes / q - 2 * (1 / (gaps + identity) - identity).sum(axis=1))
        group = cls(q, transition.eigenvalues, a, b, np.zeros(0))
        return group._replace(valleys=group._find_valleys())

    def height(self, s: np.ndarray) -> np.ndarray:
        """F(s), which is +∞ at an eigenvalue."""
        offsets = s[..., None] - self.eigenvalues
        heights = s + ((self.a / offsets + self.b) / offsets).sum(axis=-1)
        return np.where(np.isnan(heights), np.inf, heights)

    def least_level(self) -> float:
        """The κ above which all roots are real."""
        return float(self.height(self.valleys).max())

    def energy(self, level: float) -> float:
        """The sum of the squares of the roots, by Newton's identities."""
        return float(np.square(level) + 2 * (self.eigenvalues @ self.eigenvalues - self.b.sum()))

    def controls(self, level: float) -> np.ndarray:
        """Minus the roots, ascending, for a κ at which they are real."""
        turns = np.column_stack([self.eigenvalues, self.valleys]).ravel()
        edges = np.r_[
            min(turns[0], level) - self._reach, turns, max(turns[-1], level) + self._reach
        ]
        low, high, rising = edges[:-1], edges[1:], np.arange(len(edges) - 1) % 2 == 0
        for _ in range(_BISECTIONS):
            middle = low / 2 + high / 2
            if ((middle == low) | (middle == high)).all():
                break
            beyond = (self.height(middle) > level) == rising
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        return -np.where(rising, low, high)[::-1]

    def any_controls(self, level: float) -> np.ndarray:
        """Minus the roots, real or not, from a matrix whose Schur complement is F(s) - κ."""
        m, scales = len(self.a), self.a ** (1 / 3)
        matrix = np.diag(np.append(np.repeat(self.eigenvalues, 2), level))
        first = 2 * np.arange(m)
        matrix[first, first + 1] = matrix[first + 1, -1] = scales
        matrix[-1, first] = -scales
        matrix[-1, first + 1] = -np.divide(self.b, scales, out=np.zeros(m), where=scales > 0)
        return -np.linalg.eigvals(matrix).astype(complex)

    @property
    def shift(self) -> float:
        sizes = abs(self.eigenvalues)
        if sizes.min() > _SINGULAR * sizes.max():
            return 0.0
        return float(self.eigenvalues[0] - (np.ptp(self.eigenvalues) or 1) / len(sizes))

    @property
    def level_without_gain(self) -> float:
        """The κ of K = 0. The paper fixes it by p = 1 at the shift."""
        shift = np.array(self.shift)
        return float(self.height(shift) - 1 / np.prod(shift - self.eigenvalues) ** 2)

    def described(self, level: float) -> RootLocus:
        """The same in the paper's terms."""
        origin, shifted = self.level_without_gain, self.eigenvalues - self.shift
        # 1 + μ₁s²ᵐ + … + μ₂ₘs = p(s) - (s - K)ω(s)², in the shifted variable.
        series = (self.shift - origin) * Polynomial.fromroots(shifted) ** 2
        for index, (eigenvalue, a, b) in enumerate(zip(shifted, self.a, self.b, strict=True)):
            others = np.polynomial.polynomial.polyfromroots(np.delete(shifted, index))
            series += Polynomial([a - b * eigenvalue, b]) * Polynomial(others) ** 2
        mu = np.pad(series.coef, (0, 2 * len(shifted) + 1 - len(series.coef)))[:0:-1]
        poles, zeros = np.sort(self.any_controls(origin)), 0 - self.eigenvalues[::-1]
        K, least = level - origin, self.least_level() - origin
        return RootLocus(self.q, K, least, self.shift, mu, zeros, poles, self.controls(level))

    @property
    def _reach(self) -> float:
        """A distance from all eigenvalues beyond which the fractions are below half of it."""
        return 2 * (self.a.sum() ** (1 / 3) + abs(self.b).sum() ** (1 / 2))

    def _find_valleys(self) -> np.ndarray:
        low = self.eigenvalues[:, None]
        high = np.append(self.eigenvalues[1:], self.eigenvalues[-1] + 2 * self._reach)[:, None]
        centres, reach, best = np.zeros_like(low), _REACH, low
        for _ in range(_ZOOMS):
            t = centres + reach * _GRID
            inset = (high - low) / (1 + np.exp(abs(t)))
            points = np.where(t < 0, low + inset, high - inset)
            lowest = self.height(points).argmin(axis=1, keepdims=True)
            centres, best = (np.take_along_axis(each, lowest, axis=1) for each in (t, points))
            reach *= _GRID[1] - _GRID[0]
        return best[:, 0]
