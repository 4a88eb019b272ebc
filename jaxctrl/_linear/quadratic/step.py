"""The cheapest motions over one step.

The state is balanced and has one more entry, a constant that carries the reference. The input is
whitened, v = R^(1/2) u, and a holds its coefficients. Over the step the state moves from x to
Φx + Ga, at the cost ‖a‖² + ‖F(free·x + forced·a)‖², which Gauss's rule sums over its nodes.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import compensated, factorisations
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.factorisations import at_least_square
from jaxctrl._linalg.norms import adjoint
from jaxctrl._linear.doubling import Packing, pack, repack
from jaxctrl._linear.polynomials import polynomial_count
from jaxctrl._linear.quadratic.weights import anchored, rewhiten
from jaxctrl._linear.schedule import Schedule
from jaxctrl._linear.step import (
    balanced_dynamics,
    exact_step_matrices,
    powers_of,
    step_propagator,
    step_response,
)
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.weights import Roots, Weights
from jaxctrl._tracing.arrays import is_double
from jaxctrl._tracing.derivatives import variation


class Model(NamedTuple):
    """A system and a cost, with the units and the step that they are solved in."""

    system: TimeInvariantSystem
    weights: Weights
    T: Float[Array, ""]
    roots: Roots
    schedule: Schedule

    def constant(self) -> Float[Array, ""]:
        """The last entry of the state, which is as large as the balanced reference."""
        reference = lax.stop_gradient(self.weights.reference)
        return compensated.power_of_two(abs(reference / self.schedule.scaling).max())

    def deviation(self) -> Inexact[Array, "N N+1"]:
        """What takes the state to x - xr."""
        reference = self.weights.reference / self.constant()
        return jnp.column_stack([jnp.diag(self.schedule.scaling), -reference])

    def by_input(self, a: Inexact[Array, "qm ..."]) -> Inexact[Array, "q m ..."]:
        """One step's coefficients, a row for each polynomial and a column for each input."""
        rows, m = 1 if self.system.discrete else polynomial_count(a.dtype), self.system._inputs
        return a[: rows * m].reshape(rows, m, *a.shape[1:])


class Interval(NamedTuple):
    """From x, the coordinates c lead to Ex + Lc at the cost x*Hx + ‖c‖².

    The cheapest motion to its end has c = L*λ, where λ is the costate there. S is what the
    packings leave out of LL*, as in `_response.doubling`, and is None where it is not kept.
    """

    E: Any
    L: Any
    H: Any
    S: Any = None


class Step(NamedTuple):
    """The input of a step, u = whitener·a with a = Kx + Pc + rest·λ, and what was frozen for it."""

    K: Inexact[Array, "qm N"]
    P: Inexact[Array, "qm N"]
    rest: Inexact[Array, "qm N"]
    whitener: Inexact[Array, "m m"]
    packing: Packing
    basis: Inexact[Array, "N N"]


class OpenLoop(NamedTuple):
    """Φ - I, the response G to a, and that to the coefficients of u itself."""

    growth: Inexact[Array, "N N"]
    G: Inexact[Array, "N qm"]
    direct: Inexact[Array, "N q m"]


def exact_step(model: Model) -> tuple[Step, Interval, OpenLoop]:
    """The step, with E and L in compensated arithmetic and a factor F of H = F*F in place of H."""
    system, _, T, (F, whitener), schedule = model
    Phi, direct = exact_step_matrices(system, schedule, T)
    Phi = Compensated(_with_constant(Phi.high, 1), _with_constant(Phi.low, 0))
    G = compensated.graded_product(
        direct.map(lambda part: part.reshape(-1, system._inputs)), Compensated.of(whitener)
    ).map(lambda part: _with_constant_row(part.reshape(len(F), -1)))
    packing = pack(G)[1]
    F = F @ model.deviation()
    step, motion = _minimise(model, adjoint(F) @ F, whitener, packing, None)
    rows = jnp.vstack([step.K, (F @ motion).reshape(-1, len(Phi.high))])
    E = with_feedback(Phi, G, step.K)
    interval = Interval(E, G @ step.P, factorisations.triangle(rows), packing.R @ step.rest)
    growth = (Phi.high - jnp.eye(len(Phi.high), dtype=F.dtype)) + Phi.low
    direct = jnp.pad(direct.high, ((0, 1), (0, 0))).reshape(len(growth), -1, system._inputs)
    return step, interval, OpenLoop(growth, G.high, direct)


