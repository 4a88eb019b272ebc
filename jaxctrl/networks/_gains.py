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
from jaxtyping import Array, Float

from jaxctrl._linalg.norms import norm
from jaxctrl._linear.energy import linear_energy
from jaxctrl._linear.shortcut import energy_from_gramian
from jaxctrl._optimal_control.steps import read_optimizer
from jaxctrl._plans.status import Status, failure
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.compilation import compiled, full_precision

_MOST_HALVINGS = 12


class Allocation(NamedTuple):
    """A system at unit gains, and a batch of tasks."""

    system: TimeInvariantSystem
    tasks: Task
    T: Float[Array, ""]
    tol: Float[Array, ""]

    def active(self) -> Array:
        return (self.system.B != 0).any(axis=0)

    def gains(self, parameters: Array) -> Array:
        parameters = jnp.where(self.active(), parameters, 0)
        return parameters * (jnp.sqrt(self.active().sum(dtype=self.T.dtype)) / norm(parameters))

    def energies(self, method: Any, gains: Array) -> tuple[Array, Any]:
        """The mean energy, and what else the method says of each task."""
        system = self.system._with_inputs(self.system.B * gains)
        energies, *rest = jax.vmap(method, (None, 0, None, None))(system, *self[1:])
        return energies.mean(), rest


class Point(NamedTuple):
    """Parameters and what is known there. `slope` is the gradient of the energy's logarithm."""

    parameters: Any
    gains: Any
    energy: Any
    slope: Any
    bound: Any


def descend(problem: Allocation, start: np.ndarray, optimizer: Any, steps: int) -> list[Point]:
    """The start and the points after it. None of them has an infinite energy."""
    is_default, optimizer = optimizer is None, _read_optimizer(optimizer)
    start = start * (np.count_nonzero(start) ** 0.5 / np.linalg.norm(start))
    visited = [_evaluate(problem, start, throw=True)]
    fresh = state = optimizer.init(jax.device_put(start))
    while len(visited) <= steps:
        point = visited[-1]
        if point.energy - point.bound <= float(problem.tol) * point.energy:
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
    point, (trusted,) = jax.device_get(_point(problem, parameters, plain=True))
    if trusted.all():
        return point
    point, (misses, statuses) = jax.device_get(_point(problem, parameters, plain=False))
    if throw and statuses.any():
        first = np.flatnonzero(statuses)[0]
        raise failure(Status(statuses[first]), misses[first], problem.tol, misses.dtype)
    return point


@compiled("plain")
def _point(problem: Allocation, parameters: Any, *, plain: bool) -> tuple[Point, Any]:
    method = functools.partial(energy_from_gramian, differentiable=True) if plain else linear_energy
    gains, pull_back = jax.vjp(problem.gains, parameters)
    energies = functools.partial(problem.energies, method)
    (energy, rest), slope = jax.value_and_grad(energies, has_aux=True)(gains)
    # For any multiplier λ of a gap d, Cauchy and Schwarz give energy ≥ |λ*d|²/λ*Wλ. The last is
    # linear in the squared gains, so it is largest with the whole budget on one input.
    worth = jnp.where(gains != 0, -slope / (2 * gains), jnp.where(problem.active(), jnp.inf, 0))
    bound = jnp.where(energy > 0, energy * (energy / (worth.max() * (gains @ gains))), 0)
    return Point(parameters, gains, energy, pull_back(slope / energy)[0], bound), rest


@eqx.filter_jit
@full_precision
def _propose(optimizer: Any, problem: Allocation, point: Point, state: Any) -> tuple[Array, Any]:
    def objective(parameters: Array) -> Array:
        return jnp.log(problem.energies(linear_energy, problem.gains(parameters))[0])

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
