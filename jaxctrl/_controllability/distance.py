"""The margin of a system whose numbers are known, in O(n³m) operations or fewer.

`margin.py` makes the same search under a trace, with an SVD at every point.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxctrl._controllability.local_minima import Local, descend, most_promising, with_feedback
from jaxctrl._controllability.model import Model, Pair
from jaxctrl._controllability.probes import Probes
from jaxctrl._controllability.units import lift, lifted_level, rescale

_EPS = float(np.finfo(float).eps)
# Of the starts that cannot decide the verdict, this many over n² are tried: all, up to 300 states.
_EFFORT = 600 * 300**2
_FEWEST_STARTS = 32


class Minimum(NamedTuple):
    """The margin, the λ that gives it, and how many powers of two `lift` spread the units over."""

    margin: float
    mode: complex
    spread: float = 0.0


class Distance:
    """How far a model is from an uncontrollable one."""

    def __init__(self, model: Model) -> None:
        self.model, self.landscape = model, _Landscape(model.balanced)

    @property
    def is_above_rounding(self) -> bool:
        """The search is made only if a lower bound leaves this open."""
        level = self.model.level
        return bool(self.landscape.bounds.min() > level or self.minimum.margin > level)

    @functools.cached_property
    def minimum(self) -> Minimum:
        model, (A, B, rate) = self.model, self.model.balanced
        starts = np.append(self.landscape.eigenvalues, np.linalg.eigvals(with_feedback(A, B)))
        if not np.iscomplexobj(A):
            starts = starts[np.imag(starts) >= 0]
        first = self.landscape.search(starts, model.level)
        found = Minimum(float(first.sigma), complex(first.point * rate))
        if first.sigma > model.level:
            return found
        exponents, credible = lift(A, B, model.first_order[1], model.dtype)
        if not credible:
            return found
        lifted, level = Pair(*rescale(A, B, exponents)), lifted_level(model.dtype, model.level)
        starts = np.append(first.point, starts) / lifted.rate
        second = _Landscape(lifted).search(starts, level)
        if second.sigma <= level:
            return found
        mode = complex(second.point * lifted.rate * rate)
        return Minimum(float(second.sigma), mode, float(np.ptp(exponents)))


class _Landscape:
    """σ(λ) = σ_min[A - λI, B] over the complex plane."""

    def __init__(self, pair: Pair) -> None:
        self.A, self.B = pair.A, pair.B
        self.eigenvalues, self.vectors = np.linalg.eig(self.A)
        strengths = np.linalg.svd(self.B, compute_uv=False)
        # With an input for every state, σ is nowhere below σ_min(B).
        self.floor = strengths[-1] if len(strengths) == len(self.A) else 0.0

    @functools.cached_property
    def bounds(self) -> Float[np.ndarray, " N"]:
        """For each eigenvalue, a number that σ exceeds wherever that eigenvalue is the nearest.

        In the basis X of eigenvectors, let β be the norm of the eigenvalue's row of X⁻¹B, and g
        half the distance to the next eigenvalue. Then σ ≥ gβ / √(g² + β² + ‖X⁻¹B‖²) there. The
        change of basis costs a factor cond(X), and the residual of X is a change in A.
        """
        X, values = self.vectors, self.eigenvalues
        largest, smallest = np.linalg.svd(X, compute_uv=False)[[0, -1]]
        if smallest < 1e-10 * largest:
            return np.full(len(X), self.floor)
        rows = np.linalg.norm(np.linalg.solve(X, self.B), axis=1)
        distances = abs(values[:, None] - values) + np.diag(np.full(len(X), np.inf))
        gaps = distances.min(1, initial=2) / 2
        modal = gaps * rows / np.maximum(np.sqrt(gaps**2 + rows**2 + rows @ rows), _EPS)
        residual = np.linalg.norm(self.A @ X - X * values) + _EPS * largest
        return np.maximum(modal * smallest / largest - residual / smallest, self.floor)

    def search(self, starts: Complex[np.ndarray, " starts"], level: float) -> Local:
        """The lowest point found from the starts, or the first one found at or below `level`."""
        probes = Probes(self.A, self.B)
        enough = max(level, self.floor * (1 + 64 * _EPS))
        if self.floor and (first := probes.accurate(starts[0])).sigma <= enough:
            return first
        tried = []
        for start in self._worth_trying(starts, level):
            tried.append(probes.rough(start))
            if tried[-1].sigma <= enough:
                return descend(probes.accurate, probes.accurate(start))
        chosen = most_promising(Local(*map(np.array, zip(*tried, strict=True))))
        bottoms = (descend(probes.accurate, probes.accurate(tried[k].point)) for k in chosen)
        return min(bottoms, key=lambda bottom: bottom.sigma)

    def _worth_trying(self, starts: np.ndarray, level: float) -> np.ndarray:
        bounds = self.bounds[abs(starts[:, None] - self.eigenvalues).argmin(1)]
        count = max(_EFFORT // len(self.A) ** 2, _FEWEST_STARTS, np.sum(bounds <= level))
        return starts[np.argsort(bounds, kind="stable")[:count]]