def smooth_step(model: Model, frozen: Step) -> tuple[Step, Interval]:
    """The same in ordinary precision, with derivatives. No root of S is differentiated."""
    system, weights, T, (F, _), schedule = model
    whitener, deviation = rewhiten(frozen.whitener, weights.R), model.deviation()
    S = adjoint(deviation) @ anchored(adjoint(F) @ F, weights.S) @ deviation
    direct = step_response(system, schedule, T)
    G = _with_constant_row((direct.reshape(-1, system._inputs) @ whitener).reshape(len(F), -1))
    packing = repack(variation(G), frozen.packing)[1]
    step, motion = _minimise(model, S, whitener, packing, frozen.basis)
    H = adjoint(step.K) @ step.K + jnp.einsum("ina,inb->ab", motion.conj(), S @ motion)
    E = _with_constant(step_propagator(system, schedule, T), 1) + G @ step.K
    return step, Interval(E, G @ step.P, H, packing.R @ step.rest)


def with_feedback(E: Compensated, L: Compensated, K: Array) -> Compensated:
    """E + LK."""
    gains = jnp.vstack([jnp.eye(len(E.high), dtype=K.dtype), K])
    return compensated.graded_product(compensated.hstack([E, L]), Compensated.of(gains))


def _minimise(
    model: Model, S: Array, whitener: Array, packing: Packing, basis: Array | None
) -> tuple[Step, Array]:
    """The step, and the weighted states at the nodes that follow from x with c = 0.

    With W = (I + forced*·S·forced)⁻¹, the best input is a = W(G*λ - forced*·S·free·x). The packing
    G*λ = Qc' + R*λ is taken first, so W never meets the cancellation in G*λ.
    """
    Q, R = packing
    if model.system.discrete:
        K, WQ, WR = jnp.zeros_like(Q), Q, adjoint(R)
        motion = jnp.eye(len(S), dtype=S.dtype)[None]
    else:
        free, forced, curvature = _at_nodes(model, S, whitener)
        spare = (0, len(Q) - len(curvature))
        pull = jnp.pad(jnp.einsum("ina,inb->ab", forced.conj(), S @ free), (spare, (0, 0)))
        form = jnp.eye(len(Q), dtype=S.dtype) + jnp.pad(curvature, spare)
        solved = factorisations.solve(form, jnp.hstack([-pull, Q, adjoint(R)]))
        K, WQ, WR = jnp.split(solved, 3, axis=1)
        motion = free + forced @ K[: len(curvature)]
    if basis is None:
        basis = adjoint(factorisations.inverse_cholesky(adjoint(Q) @ WQ))
    else:
        basis = rewhiten(basis, adjoint(Q) @ WQ)
    P = WQ @ basis
    return Step(K, P, WR - P @ adjoint(R @ P), whitener, packing, basis), motion


def _at_nodes(model: Model, S: Array, whitener: Array) -> tuple[Array, Array, Array]:
    """`free`, `forced` and forced*·S·forced."""
    A, B = balanced_dynamics(model.system, model.schedule)
    A, B = _with_constant(A, 0), jnp.pad(B @ whitener, ((0, 1), (0, 0)))
    h, N = model.schedule.step(model.T), len(A)
    of_state, of_input = (table.astype(A.dtype) for table in _node_tables(h.dtype))
    columns = jnp.hstack([jnp.sqrt(h) * jnp.eye(N, dtype=A.dtype), h * B])
    powers = powers_of(A * h, columns)[: of_state.shape[1]]
    free, driven = jnp.tensordot(of_state, powers[:, :, :N], 1), powers[:, :, N:]
    forced = jnp.einsum("ijk,knm->injm", of_input, driven).reshape(len(free), N, -1)
    # Summing over the nodes first takes a sixth of the work of the plain product.
    pairs = jnp.einsum("kna,lnb->klab", driven.conj(), S @ driven)
    curvature = jnp.einsum("jkJl,klab->jaJb", np.tensordot(of_input, of_input, (0, 0)), pairs)
    return free, forced, curvature.reshape(forced.shape[2], -1)


@functools.cache
def _node_tables(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """τᵏ/k!, and its convolution with each polynomial, times the root of the weight of node τ."""
    q, k = polynomial_count(dtype), np.arange(18 if is_double(dtype) else 11)
    factorials = np.array([math.factorial(each) for each in k], float)
    (nodes, weights), (inner, inner_weights) = _gauss(q), _gauss(q + len(k))
    of_state = np.sqrt(weights)[:, None] * nodes[:, None] ** k / factorials
    values = np.polynomial.legendre.legvander(2 * np.outer(nodes, inner) - 1, q - 1)
    values *= np.sqrt(2 * np.arange(q) + 1) * (np.outer(nodes, inner_weights))[:, :, None]
    return of_state, np.einsum("isj,sk,ik->ijk", values, (1 - inner[:, None]) ** k, of_state)


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _with_constant(matrix: Array, corner: int) -> Array:
    return jnp.pad(matrix, (0, 1)).at[-1, -1].set(corner)


def _with_constant_row(G: Array) -> Array:
    return at_least_square(jnp.pad(G, ((0, 1), (0, 0))))
