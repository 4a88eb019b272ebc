"""The controls of least energy for a given number of steps, by a seeded search.

The points -λ cut the line into cells, and descent cannot move a control from one to another. The
signs of the modes fix whether each cell holds an odd or an even number. So starts are drawn over
those numbers, and then the best results have pairs of controls moved to other cells.
"""

from typing import NamedTuple

import numpy as np

from jaxctrl._steering.bilinear.descent import Conditions, descend, is_stationary, restore
from jaxctrl._steering.bilinear.landing import Landing, Shot, land
from jaxctrl._steering.bilinear.modal import Transition
from jaxctrl._steering.bilinear.ordering import well_ordered

_STARTS, _FEWEST_STARTS = 256, 16
# The entries of all starts' Jacobians together, above which there are fewer starts.
_MOST_ENTRIES = 2**16
_ROUNDS, _IDLE_ROUNDS, _PARENTS, _FINALISTS = 12, 3, 8, 16
_ROUGH_STEPS, _FINE_STEPS = 24, 200


class Found(NamedTuple):
    landing: Landing
    stationary: bool
    rounds: int


class _Cells(NamedTuple):
    """The intervals of u between the -λ and within the bounds, ascending."""

    poles: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def draw(self, random: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        """A control in each of these cells."""
        width = max(np.ptp(self.poles), 1)
        reach = width * np.exp(random.normal(-0.5, 1.5, (len(cells), 1)))
        low, high = self.low[cells], self.high[cells]
        low = np.where(cells == 0, np.maximum(low, np.minimum(high - reach, 0)), low)
        high = np.where(
            cells == len(self.poles), np.minimum(high, np.maximum(low + reach, 0)), high
        )
        return low + (high - low) * random.uniform(0.02, 0.98, cells.shape)

    def choose(self, random: np.random.Generator, starts: int, count: int) -> np.ndarray:
        """Cells that the bounds leave open, with odds that differ from start to start."""
        is_open = (self.low < self.high) | (
            (self.low == self.high) & ~np.isin(self.low, self.poles)
        )
        odds = random.dirichlet(np.ones(is_open.sum()), starts).cumsum(axis=1)
        chosen = (random.random((starts, count, 1)) > odds[:, None, :-1]).sum(axis=-1)
        return np.flatnonzero(is_open)[chosen]


def least_energy(
    shot: Shot,
    transition: Transition,
    steps: int,
    given: np.ndarray | None = None,
    most_rounds: int = _ROUNDS,
) -> Found | None:
    """The cheapest controls found that land, or else the closest, or None if there are none."""
    n = len(shot.A)
    # With fewer controls than states, the conditions agree only as well as the data is known.
    conditions = Conditions(transition, shot.low, shot.high, 1e-11 if steps >= n else shot.tol / 10)
    poles = -transition.eigenvalues[::-1]
    cells = _Cells(
        poles,
        np.maximum(np.r_[-np.inf, poles], shot.low),
        np.minimum(np.r_[poles, np.inf], shot.high),
    )
    # The cell above all the poles flips no mode, so it takes a control that is left over.
    odd = np.flatnonzero(
        np.append(transition.flips()[::-1], (steps - transition.flips().sum()) % 2)
    )
    is_pole = (shot.low == shot.high) and shot.low in poles
    if len(odd) > steps or (cells.low[odd] > cells.high[odd]).any() or is_pole:
        return None

    random = np.random.default_rng(0)
    starts = int(np.clip(_MOST_ENTRIES // (steps * n), _FEWEST_STARTS, _STARTS))
    best, idle, rounds = np.zeros((0, steps)), 0, 0
    while rounds < most_rounds and idle < _IDLE_ROUNDS:
        fresh = starts // 4 if len(best) else starts
        pairs = np.repeat(cells.choose(random, fresh, (steps - len(odd)) // 2), 2, axis=1)
        u = cells.draw(random, np.hstack([np.tile(odd, (fresh, 1)), pairs]))
        if len(best):
            u = np.vstack([u, _mutations(random, cells, best[:_PARENTS], starts - fresh)])
        if given is not None and not rounds:
            u = np.vstack([u, given.clip(shot.low, shot.high)])
        u = np.vstack([best[:_FINALISTS], restore(conditions, u)])
        record, best = (
            _energies(best).min(initial=np.inf),
            _ranked(descend(conditions, u, _ROUGH_STEPS)),
        )
        idle = 0 if _energies(best).min(initial=np.inf) < record * (1 - 1e-4) else idle + 1
        rounds += 1

    trials = []
    for u in _ranked(descend(conditions, best[:_FINALISTS], _FINE_STEPS)):
        landing = _closest_order(shot, transition, np.sort(u))
        trials.append(Found(landing, bool(is_stationary(conditions, u[None])[0]), rounds))
        if landing.miss <= shot.tol:
            break
    return min(trials, key=lambda found: found.landing.miss, default=None)


def _closest_order(shot: Shot, transition: Transition, u: np.ndarray) -> Landing:
    """Order ascending controls as one group, or dealt out into groups that each do a like share."""
    counts = {1, -(-len(u) // (2 * len(shot.A) + 1)), -(-len(u) // 32)}
    dealt = ([u[first::count] for first in range(count)] for count in sorted(counts))
    landings = (land(shot, well_ordered(transition, groups)) for groups in dealt)
    return min(landings, key=lambda landing: landing.miss)


def _mutations(
    random: np.random.Generator, cells: _Cells, parents: np.ndarray, count: int
) -> np.ndarray:
    """Parents with some pairs of neighbours in a cell drawn anew, in that cell or another."""
    u = np.sort(parents[random.integers(len(parents), size=count)], axis=1)
    homes, steps = np.searchsorted(cells.poles, u), u.shape[1]
    redrawn = random.random(u.shape) < 1 / steps
    destinations = cells.choose(random, count, 1)[:, 0]
    for row, destination in enumerate(destinations):
        firsts = np.flatnonzero(homes[row, :-1] == homes[row, 1:])
        # A long sequence needs several pairs moved to make a difference.
        for first in random.permutation(firsts)[: random.integers(1, 2 + steps // 16)]:
            if not redrawn[row, first : first + 2].any():
                homes[row, first : first + 2], redrawn[row, first : first + 2] = destination, True
    return np.where(redrawn, cells.draw(random, homes), u)


def _energies(u: np.ndarray) -> np.ndarray:
    return np.square(u).sum(axis=1)


def _ranked(u: np.ndarray) -> np.ndarray:
    """By ascending energy, with one of those that have the same."""
    u = u[np.argsort(_energies(u))]
    energies = _energies(u)
    return u[np.diff(energies, prepend=-np.inf) > 1e-7 * energies]
