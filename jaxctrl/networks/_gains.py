"""Descent of the mean energy over gains on the inputs, whose mean square is held at 1.

The optimiser moves free parameters, and the gains are those divided by their root mean square.
A gain that belongs at zero is then an ordinary minimum, not a boundary.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctrl._linalg.norms import norm
from jaxctrl._linear.direct import solve as direct
from jaxctrl._linear.problem import Ends, Model
from jaxctrl._linear.square_root import solve as square_root
from jaxctrl._linear.table import linear_energies
from jaxctrl._optimal_control.steps import read_optimizer
from jaxctrl._plans.status import Status, failure
from jaxctrl._tracing.compilation import compiled, full_precision

_MOST_HALVINGS = 12
_DIRECT = functools.partial(direct.energies, per_input=False, differentiable=True)


def _square_root(model: Model, ends: Ends) -> list[Any]:
    return [square_root.energies(model, ends, per_input=False, differentiable=True)]


class Allocation(NamedTuple):
    """Some transitions of a system at unit gains."""

    model: Model
    ends: Ends

    def active(self) -> Array:
        return (self.model.system.B != 0).any(axis=0)

    def gains(self, parameters: Array) -> Array:
        parameters = jnp.where(self.active(), parameters, 0)
        return parameters * (jnp.sqrt(self.active().sum(dtype=parameters.dtype)) / norm(parameters))

    def energy(self, gains: Array, method: Any = None) -> tuple[Array, Any]:
        """The mean energy, and what else the method says of the transitions."""
        model = eqx.tree_at(lambda model: model.system.B, self.model, self.model.system.B * gains)
        found, *rest = (
            method(model, self.ends) if method else [linear_energies(model, self.ends, False)]
        )
        return found.energy.mean(), (found, *rest)


class Point(NamedTuple):
    """Parameters and what is known there. `slope` is the gradient of the energy's logarithm.

    `gap` is how much lower the energy could be if it were convex in the squared gains.
    """

    parameters: Any
    gains: Any
    energy: Any
    slope: Any
    gap: Any


def descend(problem: Allocation, start: np.ndarray, optimizer: Any, steps: int) -> list[Point]:
    """The start and the points after it. None of them has an infinite energy."""
    is_default, optimizer = optimizer is None, _read_optimizer(optimizer)
    start = start * (np.count_nonzero(start) ** 0.5 / np.linalg.norm(start))
    visited = [_evaluate(problem, start, throw=True)]
    fresh = state = optimizer.init(jax.device_put(start))
    while len(visited) <= steps:
        point = visited[-1]
        if point.gap <= float(problem.ends.tol) * point.energy:
            break
        step, next_state = _propose(optimizer, problem, point, state)
        # A user's optimiser may go uphill. It is only kept from where no plan lands.
        ceiling = point.energy if is_default else np.inf
        if (found := _shorten(problem, point, np.asarray(step), ceiling)) is not None:
            visited.append(found)
            state = next_state
        elif is_default and state is not fresh:
            state = fresh
        else:
            break
    return visited


def _shorten(problem: Allocation, point: Point, step: np.ndarray, ceiling: float) -> Point | None:
    if np.isfinite(ceiling) and not step @ point.slope < 0:
        return None
    for halvings in range(_MOST_HALVINGS):
        trial = _evaluate(problem, point.parameters + step / 2**halvings, throw=False)
        if trial.energy < ceiling:
            return trial
    return None


def _evaluate(problem: Allocation, parameters: np.ndarray, *, throw: bool) -> Point:
    point, (_, trust) = jax.device_get(_point(problem, parameters, method=_DIRECT))
    if trust.derivatives:
        return point
    point, ((_, misses, statuses, *_),) = jax.device_get(
        _point(problem, parameters, method=_square_root)
    )
    if throw and statuses.any():
        first = np.flatnonzero(statuses)[0]
        raise failure(Status(statuses[first]), misses[first], problem.ends.tol, misses.dtype)
    return point


@compiled("method")
def _point(problem: Allocation, parameters: Any, *, method: Any) -> tuple[Point, Any]:
    gains, pull_back = jax.vjp(problem.gains, parameters)
    (energy, rest), slope = jax.value_and_grad(problem.energy, has_aux=True)(gains, method)
    worth = jnp.where(
        gains != 0, -slope / (2 * gains), jnp.where(problem.active(), jnp.inf, -jnp.inf)
    )
    # What the whole budget would save on the input that is worth most.
    best = worth.max() * (gains @ gains)
    if problem.model.weights is None:
        # For any multiplier λ of a gap d, Cauchy and Schwarz give energy ≥ |λ*d|²/λ*Wλ. The last is
        # linear in the squared gains, so it is largest with the whole budget on one input.
        gap = jnp.where(energy > 0, energy * (1 - energy / best), 0)
    else:
        gap = best + slope @ gains / 2
    return Point(parameters, gains, energy, pull_back(slope / energy)[0], gap), rest


@eqx.filter_jit
@full_precision
def _propose(optimizer: Any, problem: Allocation, point: Point, state: Any) -> tuple[Array, Any]:
    def objective(parameters: Array) -> Array:
        return jnp.log(problem.energy(problem.gains(parameters))[0])

    extras = {"value": jnp.log(point.energy), "grad": point.slope, "value_fn": objective}
    return optimizer.update(point.slope, state, point.parameters, **extras)


def _read_optimizer(optimizer: Any) -> Any:
    import optax

    if optimizer is None:
        return _default_optimizer()
    return optax.with_extra_args_support(read_optimizer(optimizer))


@functools.cache
def _default_optimizer() -> Any:
    import optax

    # Optax's own line search would compile the energy a second time.
    return optax.lbfgs(linesearch=None)
