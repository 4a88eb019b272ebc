"""What is measured of an interval while it is doubled, as functions of its motion z = (x, c, λ).

The ladder's feedback acts on the states that it predicts, but the input is applied in open loop.
So an error is carried to the end by the system's own transition matrix Φ, and not by E.
Nothing here depends on the task, so a batch of tasks shares it. The costate only undoes rounding,
so the gauges of errors leave it out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxctrl._linalg.factorisations import at_least_square, triangle
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._linear.quadratic.step import Model, OpenLoop, Step


class Gauges(NamedTuple):
    # Φ - I, and the response to the input alone, both in ordinary precision.
    growth: Inexact[Array, "N N"]
    forced: Inexact[Array, "N 2N"]
    # The open-loop Gramian of errors in the whitened input.
    gramian: Inexact[Array, "N N"]
    # ∫‖u‖² = ‖energy·z‖². As a factor, it keeps its digits where Kx and Pc nearly cancel.
    energy: Inexact[Array, "3N 3N"]
    # Quadratic forms for the energies of the whitened input, of its rounding over eps, and of its
    # slope times the length of a step.
    forms: Inexact[Array, "3 2N 2N"]


def first_gauges(model: Model, step: Step, open_loop: OpenLoop) -> Gauges:
    gains, N = jnp.hstack([step.K, step.P]), len(open_loop.G)
    inputs = step.whitener @ model.by_input(jnp.hstack([gains, step.rest]))
    energy = triangle(at_least_square(inputs.reshape(-1, 3 * N).T).T)
    coefficients = model.by_input(gains)
    derivative = _differentiation(len(coefficients)).astype(gains.dtype)
    slopes = jnp.tensordot(derivative, coefficients, 1).reshape(-1, 2 * N)
    # Each input is rounded on its own, however R mixes them.
    response = (open_loop.direct * norm(step.whitener, axis=1)).reshape(N, -1)
    noise = jnp.diag(squared_norm(gains, axis=0)).astype(gains.dtype)
    forms = jnp.stack([adjoint(gains) @ gains, noise, adjoint(slopes) @ slopes])
    gramian = response @ adjoint(response)
    return Gauges(open_loop.growth, open_loop.G @ gains, gramian, energy, forms)


def join_gauges(earlier: Gauges, later: Gauges, early: Array, late: Array) -> Gauges:
    """`early` and `late` take z to those of the parts."""

    def carry(matrix: Array) -> Array:
        return later.growth @ matrix + matrix

    N = len(later.growth)
    energy = triangle(jnp.vstack([earlier.energy @ early, later.energy @ late]))
    early, late = early[: 2 * N, : 2 * N], late[: 2 * N, : 2 * N]
    # The later part's feedback turns the rounding of the middle state into input.
    from_middle = abs(later.forms[0].diagonal()[:N]) @ abs(late[:N]) ** 2
    return Gauges(
        carry(earlier.growth) + later.growth,
        carry(earlier.forced @ early) + later.forced @ late,
        carry(adjoint(carry(earlier.gramian))) + later.gramian,
        energy,
        join_forms(earlier.forms, later.forms, early, late).at[1].add(jnp.diag(from_middle)),
    )


def join_forms(earlier: Array, later: Array, early: Array, late: Array) -> Array:
    """The sum of two quadratic forms in the parts' motions, as one in the whole's."""
    return adjoint(early) @ earlier @ early + adjoint(late) @ later @ late


def _differentiation(count: int) -> np.ndarray:
    """The coefficients of the slope of each orthonormal polynomial on [0, 1], as columns."""
    i, j = np.indices((count, count))
    return np.where((j > i) & ((j - i) % 2 == 1), 2 * np.sqrt((2 * i + 1) * (2 * j + 1)), 0)
