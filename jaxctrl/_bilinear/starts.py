"""Random first guesses at the controls.

The points -λ cut the line into cells, and descent cannot move a control from one to another. The
signs of the modes fix whether each cell holds an odd or an even number of controls. So guesses
differ in where the remaining pairs go.
"""

from typing import NamedTuple

import numpy as np

from jaxctrl._bilinear.landing import Shot
from jaxctrl._bilinear.modal import Transition


class Starts(NamedTuple):
    """A seeded source of guesses, one in each row."""

    steps: int
    poles: np.ndarray
    # The ends of each cell within the bounds, and the cells with an odd number of controls.
    low: np.ndarray
    high: np.ndarray
    odd: np.ndarray
    random: np.random.Generator

    @classmethod
    def of(cls, shot: Shot, transition: Transition, steps: int) -> "Starts | None":
        """None if so many controls within the bounds cannot give the modes their signs."""
        poles, flips = -transition.eigenvalues[::-1], transition.flips()[::-1]
        low = np.maximum(np.append(-np.inf, poles), shot.low)
        high = np.minimum(np.append(poles, np.inf), shot.high)
        # The cell above all the poles flips no mode, so it takes a control that is left over.
        odd = np.flatnonzero(np.append(flips, (steps - flips.sum()) % 2))
        starts = cls(steps, poles, low, high, odd, np.random.default_rng(0))
        is_open = starts._is_open
        return starts if len(odd) <= steps and is_open[odd].all() and is_open.any() else None

    def fresh(self, count: int) -> np.ndarray:
        pairs = self._choose(count, (self.steps - len(self.odd)) // 2)
        return self._draw(np.hstack([np.tile(self.odd, (count, 1)), pairs, pairs]))

    def mutations(self, parents: np.ndarray, count: int) -> np.ndarray:
        """Parents with some controls drawn anew, and some pairs moved to another cell."""
        random = self.random
        u = np.sort(parents[random.integers(len(parents), size=count)], axis=1)
        cells, redrawn = np.searchsorted(self.poles, u), random.random(u.shape) < 1 / self.steps
        for row, destination in enumerate(self._choose(count, 1)[:, 0]):
            firsts = np.flatnonzero(cells[row, :-1] == cells[row, 1:])
            # A long sequence needs several pairs moved to make a difference.
            for first in random.permutation(firsts)[: random.integers(1, 2 + self.steps // 16)]:
                pair = row, slice(first, first + 2)
                if not redrawn[pair].any():
                    cells[pair], redrawn[pair] = destination, True
        return np.where(redrawn, self._draw(cells), u)

    @property
    def _is_open(self) -> np.ndarray:
        return (self.low < self.high) | ((self.low == self.high) & ~np.isin(self.low, self.poles))

    def _choose(self, count: int, each: int) -> np.ndarray:
        """Open cells, with odds that differ from row to row."""
        cells = np.flatnonzero(self._is_open)
        odds = self.random.dirichlet(np.ones(len(cells)), count).cumsum(axis=1)
        return cells[(self.random.random((count, each, 1)) > odds[:, None, :-1]).sum(axis=-1)]

    def _draw(self, cells: np.ndarray) -> np.ndarray:
        """A control in each of these cells. The outer two reach at least as far as 0."""
        reach = max(np.ptp(self.poles), 1) * self.random.lognormal(-0.5, 1.5, (len(cells), 1))
        low, high = self.low[cells], self.high[cells]
        is_first, is_last = cells == 0, cells == len(self.poles)
        low = np.where(is_first, np.maximum(low, np.minimum(high - reach, 0)), low)
        high = np.where(is_last, np.minimum(high, np.maximum(low + reach, 0)), high)
        return low + (high - low) * self.random.uniform(0.02, 0.98, cells.shape)
