"""The kernel k(t, s) through which the iteration turns a force at s into a position at t.

Let Y(s) be the response of the target to an impulse at s, and Z whiten its Gramian: ZWZ* = I.
With G = ZY, the steering function is P = (GB)*Z, and

    k(t, s) = [s ≤ t] S(t, s) - R(t) G(s),    R(t) = ∫₀ᵗ S(t, r) B (G(r)B)* dr.

Times are parts of the horizon, from 0 to 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._collocation import collocation
from jaxctrl._collocation.collocation import Grid, IntervalMaps
from jaxctrl._collocation.nodal import Whitening
from jaxctrl._linalg.norms import norm
from jaxctrl._linalg.whitening import whitener
from jaxctrl._plans.status import Status, first_failure
from jaxctrl._semilinear.contraction.responses import (
    SteadyResponse,
    VaryingResponse,
    local_errors,
    look_up,
)
from jaxctrl._semilinear.contraction.suprema import spectral_norms, upper_integral, upper_peaks
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon, is_double
from jaxctrl._tracing.compilation import compiled


class Kernel(NamedTuple):
    """The factors of k as tables on a mesh, and how far they can be trusted."""

    edges: Float[Array, " P+1"]
    T: Float[Array, ""]
    S: SteadyResponse | VaryingResponse
    R: Float[Array, "P q n r"]
    G: Float[Array, "P q r n"]
    Y: Float[Array, "P q r n"]
    Z: Float[Array, "r r"]
    # The maps of the positions, with columns for a force on the right-hand side, and (GB)*.
    maps: IntervalMaps
    inputs: Float[Array, "P q m r"]
    # Each interval's error over what is aimed at, and the relative error of all the tables.
    excess: Float[Array, " P"]
    error: Float[Array, ""]
    status: Int[Array, ""]

    def row(
        self, t: Float[Array, ""], spread: Float[Array, " K+1"], D: Array | None = None
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Upper estimates of ∫‖k(t, s) D(s)‖ds and of the largest ‖S(t, s)‖, for a table D."""
        # k has a corner or a jump at s = t, so t is a break twice, once for each side.
        breaks = jnp.sort(jnp.concatenate([spread, self.S.breaks(t, spread), t[None]]))
        s = collocation.halve(breaks)
        causal = jnp.concatenate([jnp.ones(1, bool), jnp.repeat(breaks[:-1] < t, 2)])
        at = jax.vmap(look_up, (None, None, 0))
        S = jnp.where(causal[:, None, None], self.S(t, s), 0)
        k = S - look_up(self.edges, self.R, t)[None] @ at(self.edges, self.G, s)
        integral = self.T * upper_integral(s, k if D is None else k @ at(self.edges, D, s))
        return integral, upper_peaks(spectral_norms(S))[::2].max()


def kernel_problem(system: System, task: Task) -> tuple[System, Float[Array, "r N"]]:
    """The first arguments of `build_kernel`. With a stand-in for f, all forces share its code."""
    return SemilinearSystem(system._linear_part, lambda t, x: x), _selector(task)


_selector = compiled()(Task.selector)


@compiled()
def build_kernel(
    system: System, C: Float[Array, "r N"], T: Float[Array, ""], edges: Float[Array, " P+1"]
) -> Kernel:
    """The kernel of a semilinear system whose target is C times its first-order state."""
    linear, grid, eps = system._linear_part, Grid.of(edges, T), epsilon(edges.dtype)
    (P, q), (r, N), n, m = grid.times.shape, C.shape, system._size, system._inputs
    inverse_mass, first_force = leading_inverse(linear), N + q * m
    nodes = collocation.interval_maps(system, grid).nodes
    forced = nodes[..., first_force:].reshape(P, q, N, q, n) @ inverse_mass
    nodes = jnp.concatenate([nodes[..., :first_force], forced.reshape(P, q, N, -1)], axis=3)
    maps = IntervalMaps(nodes[:, :, :n], nodes[:, -1])

    if isinstance(linear, TimeInvariantSystem):
        S, errors = SteadyResponse.of(
            edges, nodes[..., :N], jnp.eye(N, n, n - N, C.dtype) @ inverse_mass
        )
    else:
        S, errors = VaryingResponse.of(edges, nodes[..., :N])

    _, reciprocal = grid.roots()
    slopes = collocation.sensitivities(maps.ends, C)
    factor = slopes[..., N:first_force].reshape(r, P, q, m) * reciprocal[None]
    Z, noise, controllable = _whiten(factor.reshape(r, -1))
    inputs = jnp.einsum("ij,jpqm->pqmi", Z, factor) * reciprocal[..., None]
    Y = jnp.moveaxis(slopes[..., first_force:].reshape(r, P, q, n) * reciprocal[None] ** 2, 0, 2)
    G = jnp.einsum("ij,pqjn->pqin", Z, Y)

    def position(U: Array) -> Array:
        driven = collocation.drive(U, jnp.zeros((P, q, n), C.dtype))
        return collocation.respond(maps, jnp.zeros(N, C.dtype), driven)[0]

    R = jax.vmap(position, 3, 3)(inputs)

    # The inputs jump where B does. What that costs shrinks with the interval.
    jumpy = local_errors(edges, inputs) * jnp.minimum(1, 1024 * jnp.diff(edges))
    whitened = jnp.maximum(jnp.maximum(local_errors(edges, R), local_errors(edges, G)), jumpy)
    errors = jnp.maximum(errors, whitened - noise)
    aim, limit = (1e-7, 1e-5) if is_double(C.dtype) else (1e-3, 1e-2)
    A, B = jax.vmap(linear._coefficients)(grid.times.ravel())
    defined = jnp.isfinite(A).all() & jnp.isfinite(B).all()
    valid = (T > 0) & jnp.isfinite(T) & jnp.isfinite(C).all()
    status = first_failure(
        {
            Status.INVALID_INPUT: ~valid | (~defined & isinstance(linear, TimeInvariantSystem)),
            Status.NOT_FINITE: ~defined,
            Status.OVERFLOW: ~jnp.isfinite(slopes).all(),
            Status.UNRESOLVED: ~(errors.max() <= limit),
            Status.UNREACHABLE: ~controllable,
        }
    )
    excess = jnp.where(valid & defined & (jnp.diff(edges) > 0), errors / aim, 0)
    error = errors.max() + noise + P * eps
    return Kernel(edges, T, S, R, G, Y, Z, maps, inputs, excess, error, status)


def leading_inverse(linear: System) -> Float[Array, "n n"]:
    """From the right-hand side to the highest derivative."""
    return jax.vmap(linear._solve_leading, 1, 1)(jnp.eye(linear._size, dtype=linear._dtype))


def _whiten(
    factor: Float[Array, "r unknowns"],
) -> tuple[Float[Array, "r r"], Float[Array, ""], Bool[Array, ""]]:
    """Z, the relative rounding that it magnifies, and whether W is regular above rounding."""
    rank, eps = len(factor), epsilon(factor.dtype)
    # Zero columns keep Z square when there are fewer unknowns than rows.
    Z, visible = Whitening.of(jnp.pad(factor, ((0, 0), (0, max(rank - factor.shape[1], 0)))))
    # This second pass is nearly the identity. It gives Z the derivatives that the first has not.
    rows = Z @ factor
    Z = whitener(rows @ rows.T + jnp.diag(~visible).astype(Z.dtype)) @ Z
    return Z, 16 * eps * (abs(Z) @ norm(factor, axis=1)).max(), visible.all() & Z.any()
