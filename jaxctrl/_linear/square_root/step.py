"""The cheapest motions over one short step.

Over the step the state moves from x to Φx + Ga, where a holds the input: its value in discrete
time, and otherwise its coefficients in orthonormal polynomials. With a cost, the input is whitened
and the state has a constant entry for each reference. The step then costs
‖a‖² + ‖F(free·x + forced·a)‖², which Gauss's rule sums over its nodes.
"""

import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import compensated, factorisations
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.factorisations import at_least_square
from jaxctrl._linalg.norms import adjoint
from jaxctrl._linear import polynomials
from jaxctrl._linear.problem import Model, with_constants
from jaxctrl._linear.square_root.packing import Packing, pack, repack, rewhiten
from jaxctrl._linear.square_root.plant import Plant, series_lengths
from jaxctrl._tracing.derivatives import anchored, variation


class Interval(NamedTuple):
    """From x, the coordinates c lead to Ex + Lc at the cost x*Hx + ‖c‖².

    The cheapest motion to its end has c = L*λ, where λ is the costate there. S is what the packings
    leave out of LL*. H is None without a cost, and S where it is not kept.
    """

    E: Any
    L: Any
    H: Any = None
    S: Any = None


class Motion(NamedTuple):
    """Over an interval, the first state, the coordinates and the last costate, as columns."""

    x: Inexact[Array, "N k"]
    c: Inexact[Array, "N k"]
    costate: Inexact[Array, "N k"]


class Step(NamedTuple):
    """A step's input is whitener·a with a = Kx + Pc + rest·λ. Without a cost, a is the input."""

    packing: Packing
    P: Inexact[Array, "qm N"]
    rest: Inexact[Array, "qm N"]
    K: Inexact[Array, "qm N"] | None = None
    whitener: Inexact[Array, "m m"] | None = None
    basis: Inexact[Array, "N N"] | None = None

    def input(self, model: Model, motion: Motion) -> Inexact[Array, "q m k"]:
        a = self.P @ motion.c + self.rest @ motion.costate
        if self.K is None or self.whitener is None:
            return by_input(model, a)
        return self.whitener @ by_input(model, a + self.K @ motion.x)


def by_input(model: Model, a: Inexact[Array, "qm k"]) -> Inexact[Array, "q m k"]:
    """One step's coefficients, a row for each polynomial and a column for each input."""
    rows, m = 1 if model.system.discrete else series_lengths(a.dtype)[0], model.system._inputs
    return a[: rows * m].reshape(rows, m, -1)


def exact_step(
    model: Model, plant: Plant, A: Compensated, B: Compensated
) -> tuple[Step, Interval, Compensated, Inexact[Array, "N qm"]]:
    """The step, its interval with a factor of H in place of H, Φ, and G before whitening."""
    Phi, direct = (A, B) if model.system.discrete else _exact_response(A, B, plant.step(model))
    if plant.roots is None:
        L, packing = pack(direct.map(at_least_square))
        step = Step(packing, packing.Q, adjoint(packing.R))
        return step, Interval(Phi, L, None, packing.R @ step.rest), Phi, direct.high
    (F, whitener), deviation = plant.roots, plant.deviation(model)
    N = deviation.shape[1]
    Phi = Compensated(*(with_constants(M, N, one) for M, one in zip(Phi, (1, 0), strict=True)))
    G = compensated.graded_product(
        direct.map(lambda part: part.reshape(-1, len(whitener))), Compensated.of(whitener)
    ).map(lambda part: _padded_rows(part.reshape(len(F), -1), deviation))
    packing, F = pack(G)[1], F @ deviation
    step, motion = _minimise(model, plant, adjoint(F) @ F, packing, whitener, None)
    assert step.K is not None
    H = factorisations.triangle(jnp.vstack([step.K, (F @ motion).reshape(-1, F.shape[1])]))
    interval = Interval(with_feedback(Phi, G, step.K), G @ step.P, H, packing.R @ step.rest)
    return step, interval, Phi, direct.high


