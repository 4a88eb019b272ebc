"""The controls of least energy for a given number of steps, by a seeded search.

Each round descends from fresh starts and from mutations of the best so far. The cheapest way to
hold a mode down over many steps is one control very near its -λ, which rounding does not forgive.
So when the leader misses, the following rounds keep farther from those points.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxctrl._bilinear.landing import Landing, Shot, land
from jaxctrl._bilinear.modal import Transition
from jaxctrl._bilinear.newton import Conditions, descend, is_stationary, restore
from jaxctrl._bilinear.optimizer import follower
from jaxctrl._bilinear.ordering import well_ordered
from jaxctrl._bilinear.starts import Starts
from jaxctrl._plans.landing import lands
from jaxctrl._tracing.arrays import epsilon

_MOST_STARTS, _FEWEST_STARTS = 256, 16
# The entries of all starts' Jacobians together, above which there are fewer starts.
_MOST_ENTRIES = 2**15
_MOST_ROUNDS, _IDLE_ROUNDS, _PARENTS, _FINALISTS = 16, 3, 8, 8
_ROUGH_STEPS, _FINE_STEPS = 24, 120


class Found(NamedTuple):
    landing: Landing
    stationary: bool
    rounds: int


def least_energy(
    shot: Shot,
    transition: Transition,
    steps: int,
    given: np.ndarray | None = None,
    most_rounds: int = _MOST_ROUNDS,
    optimizer: Any = None,
) -> Found | None:
    """The cheapest controls found that land, or else the closest, or None if there are none.

    An optimiser, if there is one, takes the first steps of each descent.
    """
    if (starts := Starts.of(shot, transition, steps)) is None:
        return None
    n = len(shot.A)
    # With fewer controls than states, the conditions agree only as well as the data is known.
    slack = 1e-11 if steps >= n else shot.tol / 10
    plain = Conditions(transition, shot.low, shot.high, slack, np.zeros(len(transition.signs)))
    count = int(np.clip(_MOST_ENTRIES // (steps * n), _FEWEST_STARTS, _MOST_STARTS))
    follow = None if optimizer is None else follower(optimizer, count + _FINALISTS + 1)

    best, met, leaders = np.zeros((0, steps)), plain, []
    caution, record, idle, rounds = 0.0, np.inf, 0, 0
    while rounds < most_rounds and idle < _IDLE_ROUNDS:
        guesses = [best[:_FINALISTS], starts.fresh(count // 4 if len(best) else count)]
        if len(best):
            guesses.append(starts.mutations(best[:_PARENTS], count - count // 4))
        if given is not None:
            guesses.append(given[None].clip(shot.low, shot.high))
        conditions = plain._replace(clearances=_clearances(transition, caution))
        u = restore(conditions, np.vstack(guesses))
        u = descend(conditions, follow(conditions, u) if follow else u, _ROUGH_STEPS)
        rounds, idle = rounds + 1, idle + 1
        if not len(u):
            caution /= 8
            continue
        best, met = _ranked(u), conditions
        leaders.append(leader := _closest_order(shot, transition, best[0]))
        if not lands(leader.worst, shot.tol):
            caution, idle = _more_caution(shot, transition, leader, caution), 0
        elif leader.energy < record * (1 - 1e-4):
            record, idle = leader.energy, 0

    trials = []
    for u in _ranked(descend(met, best[:_FINALISTS], _FINE_STEPS)):
        stationary = bool(is_stationary(plain, u[None])[0])
        trials.append(Found(_closest_order(shot, transition, u), stationary, rounds))
        if lands(trials[-1].landing.worst, shot.tol):
            break
    trials += [Found(leader, False, rounds) for leader in leaders]
    landed = [found for found in trials if lands(found.landing.worst, shot.tol)]
    if landed:
        # A true minimum has derivatives, so it wins a tie.
        return min(landed, key=lambda found: found.landing.energy * (1 - 1e-6 * found.stationary))
    return min(trials, key=lambda found: found.landing.miss, default=None)


def _clearances(transition: Transition, caution: float) -> np.ndarray:
    """The distances from each -λ at which a factor's condition number is about 1/caution."""
    gaps = np.diff(transition.eigenvalues, prepend=-np.inf, append=np.inf)
    distances = transition.width * caution ** np.where(transition.is_block, 0.5, 1)
    return np.minimum(distances, np.minimum(gaps[:-1], gaps[1:]) / 4)


def _more_caution(shot: Shot, transition: Transition, leader: Landing, caution: float) -> float:
    """Enough to scale the leader's miss down to the tolerance, if that is not a leap."""
    distances = abs(transition.eigenvalues[:, None] + leader.controls).min(axis=1)
    present = ((distances / transition.width) ** (1 + transition.is_block)).min()
    leap = max(100 * caution, 100 * epsilon(shot.dtype) / shot.tol)
    return float(min(3 * max(present, caution) * leader.miss / shot.tol, leap, 0.1))


def _closest_order(shot: Shot, transition: Transition, u: np.ndarray) -> Landing:
    """Order the controls as one group, or dealt out into groups that each do a like share."""
    counts = {1, -(-len(u) // (2 * len(shot.A) + 1)), -(-len(u) // 32)}
    dealt = ([np.sort(u)[first::count] for first in range(count)] for count in sorted(counts))
    landings = (land(shot, well_ordered(transition, groups)) for groups in dealt)
    return min(landings, key=lambda landing: landing.miss)


def _ranked(u: np.ndarray) -> np.ndarray:
    """By ascending energy, with one of those that have the same."""
    u = u[np.argsort(np.square(u).sum(axis=1))]
    energies = np.square(u).sum(axis=1)
    return u[np.diff(energies, prepend=-np.inf) > 1e-7 * energies]
