"""Tie's Algorithm 1: change the orthant, then apply one group of controls q times."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxctrl._bilinear.landing import Landing, Shot, land
from jaxctrl._bilinear.locus import Group
from jaxctrl._bilinear.modal import Refusal, Transition
from jaxctrl._bilinear.ordering import well_ordered
from jaxctrl._plans.landing import lands
from jaxctrl._plans.status import Status

_GROUP_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64, 128, 256)
# How far κ is raised above its least value, so that no root is double.
_HEADROOM = 0.02
# A cheaper plan is passed over unless its miss is this far below the tolerance.
_COMFORT = 1e-3
_MOST_TRIALS = 8


class Choice(NamedTuple):
    """A group, and the κ at which its roots are taken."""

    group: Group
    level: float


def change_of_orthant(transition: Transition) -> np.ndarray:
    """Controls that give each mode the sign of the target's.

    A step with -u between two eigenvalues flips every mode below. Halfway, it shrinks neither.
    """
    eigenvalues = transition.eigenvalues
    between = np.append(eigenvalues[:-1] / 2 + eigenvalues[1:] / 2, eigenvalues[-1] + 1)
    return 0 - between[transition.flips()]


def group_of(transition: Transition, q: int) -> Group:
    return Group.of(transition.after(change_of_orthant(transition)), q)


def run_algorithm(
    shot: Shot, transition: Transition, q: int | None, K: float | None
) -> tuple[Landing, Choice] | Refusal:
    """The choice with the least energy times length that lands with ease, or else the closest."""
    flips = change_of_orthant(transition)
    groups = [group_of(transition, count) for count in (_GROUP_COUNTS if q is None else [q])]
    groups = [group for group in groups if np.isfinite(group.least_level())]
    if not groups:
        return Refusal(Status.SENSITIVE)
    choices = [Choice(group, level) for group in groups for level in _levels(group, K)]
    if not choices:
        least = min(group.least_level() - group.level_without_gain for group in groups)
        return Refusal(Status.GAIN_TOO_SMALL, f"K must be above {least:.7g}")

    def price(choice: Choice) -> float:
        group, level = choice
        steps = len(flips) + group.q * (2 * len(group.eigenvalues) + 1)
        return steps * (float(flips @ flips) + group.q * group.energy(level))

    trials = []
    for choice in itertools.islice(sorted(choices, key=price), _MOST_TRIALS):
        first, *rest = [choice.group.controls(choice.level)] * choice.group.q
        if q is not None and K is not None:
            # These are asked for to follow the paper, so its order stays if it lands.
            landing = land(shot, np.concatenate([flips, first, *rest]))
            if lands(landing.worst, shot.tol):
                return landing, choice
        landing = land(shot, well_ordered(transition, [np.append(flips, first), *rest]))
        trials.append((landing, choice))
        if landing.worst <= _COMFORT * shot.tol:
            return trials[-1]
    # A dearer plan must gain more than the chance of rounding gives.
    closest = min(landing.worst for landing, _ in trials)
    enough = max(closest, min(4 * closest, shot.tol))
    return next(trial for trial in trials if trial[0].worst <= enough)


def _levels(group: Group, K: float | None) -> list[float]:
    """The values of κ to try."""
    least = group.least_level()
    if K is not None:
        level = group.level_without_gain + K
        return [level] if level >= least else []
    # The least κ keeps the roots farthest from the eigenvalues, and κ = 0 costs least.
    level = least + _HEADROOM * abs(least - group.eigenvalues[-1])
    return [level] if level >= 0 else [level, 0.0]