def smooth_step(model: Model, plant: Plant, frozen: Step) -> tuple[Step, Interval]:
    """The same in ordinary precision, with derivatives. No root of S is differentiated."""
    Phi, G = response(model, plant.A, plant.B, plant.step(model))
    if plant.roots is None or model.weights is None or frozen.whitener is None:
        L, packing = repack(variation(at_least_square(G)), frozen.packing)
        step = Step(packing, packing.Q, adjoint(packing.R))
        return step, Interval(Phi, L, None, packing.R @ step.rest)
    whitener, deviation = rewhiten(frozen.whitener, model.weights.R), plant.deviation(model)
    F = plant.roots.F
    S = adjoint(deviation) @ anchored(adjoint(F) @ F, model.weights.S) @ deviation
    G = _padded_rows((G.reshape(-1, len(whitener)) @ whitener).reshape(len(F), -1), deviation)
    packing = repack(variation(G), frozen.packing)[1]
    step, motion = _minimise(model, plant, S, packing, whitener, frozen.basis)
    assert step.K is not None
    H = adjoint(step.K) @ step.K + jnp.einsum("ina,inb->ab", motion.conj(), S @ motion)
    E = with_constants(Phi, len(S), 1) + G @ step.K
    return step, Interval(E, G @ step.P, H, packing.R @ step.rest)


def response(model: Model, A: Array, B: Array, h: Float[Array, ""]) -> tuple[Array, Array]:
    """Φ and G in ordinary precision."""
    if model.system.discrete:
        return A, B
    powers = _powers(A * h, jnp.hstack([jnp.eye(len(A), dtype=A.dtype), B]))
    inverse_factorials = np.array([1 / math.factorial(k) for k in range(len(powers))], A.dtype)
    sums = jnp.tensordot(jnp.vstack([inverse_factorials, _weights(h, A.dtype)]), powers, 1)
    return _parts(sums)


def with_feedback(E: Compensated, L: Compensated, K: Any) -> Compensated:
    """E + LK."""
    gains = jnp.vstack([jnp.eye(len(E.high), dtype=K.dtype), K])
    return compensated.graded_product(compensated.hstack([E, L]), Compensated.of(gains))


