"""The motions that the optimiser finds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg import factorisations
from jaxctrl._optimal_control.mesh import locate
from jaxctrl._optimal_control.replay import finer
from jaxctrl._optimal_control.rules import Rule, lagrange, rule_for
from jaxctrl._plans.plan import Path
from jaxctrl._systems.bounds import Bounds, clip
from jaxctrl._systems.specification import Specification
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.orders import differentiable_up_to

TOO_HIGH = (
    "With inequality constraints, a plan's cost can be differentiated twice in the problem's data, "
    "and its input and state once; use finite differences beyond that."
)


class OptimalPath(Path):
    """A polynomial on each interval of a mesh, or a value at each step."""

    edges: Float[Array, " K+1"]
    # At the nodes of the rule, and at the points of the replay's rule.
    inputs: Float[Array, "s m K"]
    states: Float[Array, "points N K"]
    bounds: Bounds | None
    scale: Float[Array, " N"] | None
    # None if the cost is the energy.
    least_cost: Float[Array, ""] | None
    gramian: Float[Array, "p p"]
    # Present if there are junction times. The mesh does not follow them, which a second derivative
    # of the motion would feel.
    has_junctions: tuple[()] | None
    # What the next `refine` keeps, if the plan's own specification has passing `bounds=` too.
    lasting: Specification | None = None

    def input(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        u = clip(self._at(self._rule.points[1:], self.inputs, t), self.bounds)
        return jnp.where(t < self.T, u, 0) if self.system.discrete else u

    def state(self, t: Float[Array, ""]) -> Float[Array, " N"]:
        return self._at(finer(self._rule).points, self.states, t)

    def input_energy(self) -> Float[Array, " m"]:
        weights = self._rule.time_weights(self.edges)
        return (weights * self.inputs**2).sum((0, 2))

    def cost(self) -> Float[Array, ""] | None:
        return self.least_cost

    def has_cost(self) -> bool:
        return self.least_cost is not None

    def condition(self, known: Float[Array, ""]) -> Float[Array, ""]:
        if not self.gramian.size:
            return known
        sigma = factorisations.singular_values(self.gramian)
        return jnp.where(sigma[-1] > 0, sigma[0] / sigma[-1], np.inf)

    def prepared(self) -> Path:
        if self.has_junctions is None or not is_traced(self):
            return self
        inputs, states = differentiable_up_to(1, (self.inputs, self.states), TOO_HIGH)
        return dataclasses.replace(self, inputs=inputs, states=states, has_junctions=None)

    def junction_times(self) -> Float[Array, " junctions"]:
        return super().junction_times() if self.system.discrete else self.edges[1:-1]

    def units(self) -> tuple[Float[Array, " N"] | None, Path]:
        return self.scale, self

    @property
    def _rule(self) -> Rule:
        return rule_for(self.system.discrete, self.T.dtype)

    def _at(self, points: np.ndarray, values: Array, t: Float[Array, ""]) -> Array:
        index, part = locate(self.edges, t)
        return (lagrange(points, part)[:, None] * values[:, :, index]).sum(0)


class ChosenPath(Path):
    """One of two motions, where a trace hides which."""

    is_first: Bool[Array, ""]
    first: Path
    second: Path

    def input(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        return self._choose(lambda path: path.input(t))

    def state(self, t: Float[Array, ""]) -> Float[Array, " N"]:
        return self._choose(lambda path: path.state(t))

    def input_energy(self) -> Float[Array, " m"]:
        return self._choose(lambda path: path.input_energy())

    def cost(self) -> Float[Array, ""] | None:
        return self._choose(lambda path: path.cost()) if self.has_cost() else None

    def has_cost(self) -> bool:
        return self.first.has_cost()

    def condition(self, known: Float[Array, ""]) -> Float[Array, ""]:
        return self._choose(lambda path: path.condition(known))

    def prepared(self) -> Path:
        return dataclasses.replace(self, first=self.first.prepared(), second=self.second.prepared())

    def junction_times(self) -> Float[Array, " junctions"]:
        """Those of the other motion are moved to 0, where they cut nothing."""
        first, second = self.first.junction_times(), self.second.junction_times()
        return jnp.append(jnp.where(self.is_first, first, 0), jnp.where(self.is_first, 0, second))

    def units(self) -> tuple[Float[Array, " N"] | None, Path]:
        return self.first.units()[0], self

    def _choose(self, part: Callable[[Path], Any]) -> Array:
        return jnp.where(self.is_first, part(self.first), part(self.second))
