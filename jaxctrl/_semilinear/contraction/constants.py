"""The suprema that the certificate is made of."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxctrl._collocation.collocation import Grid, halve
from jaxctrl._collocation.jumps import pinned
from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import norm
from jaxctrl._plans.status import Status
from jaxctrl._semilinear.contraction.kernel import Kernel, build_kernel, leading_inverse
from jaxctrl._semilinear.contraction.responses import SteadyResponse, look_up
from jaxctrl._semilinear.contraction.sampling import spread_over, tabulate
from jaxctrl._semilinear.contraction.suprema import (
    ONCE,
    PARABOLA_ERROR,
    polished_peaks,
    spectral_norms,
    upper_peak,
)
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.orders import differentiable_up_to


def constants(
    system: System, C: Float[Array, "r N"], T: Float[Array, ""], resolution: int | None
) -> tuple[Float[Array, " 5"], Int[Array, ""]]:
    """a, b, p, sup ‖Y(s)‖ and sup_t ∫‖k(t, s)‖ds, and the status."""
    problem = system, C, T
    # Under `grad` alone the values are known, so the mesh can still adapt.
    system, C, T = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, problem)

    def build(edges: Array) -> tuple[Kernel, Array]:
        kernel = build_kernel(system, C, T, edges)
        return kernel, kernel.excess

    kernel, intervals = tabulate(build, system, T, resolution, C)
    status = kernel.status
    if not is_traced(status) and int(status) not in (Status.OK, Status.UNREACHABLE):
        return jnp.ones(5, T.dtype), status
    figures, places = _search(system, kernel, intervals)
    # A maximum moves as the function does at the place where it is attained.
    smooth = functools.partial(_at_places, intervals=intervals)
    problem = differentiable_up_to(1, problem, ONCE)
    return with_derivatives_of(figures, smooth, *problem, kernel.edges, places), status


@compiled("intervals")
def _search(system: System, kernel: Kernel, intervals: int) -> tuple[Array, Array]:
    """The five suprema with their margins, and where they are attained."""
    # LAPACK must not see what an unresolved member of a batch may hold.
    kernel = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), kernel)
    spread = spread_over(kernel.edges, intervals)
    peaks, places = polished_peaks(functools.partial(_norms, system, kernel), 4, spread)
    times = halve(spread)
    if isinstance(kernel.S, SteadyResponse):
        integrals = lax.map(lambda t: kernel.row(t, spread)[0], times)
        area = _area(kernel, kernel.S.table)
    else:
        integrals, responses = lax.map(lambda t: kernel.row(t, spread), times)
        a, place = upper_peak(times, responses)
        peaks, places = peaks.at[0].set(a * (1 + PARABOLA_ERROR)), places.at[0].set(place)
        area = a * kernel.T
    sharp, place = upper_peak(times, integrals)
    # The two terms of k may cancel, but their errors do not.
    terms = area + 2 * norm(kernel.R.reshape(-1, kernel.R[0, 0].size), 1).max() * _area(
        kernel, kernel.G
    )
    sharp = sharp * (1 + PARABOLA_ERROR) + kernel.error * terms
    return jnp.append(peaks * (1 + kernel.error), sharp), jnp.append(places, place)


@compiled("intervals")
def _at_places(
    system: System, C: Array, T: Array, edges: Array, places: Array, intervals: int
) -> Float[Array, " 5"]:
    if not isinstance(system._linear_part, TimeInvariantSystem):
        # A maximum may sit at a jump of A or B.
        edges, places = pinned(system, edges, T), pinned(system, places, T)
    kernel, spread = build_kernel(system, C, T, edges), spread_over(edges, intervals)
    norms = _norms(system, kernel, places[:4])
    if not isinstance(kernel.S, SteadyResponse):
        norms = norms.at[0].set(kernel.row(places[0], spread)[1])
    return jnp.append(norms, kernel.row(places[4], spread)[0])


def _norms(system: System, kernel: Kernel, t: Float[Array, " 4"]) -> Float[Array, " 4"]:
    """‖S(t, 0)‖ for constant matrices, ‖B‖, ‖P‖ and ‖Y‖, each at its own time."""
    linear, edges = system._linear_part, kernel.edges
    inverse_mass = leading_inverse(linear)

    def input_matrix(t: Array) -> Array:
        return factorisations.solve(
            inverse_mass, linear._coefficients(kernel.T * t)[1][-linear._size :]
        )

    B = jax.vmap(input_matrix)(t[1:3])
    P = (look_up(edges, kernel.G, t[2]) @ B[1]).T @ kernel.Z
    S = look_up(edges, kernel.S.table, t[0]) if isinstance(kernel.S, SteadyResponse) else B[0]
    matrices = S, B[0], P, look_up(edges, kernel.Y, t[3])
    return jnp.stack([spectral_norms(matrix) for matrix in matrices])


def _area(kernel: Kernel, table: Float[Array, "P q m n"]) -> Float[Array, ""]:
    """The integral of the Frobenius norm."""
    weights = Grid.of(kernel.edges, kernel.T).weights
    return jnp.sum(weights * norm(table.reshape(*weights.shape, -1), axis=2))
