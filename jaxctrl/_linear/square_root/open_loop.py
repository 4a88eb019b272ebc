"""What rounding does to an input that is applied in open loop.

The feedback in the levels acts on the states that they predict. An error is carried to the end by
the system's own transition matrix Φ instead. Nothing here depends on the states, so a batch of them
shares it. The matrices act on z = (x, c, λ) or on (x, c): the costate only undoes rounding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg.compensated import Compensated, extra_bits
from jaxctrl._linalg.factorisations import at_least_square, triangle
from jaxctrl._linalg.norms import adjoint, norm, norm_bound, squared_norm
from jaxctrl._linear import polynomials
from jaxctrl._linear.problem import Model
from jaxctrl._linear.square_root.levels import Level, split
from jaxctrl._linear.square_root.plant import Plant
from jaxctrl._linear.square_root.step import Interval, Motion, Step, by_input
from jaxctrl._tracing.arrays import epsilon


class OpenLoop(NamedTuple):
    """In ordinary precision, so that it also samples how much one rounding of the model matters."""

    # Φ - I, which keeps the digits of slow modes beside fast ones, and the response to the input.
    growth: Inexact[Array, "N N"]
    forced: Inexact[Array, "N N"] | Inexact[Array, "N 2N"]
    # The rest is for a cost. First the Gramian of errors in the whitened input.
    gramian: Any = None
    # ∫‖u‖² = ‖energy·z‖². As a factor, it keeps its digits where Kx and Pc nearly cancel.
    energy: Any = None
    # Quadratic forms for the energies of the whitened input, of its rounding over eps, and of its
    # slope times the length of a step.
    forms: Any = None

    def response(self) -> tuple[Array, Array]:
        """E - I and L."""
        if self.forms is None:
            return self.growth, self.forced
        from_state, from_c = jnp.split(self.forced, 2, axis=1)
        return self.growth + from_state, from_c


def first_open_loop(
    model: Model, plant: Plant, step: Step, Phi: Compensated, G: Array, L: Array
) -> OpenLoop:
    (N, n), eps = (len(L), len(G)), epsilon(L.dtype)
    growth = (Phi.high - jnp.eye(N, dtype=L.dtype)) + Phi.low
    # A rotated basis hides what rounding does in the user's, so that is put in by hand.
    signs = np.random.default_rng(0).choice([-eps / 4, eps / 4], (n, n)).astype(L.dtype)
    change = plant.basis.inward(plant.basis.outward(plant.A) * signs) * plant.step(model)
    growth += jnp.pad(jnp.where(plant.basis.rotated, change, 0), (0, N - n))
    if step.K is None or step.whitener is None:
        return OpenLoop(growth, L)
    gains, G = jnp.hstack([step.K, step.P]), jnp.pad(G, ((0, N - n), (0, 0)))
    G = G.reshape(N, -1, len(step.whitener))
    energy = triangle(at_least_square(step.input(model, _identity(L)).reshape(-1, 3 * N).T).T)
    coefficients = by_input(model, gains)
    derivative = polynomials.differentiation(len(coefficients)).astype(L.dtype)
    slopes = jnp.tensordot(derivative, coefficients, 1).reshape(-1, 2 * N)
    noise = jnp.diag(squared_norm(gains, axis=0)).astype(L.dtype)
    forms = jnp.stack([adjoint(gains) @ gains, noise, adjoint(slopes) @ slopes])
    # Each input is rounded on its own, however R mixes them.
    reach = (G * norm(step.whitener, axis=1)).reshape(N, -1)
    forced = jnp.tensordot(G @ step.whitener, coefficients, 2)
    return OpenLoop(growth, forced, reach @ adjoint(reach), energy, forms)


def join_open_loops(earlier: OpenLoop, later: OpenLoop, level: Level, first: Interval) -> OpenLoop:
    """`first` is the earlier interval."""

    def carry(matrix: Array) -> Array:
        return later.growth @ matrix + matrix

    N, growth = len(later.growth), carry(earlier.growth) + later.growth
    if later.forms is None:
        return OpenLoop(growth, jnp.hstack([carry(earlier.forced), later.forced]) @ level.packing.Q)
    early, late = map(jnp.vstack, split(level, first, _identity(growth)))
    energy = triangle(jnp.vstack([earlier.energy @ early, later.energy @ late]))
    early, late = early[: 2 * N, : 2 * N], late[: 2 * N, : 2 * N]
    forms = adjoint(early) @ earlier.forms @ early + adjoint(late) @ later.forms @ late
    # The later part's feedback turns the rounding of the middle state into input.
    from_middle = abs(later.forms[0].diagonal()[:N]) @ abs(late[:N]) ** 2
    return OpenLoop(
        growth,
        carry(earlier.forced @ early) + later.forced @ late,
        carry(adjoint(carry(earlier.gramian))) + later.gramian,
        energy,
        forms.at[1].add(jnp.diag(from_middle)),
    )


def input_errors(
    model: Model, plant: Plant, loop: OpenLoop, L: Array, C: Array, motion: Motion, effect: Array
) -> tuple[Float[Array, " k"], ...]:
    """The misses from rounding the input, from the spacing of times, and from the input's jumps.

    Without a cost, `effect` is the miss that rounding an input of unit energy causes.

    An integrator can name times only to within eps·T, which changes the input by eps·T‖u'‖. It also
    steps over the jumps that compensated rounding leaves in the input. Errors at different times
    are independent, so only a small part of each remains: the divisors are set so that a 16-point
    Gauss rule stays well within the promised factor of ten.
    """
    eps = epsilon(L.dtype)
    if loop.forms is None:
        # u' is the input of the costate -A*λ.
        noise = norm(motion.c, axis=0)
        slope = model.T * norm(adjoint(L) @ (adjoint(plant.A) @ motion.costate), axis=0)
    else:
        z, reach = jnp.vstack(motion[:2]), C @ loop.gramian @ adjoint(C)
        _, noise, slope = jnp.sqrt(abs((loop.forms @ z * z.conj()).sum(axis=1)))
        slope *= model.T / plant.step(model)
        effect = effect * jnp.sqrt(jnp.minimum(norm(reach), norm_bound(reach)))
    rounding = effect * noise
    if model.system.discrete:
        return rounding, jnp.zeros_like(rounding), jnp.zeros_like(rounding)
    # With little cancellation the errors lie on fewer nodes, and less of them averages out.
    few = jnp.minimum(effect, 16 * eps / noise) / 16
    jumps = norm(norm(L, axis=1)[:, None] * motion.costate, axis=0)
    jumps *= 2.0 ** -extra_bits(L.dtype, 2 * len(L))
    return rounding, slope * (effect / 64 + few), effect * jumps / 16


def _identity(like: Inexact[Array, "N N"]) -> Motion:
    return Motion(*jnp.split(jnp.eye(3 * len(like), dtype=like.dtype), 3))
