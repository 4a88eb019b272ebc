"""Share a budget of input strength between the drivers, by gradient descent."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxctrl._systems.cost import QuadraticCost
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.summaries import energy_text, summary
from jaxctrl._tracing.arrays import (
    Numbers,
    is_traced,
    is_whole,
    read,
    real_dtype,
)
from jaxctrl.networks._energies import read_states, read_transitions
from jaxctrl.networks._gains import Allocation, descend
from jaxctrl.networks._system import read_system


class OptimizedDrivers(eqx.Module):
    """What `optimize_drivers` found.

    Attributes:
        system: The system with the best weights.
        weights: The length of each column of its B. They are never negative.
        energy: The mean energy of the transitions with these weights.
        lower_bound: No weights within the budget, on the same drivers, give less than this.
        history: The energy at the start and after each step.

    Example:
        >>> import jaxctrl as jc
        >>> apart = jc.networks.system([[0, 0], [0, 0]], discrete=True)
        >>> best = jc.networks.optimize_drivers(apart, [0, 0], [1, 4], 1, budget=5)
        >>> print(f"{best.history[0]:.1f} falls to {best.energy:.1f}")
        6.8 falls to 5.0
    """

    system: TimeInvariantSystem
    weights: Float[Array, " m"]
    energy: Float[Array, ""]
    lower_bound: Float[Array, ""]
    history: Float[Array, " steps"]

    def __str__(self) -> str:
        start, energy, bound = map(energy_text, (self.history[0], self.energy, self.lower_bound))
        return summary(
            f"Optimized drivers after {len(self.history) - 1} step(s)",
            energy=f"{energy} (from {start})",
            bound=f"{bound} (no weights give less)",
            weights=f"{np.min(self.weights):.3g} to {np.max(self.weights):.3g}",
        )


def optimize_drivers(
    system: Any,
    x0: Any,
    x1: Any,
    T: Any,
    *,
    cost: QuadraticCost | None = None,
    budget: Any = None,
    optimizer: Any = None,
    steps: int = 200,
) -> OptimizedDrivers:
    """Weight the drivers so that the energy from x0 to x1 is least, with Σ weights² = budget.

    A weight is the length of a column of B, and the search starts from the system's own, scaled to
    the budget. A weight of zero stays zero. The optimiser gets exact gradients of log(energy) with
    respect to weights of mean square 1, so its learning rate does not depend on units. The best
    weights that were seen are returned, and are never worse than the start.

    The energy is convex in the squared weights, so its gradient gives a lower bound on the least
    one. The search stops when the energy is within 1e-6 of that (1e-3 in single precision). Each
    step costs one gradient of `minimum_energy`. It cannot be traced.

    With a `cost`, the energy is that of the input which minimises the cost, as in
    `transition_energies`. It need not be convex, so the search stops where no shift of the budget
    gains 1e-6 to first order. The lower bound is then that of the problem without the cost.

    Args:
        system: A time-invariant linear system, such as `networks.system` gives.
        x0: The first state, or several as rows, to minimise the mean energy of several transitions.
        x1: The target, or as many as rows. A single x0 or x1 serves all the transitions.
        T: The horizon, or the number of steps.
        cost: A `QuadraticCost`, which each input minimises in place of its energy.
        budget: Σ weights². The default is the system's own: the number of drivers, if unweighted.
        optimizer: Any Optax optimiser. The default is L-BFGS, with steps halved until they help.
        steps: The most steps to take.

    Returns:
        An `OptimizedDrivers`, with `weights`, `system`, `energy`, `lower_bound` and `history`.

    Raises:
        SteeringError: If a transition cannot be steered with the first weights.

    Example:
        >>> import jaxctrl as jc
        >>> apart = jc.networks.system([[0, 0], [0, 0]], discrete=True)
        >>> best = jc.networks.optimize_drivers(apart, [0, 0], [1, 4], 1, budget=5)
        >>> print(best.weights.round(3), best.energy.round(4))
        [1. 2.] 5.0
    """
    if is_traced((system, x0, x1, T, cost, budget, steps)):
        raise ValueError("optimize_drivers cannot be traced; call it outside jit, vmap and grad.")
    if not is_whole(steps) or steps < 0:
        raise ValueError(f"steps must be a whole number that is not negative, but is {steps!r}.")
    system = read_system(system, "optimize_drivers")
    starts, targets = _read_ends(system, x0, x1)
    model, ends = read_transitions(system, starts, targets, T, cost, pairs=False)
    system = model.system
    lengths = np.linalg.norm(system.B, axis=0)
    if not lengths.any():
        raise ValueError("The system has no input with a weight; give it drivers to start from.")
    # With this B, gains of mean square 1 spend the budget exactly.
    unit = np.sqrt(_read_budget(budget, lengths) / np.count_nonzero(lengths))
    B = np.asarray(system.B) / np.where(lengths > 0, lengths, 1) * unit
    model = eqx.tree_at(
        lambda model: model.system.B, model, jax.device_put(B.astype(system._dtype))
    )

    start = lengths.astype(real_dtype(system._dtype))
    visited = least = descend(Allocation(model, ends), start, optimizer, steps)
    if cost is not None:
        # No input spends less than the one of least energy, so its bound holds for any cost.
        plain = Allocation(
            dataclasses.replace(model, weights=None), dataclasses.replace(ends, mix=None)
        )
        least = descend(plain, start, None, steps)
    best = min(visited, key=lambda point: point.energy)
    gains = abs(best.gains)
    found = (
        (B * gains).astype(system._dtype),
        (unit * gains).astype(gains.dtype),
        best.energy,
        min(max(point.energy - point.gap for point in least), best.energy),
        np.array([point.energy for point in visited]),
    )
    weighted, *figures = jax.device_put(found)
    return OptimizedDrivers(system._with_inputs(weighted), *figures)


def _read_ends(system: TimeInvariantSystem, x0: Any, x1: Any) -> list[Numbers]:
    """As many starts as targets."""
    starts, targets = read_states(x0, "x0", system._size), read_states(x1, "x1", system._size)
    counts = len(starts.values), len(targets.values)
    if counts[0] != counts[1] and 1 not in counts:
        raise ValueError(
            f"x0 has {counts[0]} states and x1 has {counts[1]}; give as many of each, or one."
        )
    shape = max(counts), system._size
    return [each._replace(values=np.broadcast_to(each.values, shape)) for each in (starts, targets)]


def _read_budget(budget: Any, lengths: np.ndarray) -> float:
    if budget is None:
        return float(np.sum(lengths**2))
    value = read(budget, "budget").values
    if value.ndim or np.iscomplexobj(value) or not value > 0:
        raise ValueError(f"budget must be one positive number, but is {budget}.")
    return float(value)
