"""One long step, from the system's own Padé propagator and series about the step's middle.

With X = Ah/2 and F = exp(X), the state moves from x to F(Fx + Σₖ XᵏB√h mₖ). The mₖ are moments of
the input, whose coefficients a in orthonormal polynomials have ‖a‖² for its energy. With a cost the
input is whitened, and the state has a constant entry for each reference.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import batch_last, factorisations
from jaxctrl._linalg.balancing import balance
from jaxctrl._linalg.batch_last import adjoint, each_member, product, size
from jaxctrl._linalg.exponential import exponential
from jaxctrl._linalg.norms import norm_bound
from jaxctrl._linalg.whitening import whitener
from jaxctrl._linear.polynomials import middle_moments
from jaxctrl._linear.problem import Model, with_constants
from jaxctrl._linear.schedule import Schedule, make_schedule
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.weights import Weights
from jaxctrl._tracing.arrays import epsilon, is_double
from jaxctrl._tracing.loops import batch_max

# A is balanced only if its norm is this much larger than balancing could leave it.
_UNEVEN = 8


class Interval(NamedTuple):
    """x(h) = Ex(0) + Wp(h) and p(0) = E*p(h) - Hx(0) for the costate p. W may be a factor."""

    E: Inexact[Array, "N N *batch"]
    W: Inexact[Array, "N N *batch"]
    H: Inexact[Array, "N N"] | None = None


class Cost(NamedTuple):
    """u = whitener·v, the sizes of the constant states, and the Hamiltonian matrix times h/2."""

    whitener: Inexact[Array, "m m"]
    constants: Float[Array, " r"]
    hamiltonian: Inexact[Array, "2N 2N"] | None


class Step(NamedTuple):
    """In balanced units, x/scaling. In discrete time X and F are None."""

    scaling: Float[Array, "N *batch"]
    h: Float[Array, "*batch"]
    steps: Float[Array, "*batch"]
    X: Inexact[Array, "N N *batch"] | None
    F: Inexact[Array, "N N *batch"] | None
    B: Inexact[Array, "N m *batch"]
    # The state moves from x to Ex + Ga. G is None where the series costs less.
    E: Inexact[Array, "N N *batch"]
    G: Inexact[Array, "N qm *batch"] | None
    cost: Cost | None
    # Doubling starts from a step or a part of one, over which the free response is `free`.
    schedule: Schedule
    first: Interval
    free: Inexact[Array, "N N *batch"]
    # How many roundings A and B are off by. For a factor, the error in each column of G, and the
    # size of the columns that it leaves out.
    roundings: Float[Array, "*batch"]
    noise: Float[Array, "qm *batch"] | None = None
    left_out: Any = 0.0

    @property
    def is_factored(self) -> bool:
        return self.noise is not None


def series_lengths(dtype: np.dtype, factored: bool) -> tuple[int, int]:
    """The polynomials and terms that are exact to rounding, where X grows at the rate 3 or 2."""
    if is_double(dtype):
        return (24, 28) if factored else (20, 24)
    return (14, 20) if factored else (12, 16)


def make_step(model: Model, doublings: int, polynomials: int | None) -> Step:
    """With a number of `polynomials`, the first interval has a factor of W."""
    system, T, weights = model.system, model.T, model.weights
    A, B, roundings = each_member(_matrices, T)(system)
    scaling = _scaling(lax.stop_gradient(A))
    ratios, S, cost, hamiltonian = scaling / scaling[:, None], None, None, None
    A, B = A * ratios, B / scaling[:, None]
    if weights is not None:
        scaling, B, S, cost = _weigh(weights, scaling, B, T)

    if system.discrete:
        schedule = each_member(lambda T: make_schedule(T, None, doublings), T)(T)
        noise = epsilon(T.dtype) * jnp.sqrt(batch_last.squares(B, 0)) if polynomials else None
        if S is not None:
            first = Interval(
                with_constants(A, len(S), 1), with_constants(B @ adjoint(B), len(S), 0), S
            )
        else:
            first = Interval(A, batch_last.compress(B) if polynomials else B @ adjoint(B))
        h, steps = schedule.fixed, lax.stop_gradient(T)
        return Step(
            scaling, h, steps, None, None, B, A, B, cost, schedule, first, A, roundings, noise
        )

    # The first interval is 2^-halvings of a step.
    growth = _growth_rate(lax.stop_gradient(A * T)) if polynomials else None
    if growth is not None:
        pace, halvings = growth[0] / T / 6, 0
    elif S is None:
        pace, halvings = norm_bound(A), 2
    else:
        G = with_constants(B @ adjoint(B), len(S), 0)
        hamiltonian = jnp.block(
            [[with_constants(A, len(S), 0), G], [S, -adjoint(with_constants(A, len(S), 0))]]
        )
        pace, halvings = norm_bound(hamiltonian) / 2, 1
    levels = functools.partial(make_schedule, doublings=doublings + halvings, least=halvings)
    schedule = each_member(levels, T)(T, pace)
    h = schedule.step(T) * 2**halvings
    steps = 1 / (schedule.fraction * 2**halvings)
    propagator = each_member(lambda system, t: system._propagator(t), T)
    free = propagator(system, h / max(2**halvings, 2)) * ratios
    F = product(free, free) if halvings == 2 else free
    X, E, driven = A * (h / 2), product(F, F), B * jnp.sqrt(h)
    step = Step(
        scaling, h, steps, X, F, driven, E, None, cost, schedule, Interval(E, E), free, roundings
    )

    if polynomials and growth is not None:
        return _with_factor(step, polynomials, growth[0] / steps / 2, growth[1])
    if cost is None or hamiltonian is None:
        return step._replace(first=Interval(free, _short_gramian(A, B, h / 4, free)))
    cost = cost._replace(hamiltonian=hamiltonian * (h / 2))
    return step._replace(cost=cost, first=_from_hamiltonian(exponential(hamiltonian * (h / 2))))


def powers(X: Array, columns: Array, count: int) -> Inexact[Array, "count N k *batch"]:
    """Xᵏ·columns for k = 0, 1, …."""

    def advance(power: Array, _: None) -> tuple[Array, Array]:
        return product(X, power), power

    # On a batch of small matrices, the loop's counter and copies cost nearly as much as its work.
    return lax.scan(advance, columns, length=count, unroll=4 if X.ndim > 2 else 1)[1]


def combined(table: np.ndarray, terms: Array) -> Array:
    """Sums of the terms along their first axis, with the weights in each row of a table."""
    return jnp.tensordot(table.astype(terms.dtype), terms, 1)


def _matrices(system: TimeInvariantSystem) -> tuple[Array, Array, Array]:
    form, roundings = system.first_order(), lax.stop_gradient(system)._companion_condition()
    return form.A, form.B, jnp.asarray(roundings, form.A.real.dtype)


def _scaling(A: Inexact[Array, "N N *batch"]) -> Float[Array, "N *batch"]:
    """Balancing, which most batches can skip."""
    entries = abs(A)
    least = batch_last.summed(entries * entries.swapaxes(0, 1), 0, 1)
    uneven = batch_last.squares(A, 0, 1) > _UNEVEN**2 * least

    def balanced() -> Array:
        scaling = balance(jnp.moveaxis(A, (0, 1), (-2, -1)))
        return jnp.where(uneven, jnp.moveaxis(scaling, -1, 0), 1)

    return lax.cond(batch_max(uneven), balanced, lambda: jnp.ones_like(entries[0]))


def _weigh(
    weights: Weights, scaling: Array, B: Array, T: Array
) -> tuple[Array, Array, Array, Cost]:
    """The units in which BB* and S are of one size, and B and S in them."""
    root = adjoint(whitener(weights.R))
    B, references = B @ root, weights.references / scaling[:, None]
    constants = abs(lax.stop_gradient(references)).sum(axis=0)
    constants = jnp.where(constants > 0, constants, 1)
    S = scaling[:, None] * weights.S * scaling
    pull = -S @ (references / constants)
    S = jnp.block([[S, pull], [adjoint(pull), -adjoint(references / constants) @ pull]])
    drive = norm_bound(B)
    coupling = jnp.maximum(drive * jnp.sqrt(norm_bound(S)), 2.0**-20 / T)
    unit = lax.stop_gradient(drive / jnp.sqrt(coupling))
    return scaling * unit, B / unit, S * unit**2, Cost(root, constants / unit, None)


def _from_hamiltonian(flow: Inexact[Array, "2N 2N"]) -> Interval:
    N = len(flow) // 2
    back = factorisations.inverse(flow[N:, N:])
    return Interval(adjoint(back), flow[:N, N:] @ back, back @ flow[N:, :N])


def _short_gramian(A: Array, B: Array, h: Array, E: Array) -> Array:
    """W for ‖A‖h ≤ 1, which is (exp(h𝓛) - 1)/𝓛 applied to BB*, for the map 𝓛(X) = AX + XA*.

    With Padé's exp(z) ≈ p(z)/p(-z) and P(z) = (p(z) - 1)/z, (exp(z) - 1)/z ≈ P(z) + exp(z)P(-z).
    E gives exp(h𝓛), so this takes half the terms of Taylor's series.
    """
    degree, power = 9 if is_double(A.dtype) else 6, B @ adjoint(B)
    parts = [jnp.zeros_like(power)] * 2
    for k in range(degree):
        if k:
            half = A @ power
            power = h * (half + adjoint(half))
        parts[k % 2] += math.comb(degree, k + 1) / math.perm(2 * degree, k + 1) * power
    even, odd = parts
    return h * (even + odd + E @ (even - odd) @ adjoint(E))


def _growth_rate(M: Array) -> tuple[Array, Array]:
    """‖Mᵏ‖ ≤ excess·rateᵏ for every k, with a rate far nearer the spectral radius than ‖M‖ is."""
    sizes = jnp.sqrt(batch_last.squares(powers(M, M, 4), 1, 2))
    rate = jnp.maximum(jnp.maximum(jnp.sqrt(jnp.sqrt(sizes[3])), sizes[0] / 8), epsilon(M.dtype))
    ratios = (sizes[k] / rate ** (k + 1) for k in range(3))
    return rate, functools.reduce(jnp.maximum, ratios, jnp.ones_like(rate))


def _with_factor(step: Step, polynomials: int, rate: Array, excess: Array) -> Step:
    """The response Gⱼ to the j-th polynomial starts with the j-th power of X.

    Its rounding error shrinks with it, so a short horizon keeps its digits, however ill-conditioned
    its Gramian is.
    """
    X, F, B = step.X, step.F, step.B
    assert X is not None
    assert F is not None
    eps, terms = epsilon(X.dtype), series_lengths(X.dtype, True)[1]
    table = middle_moments(polynomials + 1, terms + 2).copy()
    G = combined(table[:-1, :terms], powers(X, product(F, B), terms).swapaxes(1, 2))
    G = G.reshape(-1, *X.shape[1:]).swapaxes(0, 1)

    # The terms that were summed count by their rounding, and the others in full. The more states
    # there are, the more a product of Frobenius norms overstates that rounding.
    table[:-1, :terms] *= eps / min(len(X) ** 2 / 8, 16)
    low = jnp.stack([excess * rate**k for k in range(6)])
    growth = jnp.concatenate([low * rate**k for k in range(0, terms + 2, 6)])[: terms + 2]
    bounds = combined(abs(table), growth) * (size(F) * size(B))
    noise = jnp.repeat(bounds[:-1], B.shape[1], axis=0) + eps * jnp.sqrt(batch_last.squares(G, 0))
    first = Interval(step.E, batch_last.compress(G))
    return step._replace(G=G, first=first, free=step.E, noise=noise, left_out=bounds[-1])
