"""Whether a system can be steered, and whether its outputs show its state."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctrl._bilinear.near_controllability import near_controllability
from jaxctrl._controllability import energy_rank
from jaxctrl._controllability.exact import exact_rank
from jaxctrl._controllability.findings import Findings, ModelFindings
from jaxctrl._controllability.kalman import kalman_rank
from jaxctrl._controllability.model import Model
from jaxctrl._controllability.modes import Modes
from jaxctrl._controllability.pbh import pbh_rank
from jaxctrl._controllability.plucker import plucker_rank
from jaxctrl._controllability.report import Controllability, Observability
from jaxctrl._controllability.staircase import staircase_rank
from jaxctrl._controllability.units import lifted_level, rounding_level
from jaxctrl._linalg.norms import adjoint
from jaxctrl._systems.base import System
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.constant import require_finite
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.higher_order import HigherOrderSystem
from jaxctrl._systems.linear import LinearSystem, TimeInvariantSystem
from jaxctrl._systems.time_varying import TimeVaryingSystem, output_matrix
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import is_traced

METHODS = ("auto", "kalman", "gramian", "pbh", "staircase", "plucker")
# For the verdicts on a time-varying system.
_REASONS = {
    "controllable": {
        "uncontrollable": "some directions move by no more than rounding",
        "marginal": "some direction moves by no more than the integration's error",
        "controllable": "the inputs can take any state to any other",
    },
    "observable": {
        "uncontrollable": "some directions show in the outputs by no more than rounding",
        "marginal": "some direction shows by no more than the integration's error",
        "controllable": "the outputs determine the state",
    },
}


def controllability(system: Any, T: Any = None, *, method: str = "auto") -> Controllability:
    """Whether the inputs can take any state to any other, with the evidence.

    The rank is that of [B, AB, …] for the numbers as stored, found modulo primes in O(n³) with no
    rounding and no threshold. A full rank is proved, and a short one is too low with a chance of
    about (n²/6e9)³. The margin, at O(n³m), then tells a system that is controllable from one that
    only rounding made so. This runs on the host; under `jit`, `vmap` or `grad` use
    `controllability_margin`.

    A time-varying system is judged by the factor of its Gramian over [0, T], a semilinear system
    by its linear part, and a bilinear system by Tie's test of near controllability.

    Args:
        system: A system of any kind. In discrete time the question is reachability.
        T: The horizon, which a time-varying system needs. In discrete time, the most steps
            allowed. Otherwise only "gramian" uses it, and chooses one if it is left out.
        method: "auto", or a textbook test to take the rank from: "kalman", "gramian", "pbh",
            "staircase" or "plucker". The summary says when its rank is not the exact one.

    Returns:
        A `Controllability`, with `controllable`, `verdict`, `rank`, `dimension`, `margin` and
        `uncontrollable_modes`.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.controllability(jc.LinearSystem([[-1, 1], [1, -1]], [1, 1])))
        Controllability: uncontrollable
          rank       1 of 2, without rounding
          margin     0
          modes      -2
          No input moves the modes listed, so most targets are out of reach.
    """
    system = _read(system, T, method, "controllability")
    if isinstance(system, BilinearSystem):
        return Controllability(_judge_bilinear(system, method))
    linear, context = system._linear_part, _context(system)
    if not isinstance(linear, TimeInvariantSystem):
        return Controllability(_judge_varying(linear, T, method, context, "controllable"))
    return Controllability(_judge(Model.of(linear), linear, T, method, context))


def observability(system: Any, T: Any = None, *, method: str = "auto") -> Observability:
    """Whether the output y = Cx determines the state: `controllability` of the transposed system.

    Above order one, C acts on the position, and the state includes its derivatives. Accuracy and
    cost are those of `controllability`.

    Args:
        system: A linear system with a C. A semilinear one is judged by its linear part.
        T: The horizon, which a time-varying system needs. In discrete time, the number of outputs
            that are seen. Otherwise only "gramian" uses it.
        method: As in `controllability`.

    Returns:
        An `Observability`, with `observable`, `verdict`, `rank`, `dimension`, `margin` and
        `unobservable_modes`.

    Example:
        >>> import jaxctrl as jc
        >>> speedometer = jc.LinearSystem([[0, 1], [0, 0]], C=[0, 1])
        >>> report = jc.observability(speedometer)
        >>> print(report.verdict, report.rank, report.unobservable_modes.real)
        unobservable 1 [0.]
    """
    given, system = system, _read(system, T, method, "observability")
    if system.C is None and not isinstance(given, System) and np.size(getattr(given, "C", ())):
        # `as_system` drops C beside feedthrough, which has no bearing on this question.
        system = LinearSystem(given.A, None, given.C, discrete=system.discrete)
    linear = system._linear_part
    if system.C is None:
        raise ValueError(
            f"Observability needs an output y = Cx, and this {type(system).__name__} has none; "
            "give C to the linear system."
        )
    if not isinstance(linear, TimeInvariantSystem):
        dual = linear if T is None else _dual(linear, read_horizon(linear, T))
        return Observability(_judge_varying(dual, T, method, _context(system), "observable"))
    C = np.asarray(system.C)
    require_finite(C)
    dual = Model.of(linear).transposed(C)
    return Observability(_judge(dual, linear, T, method, _context(system)))


def _dual(system: System, T: Array) -> TimeVaryingSystem:
    """The adjoint system, backwards in time. Its Gramian is the observability Gramian."""
    last = T - 1 if system.discrete else T
    return TimeVaryingSystem(
        lambda t: adjoint(system._coefficients(last - t)[0]),
        lambda t: adjoint(jnp.asarray(output_matrix(system, last - t))),
        discrete=system.discrete,
        jumps=None if system._jumps is None else T - system._jumps,
    )


def _read(system: Any, T: Any, method: Any, verb: str) -> System:
    system = as_system(system)
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}.")
    if is_traced((system, T)):
        raise ValueError(
            f"{verb} needs the numbers, which jit, vmap and grad hide; call it outside them, or "
            "use jaxctrl.controllability_margin, which can be traced."
        )
    return system


def _context(system: System) -> tuple[str, ...]:
    return ("discrete",) if system.discrete else () if system._is_linear else ("semilinear",)


def _judge(
    model: Model, system: System, T: Any, method: str, context: tuple[str, ...]
) -> ModelFindings:
    """`system` is only asked how its time runs."""
    T = None if T is None else float(read_horizon(system, T, infinite=True))
    steps = int(T) if system.discrete and T is not None and model.dimension > T else None
    if steps and method in ("pbh", "plucker"):
        raise ValueError(f'The "{method}" test cannot limit the number of steps; leave T out.')
    eventual = exact_rank(model)
    rank = exact = exact_rank(model, steps) if steps else eventual
    if method == "kalman":
        rank = kalman_rank(model, steps)
    elif method == "staircase":
        rank = staircase_rank(model, steps)
    elif method == "pbh":
        rank = pbh_rank(model)
    elif method == "gramian":
        T = T or energy_rank.default_horizon(model, system.discrete)
        rank = int(np.sum(energy_rank.constant_strengths(model, T, system.discrete) > model.level))
    elif method == "plucker":
        # The minors span the multiples of the uncontrollable part's characteristic polynomial.
        *coefficients, B = (M.astype(model.dtype) for M in (*model.coefficients, model.B))
        rank = plucker_rank(HigherOrderSystem(coefficients, B))[0] - 1
    return ModelFindings(method, rank, model, exact, eventual, context)


def _judge_varying(
    system: System, T: Any, method: str, context: tuple[str, ...], quality: str
) -> Findings:
    if method not in ("auto", "gramian"):
        raise ValueError(
            f'The "{method}" test needs constant matrices; use method="gramian" for a '
            "time-varying system."
        )
    if T is None:
        raise ValueError(
            f"A time-varying system can be {quality} over one interval and not over another; "
            f"give the horizon, as in {quality[:-2]}ility(system, T)."
        )
    T = read_horizon(system, T)
    strengths, level = energy_rank.varying_strengths(system, T), rounding_level(system._dtype)
    rank, margin = int(np.sum(strengths > level)), float(strengths[-1])
    is_marginal = margin <= lifted_level(system._dtype, level)
    verdict = "marginal" if is_marginal else "controllable"
    verdict = "uncontrollable" if rank < len(strengths) else verdict
    remarks = (f"From time 0 to {float(T):g}, {_REASONS[quality][verdict]}.", *context)
    modes = Modes(np.zeros(0, complex))
    return Findings("gramian", rank, len(strengths), verdict, margin, modes, remarks)


def _judge_bilinear(system: BilinearSystem, method: str) -> Findings:
    if method != "auto":
        raise ValueError(f'The "{method}" test is for linear systems; leave method out.')
    found = near_controllability(system)
    rank, margin, modes = int(found.rank), float(found.margin), np.asarray(found.modes, complex)
    return Findings(
        "jordan", rank, system._size, found.verdict, margin, Modes(modes), (found.reason,)
    )
