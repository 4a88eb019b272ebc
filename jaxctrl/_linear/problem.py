"""A steering problem as both methods take it, and the forms of their answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxctrl._linalg.batch_last import MOST_ROWS
from jaxctrl._linalg.norms import norm
from jaxctrl._plans.landing import miss_scale
from jaxctrl._plans.plan import Path
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._systems.weights import Weights


class Model(eqx.Module):
    """The matrices of a problem. All the work that costs n³ depends on these alone."""

    system: TimeInvariantSystem
    T: Float[Array, ""]
    weights: Weights | None = None
    output: Inexact[Array, "p n"] | None = None
    # How many of the position and its derivatives are aimed at.
    rows: int = eqx.field(static=True, default=1)

    @property
    def size(self) -> int:
        """The length N of the first-order state."""
        return self.system.order * self.system._size

    @property
    def is_small(self) -> bool:
        outputs = 0 if self.output is None else self.rows * len(self.output)
        return max(self.size, outputs) <= MOST_ROWS

    @property
    def group(self) -> int:
        """How many members of a batch the square-root method takes at a time."""
        return 4 if self.is_small else 1

    @property
    def aims_at_everything(self) -> bool:
        return self.output is None and self.rows == self.system.order

    def selector(self) -> Inexact[Array, "p N"]:
        """The matrix C of the condition Cx(T) = x1."""
        system = self.system
        output = jnp.eye(system._size, dtype=system._dtype) if self.output is None else self.output
        return jnp.kron(jnp.eye(self.rows, system.order, dtype=system._dtype), output)


class Ends(eqx.Module):
    """The vectors of a problem: a column for each transition.

    A motion is linear in its column. So with `pairs`, 2k columns stand for k² transitions: each is
    the sum of one of the first k, which has no target, and one of the last k, which has no start.
    """

    start: Inexact[Array, "*columns order n"]
    target: Inexact[Array, "*columns rows p"]
    tol: Float[Array, ""]
    # How much of each of the cost's references a column has. None is all of the only one.
    mix: Inexact[Array, "r columns"] | None = None
    pairs: bool = eqx.field(static=True, default=False)

    @property
    def x0(self) -> Inexact[Array, "N columns"]:
        return self.start.reshape(-1, self.start.shape[-2] * self.start.shape[-1]).T

    @property
    def x1(self) -> Inexact[Array, "p columns"]:
        return self.target.reshape(-1, self.target.shape[-2] * self.target.shape[-1]).T

    def lengths(self) -> Float[Array, "2 columns"]:
        return jnp.stack([norm(self.x0, axis=0), norm(self.x1, axis=0)])

    def scale(self) -> Float[Array, "*transitions"]:
        """What the miss of each transition is relative to."""
        return miss_scale(*map(self.add, self.lengths()))

    def add(self, values: Array) -> Array:
        """For each transition, the sum of a number over its columns."""
        if not self.pairs:
            return values
        starts, targets = jnp.split(values, 2)
        return starts[:, None] + targets

    def each(self, function: Callable[[Any], Any], columns: Any) -> Any:
        """Apply a function to the transitions, given arrays with a last axis of columns.

        Pairs are taken one start at a time, and a gradient computes each again. So no array has a
        vector for every pair.
        """
        if not self.pairs:
            return function(columns)
        k = len(self.start) // 2

        def row(i: Array) -> Any:
            return function(jax.tree.map(lambda a: a[..., k:] + a[..., i, None], columns))

        return lax.map(jax.checkpoint(row, prevent_cse=False), jnp.arange(k))  # pyright: ignore[reportPrivateImportUsage]

    def extended(self, x0: Array, weights: Weights, sizes: Array, *, smooth: bool) -> Array:
        """First states with one more entry for each reference, which stays constant.

        That of a zero reference matters only to derivatives, and would drown small states.
        """
        sizes = jnp.where(smooth | weights.references.any(axis=0), sizes, 0)[:, None]
        mix = jnp.ones_like(x0[:1]) if self.mix is None else self.mix
        return jnp.vstack([x0, sizes * mix])


def with_constants(M: Inexact[Array, "N N"], size: int, diagonal: int) -> Array:
    """A matrix of the states, extended to the constant entries that carry the references."""
    extra = np.arange(size) >= len(M)
    return jnp.pad(M, (0, size - len(M))) + np.diag(extra * diagonal).astype(M.dtype)


def read_problem(
    system: TimeInvariantSystem, task: Task, T: Array, tol: Array, weights: Weights | None = None
) -> tuple[Model, Ends]:
    if task.is_free:
        raise ValueError("x1 must be a target here; only steer takes x1=None for a free end.")
    model = Model(system, T, weights, task.matrix(), task.target.shape[-2])
    return model, Ends(task.start, task.target, tol)


class Energies(NamedTuple):
    """For each transition: the energy or that of each input, the miss, the status, an `Entry`."""

    energy: Float[Array, "*transitions"]
    miss: Float[Array, "*transitions"]
    status: Int[Array, "*transitions"]
    entry: Int[Array, "*transitions"]
    entry_miss: Float[Array, "*transitions"]


class Gradient(NamedTuple):
    """The energy changes by Re⟨this, change⟩. Only a change of the model needs the last three."""

    x0: Inexact[Array, "N 1"]
    x1: Inexact[Array, "p 1"]
    A: Inexact[Array, "N N"] | None = None
    B: Inexact[Array, "N m"] | None = None
    C: Inexact[Array, "p N"] | None = None


class LinearPath(Path):
    """The optimal motion of a time-invariant linear system."""

    system: TimeInvariantSystem  # pyright: ignore[reportIncompatibleVariableOverride]
    weights: Weights | None
    tol: Float[Array, ""]

    @staticmethod
    def fields_for(model: Model, ends: Ends) -> tuple[Any, Task, Array, Weights | None, Array]:
        task = Task(ends.start, ends.target, model.output)
        return model.system, task, model.T, model.weights, ends.tol

    def problem(self) -> tuple[Model, Ends]:
        return read_problem(self.system, self.task, self.T, self.tol, self.weights)

    def has_cost(self) -> bool:
        return self.weights is not None
