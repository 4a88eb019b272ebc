"""What the tests found, for each kind of system. What is dear is computed when first asked for."""

import dataclasses
import functools

import numpy as np

from jaxctrl._controllability.distance import Distance
from jaxctrl._controllability.model import Model
from jaxctrl._controllability.modes import Modes, suspect_modes, uncontrollable_modes


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """The fields of a report, in the words of controllability."""

    method: str
    rank: int
    dimension: int
    verdict: str
    margin: float
    modes: Modes
    # Keys of the report's phrases, or else whole sentences.
    remarks: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class ModelFindings:
    """The same fields, for a system with constant matrices."""

    method: str
    rank: int
    model: Model
    # The rank without rounding within the horizon, and without a horizon.
    exact: int
    eventual: int
    context: tuple[str, ...]

    @property
    def dimension(self) -> int:
        return self.model.dimension

    @functools.cached_property
    def verdict(self) -> str:
        if self.rank < self.dimension:
            return "uncontrollable"
        # A test in floating point can pass a system whose exact rank is short.
        sound = self.exact == self.dimension and self._distance.is_above_rounding
        return "controllable" if sound else "marginal"

    @property
    def margin(self) -> float:
        return self._distance.minimum.margin if self.eventual == self.dimension else 0.0

    @functools.cached_property
    def modes(self) -> Modes:
        """These do not depend on the method, since a wrong rank has no modes to go with it."""
        if self.eventual < self.dimension:
            return uncontrollable_modes(self.model, self.dimension - self.eventual)
        if not self._distance.is_above_rounding:
            return suspect_modes(self.model, self._distance.minimum.mode)
        return Modes(np.zeros(0, complex))

    @property
    def remarks(self) -> tuple[str, ...]:
        if self.rank != self.exact:
            warning = (
                f'The "{self.method}" test is unreliable at this conditioning: without rounding '
                f'the rank is {self.exact}. Use method="auto".'
            )
            return (warning, *self.context)
        remarks = [self.verdict]
        if self.exact < self.eventual:
            remarks = [f"The horizon is too short: with more steps the rank is {self.eventual}."]
        if not self.modes.certain:
            remarks.append("doubtful modes")
        if self.verdict == "controllable" and (spread := self._distance.minimum.spread):
            remarks.append(
                f"That margin is for states rescaled by up to 2^{spread:.0f}. In the given units "
                "it is at the level of rounding, so it rests on the small entries being accurate."
            )
        return (*remarks, *self.context)

    @functools.cached_property
    def _distance(self) -> Distance:
        return Distance(self.model)