def state_within(
    plant: Plant, x: Array, coefficients: Inexact[Array, "q m"], h: Array, part: Array
) -> Inexact[Array, " N"]:
    """The state after a time τ = h·part: Σ (Aτ)ᵏ (x/k! + τB ∫₀¹ (1 - s)ᵏ/k! u(τs) ds)."""
    q, terms = series_lengths(h.dtype)
    nodes, weights = polynomials.gauss_rule(q)
    rule = polynomials.end_moments(q, terms).T @ (polynomials.values_at(nodes, q).T * weights)
    inputs = polynomials.evaluate(coefficients, part * nodes.astype(h.dtype))
    forcing = jnp.sqrt(h) * part * (inputs @ plant.B.T)

    def horner(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return h * part * (plant.A @ total) + term[0] * x + term[1] @ forcing, None

    inverse_factorials = np.array([1 / math.factorial(k) for k in range(terms)])
    rows = jnp.asarray(inverse_factorials, h.dtype), jnp.asarray(rule, h.dtype)
    return lax.scan(horner, jnp.zeros_like(x), rows, reverse=True)[0]


def _exact_response(A: Compensated, B: Compensated, h: Array) -> tuple[Compensated, Compensated]:
    """Φ and G in compensated arithmetic. Taylor's series needs no solve, so it keeps the digits."""
    N, dtype = len(A.high), A.high.dtype
    Ah = (A.map(lambda part: part.reshape(-1, 1)) @ h.astype(dtype)[None]).map(
        lambda part: part.reshape(N, N)
    )
    powers = _powers(Ah, compensated.hstack([Compensated.of(jnp.eye(N, dtype=dtype)), B]))
    # One product sums both series. The rounding of G's weights acts like rounding in the input.
    terms = len(powers.high)
    for_E = Compensated.of_fractions([Fraction(1, math.factorial(k)) for k in range(terms)], dtype)
    weights = jax.tree.map(
        lambda *rows: jnp.vstack(rows), for_E, Compensated.of(_weights(h, dtype))
    )
    sums = weights @ powers.map(lambda part: part.reshape(terms, -1))
    high, low = (_parts(part.reshape(len(part), N, -1)) for part in sums)
    return Compensated(high[0], low[0]), Compensated(high[1], low[1])


def _powers(Ah: Any, columns: Any) -> Any:
    """(Ah)ᵏ·columns for k = 0, 1, …, in ordinary or compensated arithmetic."""
    length = series_lengths(jax.tree.leaves(Ah)[0].dtype)[1]
    return lax.scan(lambda power, _: (Ah @ power, power), columns, length=length)[1]


def _weights(h: Float[Array, ""], dtype: np.dtype) -> Inexact[Array, "q terms"]:
    """What turns the powers (Ah)ᵏB into the response to each polynomial."""
    table = polynomials.end_moments(*series_lengths(dtype)).astype(h.dtype)
    return (jnp.sqrt(h) * table).astype(dtype)


def _parts(sums: Inexact[Array, "1+q N N+m"]) -> tuple[Array, Array]:
    N = sums.shape[1]
    return sums[0, :, :N], sums[1:, :, N:].swapaxes(0, 1).reshape(N, -1)


def _minimise(
    model: Model, plant: Plant, S: Array, packing: Packing, whitener: Array, frozen: Array | None
) -> tuple[Step, Array]:
    """The step's gains, and the weighted states at the nodes that follow from x with c = 0.

    With W = (I + forced*·S·forced)⁻¹, the best input is a = W(G*λ - forced*·S·free·x). The packing
    G*λ = Qc' + R*λ is taken first, so W never meets the cancellation in G*λ.
    """
    Q, R = packing
    if model.system.discrete:
        K, WQ, WR = jnp.zeros_like(Q), Q, adjoint(R)
        motion = jnp.eye(len(S), dtype=S.dtype)[None]
    else:
        free, forced, curvature = _at_nodes(plant.A, plant.B @ whitener, S, plant.step(model))
        spare = (0, len(Q) - len(curvature))
        pull = jnp.pad(jnp.einsum("ina,inb->ab", forced.conj(), S @ free), (spare, (0, 0)))
        form = jnp.eye(len(Q), dtype=S.dtype) + jnp.pad(curvature, spare)
        solved = factorisations.solve(form, jnp.hstack([-pull, Q, adjoint(R)]))
        K, WQ, WR = jnp.split(solved, 3, axis=1)
        motion = free + forced @ K[: len(curvature)]
    if frozen is None:
        basis = adjoint(factorisations.inverse_cholesky(adjoint(Q) @ WQ))
    else:
        basis = rewhiten(frozen, adjoint(Q) @ WQ)
    P = WQ @ basis
    return Step(packing, P, WR - P @ adjoint(R @ P), K, whitener, basis), motion


def _at_nodes(A: Array, B: Array, S: Array, h: Array) -> tuple[Array, Array, Array]:
    """`free`, `forced` and forced*·S·forced."""
    N = len(S)
    A, B = with_constants(A, N, 0), jnp.pad(B, ((0, N - len(B)), (0, 0)))
    of_state, of_input = (table.astype(A.dtype) for table in _node_tables(h.dtype))
    columns = jnp.hstack([jnp.sqrt(h) * jnp.eye(N, dtype=A.dtype), h * B])
    powers = _powers(A * h, columns)[: of_state.shape[1]]
    free, driven = jnp.tensordot(of_state, powers[:, :, :N], 1), powers[:, :, N:]
    forced = jnp.einsum("ijk,knm->injm", of_input, driven).reshape(len(free), N, -1)
    # Summing over the nodes first takes a sixth of the work of the plain product.
    pairs = jnp.einsum("kna,lnb->klab", driven.conj(), S @ driven)
    curvature = jnp.einsum("jkJl,klab->jaJb", np.tensordot(of_input, of_input, (0, 0)), pairs)
    return free, forced, curvature.reshape(forced.shape[2], -1)


@functools.cache
def _node_tables(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """τᵏ/k!, and its convolution with each polynomial, times the root of the weight of node τ."""
    q = series_lengths(dtype)[0]
    k = np.arange(q + 2)
    factorials = np.array([math.factorial(each) for each in k], float)
    (nodes, weights), (inner, inner_weights) = map(polynomials.gauss_rule, (q, q + len(k)))
    of_state = np.sqrt(weights)[:, None] * nodes[:, None] ** k / factorials
    values = polynomials.values_at(np.outer(nodes, inner), q)
    values *= np.outer(nodes, inner_weights)[:, :, None]
    return of_state, np.einsum("isj,sk,ik->ijk", values, (1 - inner[:, None]) ** k, of_state)


def _padded_rows(G: Array, like: Array) -> Array:
    return at_least_square(jnp.pad(G, ((0, like.shape[1] - len(G)), (0, 0))))
