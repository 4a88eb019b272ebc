"""The energies of many transitions of one system."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxctrl._linear.direct import solve as direct
from jaxctrl._linear.problem import Ends, Energies, Model
from jaxctrl._linear.square_root import solve as square_root
from jaxctrl._systems.cost import QuadraticCost, dense_weights, shares_of_ends
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._systems.units import in_units, weights_in_units
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.fallback import quick_or_careful
from jaxctrl._tracing.low_optimisation import lightly_compiled

_direct = lightly_compiled("per_input", "differentiable")(direct.energies)
_square_root = lightly_compiled("per_input", "differentiable")(square_root.energies)


@compiled("pairs")
def table_problem(
    system: TimeInvariantSystem,
    T: Float[Array, ""],
    cost: QuadraticCost | None,
    starts: Inexact[Array, "k n"],
    targets: Inexact[Array, "k n"],
    tol: Float[Array, ""],
    pairs: bool,
) -> tuple[Model, Ends]:
    """From each start, at rest, to the target in its row or to every target."""
    if pairs:
        nothing = jnp.zeros_like(starts)
        starts, targets = jnp.vstack([starts, nothing]), jnp.vstack([nothing, targets])
    start, target = (
        jnp.pad(rows[:, None], ((0, 0), (0, system.order - 1), (0, 0)))
        for rows in (starts, targets)
    )
    if cost is None:
        return Model(system, T), Ends(start, targets[:, None], tol, None, pairs)
    weights, shares, k = dense_weights(cost, system), shares_of_ends(cost), len(start)
    if shares is None:
        # Of a pair of columns, only one may have the reference.
        mix = (jnp.arange(k)[None] < k // (1 + pairs)).astype(start.dtype)
    else:
        references = (shares[0] * start + shares[1] * target).reshape(k, -1).T
        references = jnp.where(jnp.isfinite(references), references, 0)
        # Each reference adds a state, so the fewer the better.
        identity = jnp.eye(min(references.shape), dtype=start.dtype)
        references, mix = (references, identity) if k < len(references) else (identity, references)
        weights = weights._replace(references=references)
    return Model(system, T, weights), Ends(start, targets[:, None], tol, mix, pairs)


def problem_in_units(model: Model, ends: Ends, scale: Any) -> tuple[Model, Ends]:
    """The same table, with the states divided by `scale`."""
    system: Any
    system, task = in_units(model.system, Task(ends.start, ends.target, model.output), scale)
    weights = model.weights and weights_in_units(model.weights, scale)
    ends = dataclasses.replace(ends, start=task.start, target=task.target)
    return Model(system, model.T, weights, task.matrix()), ends


def linear_energies(model: Model, ends: Ends, per_input: bool) -> Energies:
    quick = functools.partial(_direct, per_input=per_input)
    careful = functools.partial(_square_root, per_input=per_input)
    return quick_or_careful(quick, careful, model.group, model, ends, vectors=1)
