"""The results of `controllability` and `observability`, and how they print."""

import textwrap
from typing import ClassVar

import numpy as np
from jaxtyping import Complex

from jaxctrl._controllability.findings import Findings, ModelFindings
from jaxctrl._systems.listing import listing
from jaxctrl._systems.summaries import summary

_METHODS = {
    "auto": "without rounding",
    "kalman": "by the Kalman matrix",
    "gramian": "by the Gramian's factor",
    "pbh": "by the PBH test",
    "staircase": "by the staircase form",
    "plucker": "by the Plücker matrix",
    "jordan": "by the Jordan structure",
}
_SHARED_PHRASES = {
    "semilinear": "This judges the linear part only; the nonlinear force can change the answer.",
    "doubtful modes": "Other modes are as weak to within rounding, and may have been listed "
    "in place of the exact ones.",
}


class _Report:
    _PHRASES: ClassVar[dict[str, str]]

    def __init__(self, findings: Findings | ModelFindings) -> None:
        self._findings = findings

    @property
    def verdict(self) -> str:
        """The answer in a word or two."""
        return self._findings.verdict

    @property
    def rank(self) -> int:
        """How many of the first-order states pass the test."""
        return self._findings.rank

    @property
    def dimension(self) -> int:
        """The number of first-order states."""
        return self._findings.dimension

    @property
    def margin(self) -> float:
        """The relative size of a change that makes the test fail."""
        return self._findings.margin

    def __bool__(self) -> bool:
        return self._findings.verdict == "controllable"

    def __repr__(self) -> str:
        findings = self._findings
        lines = {
            "rank": f"{self.rank} of {self.dimension}, {_METHODS[findings.method]}",
            "margin": f"{self.margin:.3g}",
        }
        if len(findings.modes.values):
            lines["modes"] = listing(findings.modes.values)
        explanation = textwrap.indent(textwrap.fill(self._explanation, 86), "  ")
        return summary(f"{type(self).__name__}: {self.verdict}", **lines) + "\n" + explanation

    @property
    def _explanation(self) -> str:
        return " ".join(self._PHRASES.get(remark, remark) for remark in self._findings.remarks)


class Controllability(_Report):
    """What `controllability` found. It prints as a summary, and is true if `controllable` is.

    Only the rank is computed at once. The rest is computed when first asked for, and kept.

    Attributes:
        verdict: "uncontrollable" if the rank is short, "marginal" if it is full but the margin is
            at the level of rounding, and otherwise "controllable". A bilinear system is "nearly
            controllable", "uncontrollable" or "unknown".
        rank: The dimension of the reachable space. For a bilinear system, the degree of the
            minimal polynomial.
        dimension: The number of first-order states.
        margin: See `controllability_margin`. It is 0 if some mode is exactly uncontrollable. For a
            time-varying system it is σ_min/σ_max of the Gramian's factor, with the rows evened out.

    Example:
        >>> import jaxctrl as jc
        >>> report = jc.controllability(jc.LinearSystem([[-1, 1], [1, -1]], [1, 1]))
        >>> print(report.controllable, report.rank, report.uncontrollable_modes.real.round(9))
        False 1 [-2.]
    """

    _PHRASES: ClassVar[dict[str, str]] = {
        **_SHARED_PHRASES,
        "controllable": "The inputs can take any state to any other.",
        "uncontrollable": "No input moves the modes listed, so most targets are out of reach.",
        "marginal": "The rank is full, but a change at the level of rounding makes the modes "
        "listed uncontrollable. Treat them as out of reach.",
        "discrete": "In discrete time this is reachability: a state may decay to zero by itself "
        "even where no input reaches it.",
    }

    @property
    def controllable(self) -> bool:
        """Whether the verdict is "controllable"."""
        return bool(self)

    @property
    def uncontrollable_modes(self) -> Complex[np.ndarray, " k"]:
        """The eigenvalues that no input moves, with multiplicity; if marginal, the suspects."""
        return self._findings.modes.values.copy()


class Observability(_Report):
    """What `observability` found: a `Controllability` of the dual system, in its own words.

    Attributes:
        verdict: "observable", "marginal" or "unobservable".
        rank: The dimension less that of the space of states that give no output.
        dimension: The number of first-order states.
        margin: The smallest σ_min[A - λI; C] found, as in `controllability_margin`.

    Example:
        >>> import jaxctrl as jc
        >>> report = jc.observability(jc.LinearSystem([[0, 1], [0, 0]], C=[1, 0]))
        >>> print(report.observable, report.rank)
        True 2
    """

    _PHRASES: ClassVar[dict[str, str]] = {
        **_SHARED_PHRASES,
        "controllable": "The outputs determine the state.",
        "uncontrollable": "The modes listed leave no trace in the outputs.",
        "marginal": "The rank is full, but a change at the level of rounding makes the modes "
        "listed unobservable. Treat them as hidden.",
        "discrete": "In discrete time this concerns the first state, not the latest.",
    }

    @property
    def verdict(self) -> str:
        """The answer in a word."""
        return self._findings.verdict.replace("controllable", "observable")

    @property
    def observable(self) -> bool:
        """Whether the verdict is "observable"."""
        return bool(self)

    @property
    def unobservable_modes(self) -> Complex[np.ndarray, " k"]:
        """The eigenvalues that no output shows, with multiplicity; if marginal, the suspects."""
        return self._findings.modes.values.copy()
