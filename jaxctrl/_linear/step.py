"""One step of a linear system, in balanced units.

Over a step the state moves from x to Ex + Ga, where a holds the input: its value in discrete
time, and otherwise its coefficients in polynomials that are orthonormal over the step. So ‖a‖²
is the input's energy, and GG* is the Gramian of the step.
"""

import math
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import compensated
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._linalg.norms import adjoint
from jaxctrl._linear import polynomials
from jaxctrl._linear.schedule import Schedule
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import is_double
from jaxctrl._tracing.loops import zeros_unless


def balanced_dynamics(
    system: TimeInvariantSystem, schedule: Schedule
) -> tuple[Inexact[Array, "N N"], Inexact[Array, "N m"]]:
    form = zeros_unless(schedule.valid, system).first_order()
    return schedule.balanced(form.A), schedule.balanced_columns(form.B)


def step_propagator(
    system: TimeInvariantSystem, schedule: Schedule, T: Float[Array, ""]
) -> Inexact[Array, "N N"]:
    """E, in a form that can be differentiated."""
    if system.discrete:
        return balanced_dynamics(system, schedule)[0]
    # Masking both before and after keeps the NaN of an invalid system out of every derivative.
    system, h = zeros_unless(schedule.valid, (system, schedule.step(T)))
    return schedule.balanced(system._propagator(h))


def step_response(
    system: TimeInvariantSystem, schedule: Schedule, T: Float[Array, ""]
) -> Inexact[Array, "N qm"]:
    """G, in a form that can be differentiated."""
    A, B = balanced_dynamics(system, schedule)
    if system.discrete:
        return B
    h = schedule.step(T)
    return _wide(jnp.tensordot(_weights(h, A.dtype), powers_of(A * h, B), 1))


def step_gramian(
    system: TimeInvariantSystem, schedule: Schedule, T: Float[Array, ""], E: Inexact[Array, "N N"]
) -> Inexact[Array, "N N"]:
    """GG*, which is (exp(h𝓛) - 1)/𝓛 applied to BB*, for the map 𝓛(X) = AX + XA*.

    With Padé's exp(z) ≈ p(z)/p(-z) and P(z) = (p(z) - 1)/z, (exp(z) - 1)/z ≈ P(z) + exp(z)P(-z).
    E gives exp(h𝓛), so this takes half the terms of Taylor's series.
    """
    A, B = balanced_dynamics(system, schedule)
    if system.discrete:
        return B @ adjoint(B)
    # The norm of h𝓛 is at most 2, where these degrees are exact to rounding.
    h, degree = schedule.step(T), 9 if is_double(A.dtype) else 6
    power = B @ adjoint(B)
    parts = [jnp.zeros_like(power)] * 2
    for k in range(degree):
        if k:
            half = A @ power
            power = h * (half + adjoint(half))
        parts[k % 2] += math.comb(degree, k + 1) / math.perm(2 * degree, k + 1) * power
    even, odd = parts
    return h * (even + odd + E @ (even - odd) @ adjoint(E))


def exact_step_matrices(
    system: TimeInvariantSystem, schedule: Schedule, T: Float[Array, ""]
) -> tuple[Compensated, Compensated]:
    """E and G in compensated arithmetic. Taylor's series needs no solve, so it keeps the digits."""
    A, B = system._exact_dynamics()
    A, B = A.map(schedule.balanced), B.map(schedule.balanced_columns)
    if system.discrete:
        return A, B
    h, N, dtype = schedule.step(T), len(A.high), system._dtype
    Ah = (A.map(lambda part: part.reshape(-1, 1)) @ h.astype(dtype)[None]).map(
        lambda part: part.reshape(N, N)
    )
    powers = powers_of(Ah, compensated.hstack([Compensated.of(jnp.eye(N, dtype=dtype)), B]))
    # One product sums both series. The rounding of G's weights acts like rounding in the input.
    terms = len(powers.high)
    for_E = Compensated.of_fractions([Fraction(1, math.factorial(k)) for k in range(terms)], dtype)
    weights = jax.tree.map(
        lambda *rows: jnp.vstack(rows), for_E, Compensated.of(_weights(h, dtype))
    )
    sums = weights @ powers.map(lambda part: part.reshape(terms, -1))
    sums = sums.map(lambda part: part.reshape(len(part), N, -1))
    return sums.map(lambda part: part[0, :, :N]), sums.map(lambda part: _wide(part[1:, :, N:]))


def input_at(
    system: TimeInvariantSystem,
    schedule: Schedule,
    T: Float[Array, ""],
    part: Float[Array, ""],
    coefficients: Inexact[Array, "q m"],
) -> Inexact[Array, " m"]:
    """The input after the given part of a step. In discrete time, a whole step ends the plan."""
    if system.discrete:
        return jnp.where(part < 1, coefficients[0], 0)
    return input_within_step(coefficients, schedule.step(T), part)


def state_at(
    system: TimeInvariantSystem,
    schedule: Schedule,
    T: Float[Array, ""],
    part: Float[Array, ""],
    coefficients: Inexact[Array, "q m"],
    x: Inexact[Array, " N"],
) -> Inexact[Array, " N"]:
    """The state there, in the system's own units, from the balanced state x at the step's start."""
    A, B = balanced_dynamics(system, schedule)
    if system.discrete:
        return schedule.scaling * jnp.where(part < 1, x, A @ x + B @ coefficients[0])
    return schedule.scaling * state_within_step(A, B, x, coefficients, schedule.step(T), part)


def input_within_step(
    coefficients: Inexact[Array, "q m"], h: Float[Array, ""], part: Float[Array, "..."]
) -> Inexact[Array, "... m"]:
    """The input after the given part of a step."""
    values = polynomials.legendre(part).astype(coefficients.dtype)
    return jnp.tensordot(values, coefficients, (0, 0)) / jnp.sqrt(h)


def state_within_step(
    A: Inexact[Array, "N N"],
    B: Inexact[Array, "N m"],
    x: Inexact[Array, " N"],
    coefficients: Inexact[Array, "q m"],
    h: Float[Array, ""],
    part: Float[Array, ""],
) -> Inexact[Array, " N"]:
    """The state after a time τ = h·part: Σ (Aτ)ᵏ (x/k! + τB ∫₀¹ (1 - s)ᵏ/k! u(τs) ds)."""
    nodes, rule = polynomials.moment_rule(h.dtype)
    elapsed = h * part
    forcing = elapsed * (input_within_step(coefficients, h, part * nodes) @ B.T)
    inverse_factorials = polynomials.moments(h.dtype)[:, 0] * range(1, len(rule) + 1)

    def horner(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return elapsed * (A @ total) + term[0] * x + term[1] @ forcing, None

    terms = jnp.asarray(inverse_factorials, h.dtype), jnp.asarray(rule)
    return lax.scan(horner, jnp.zeros_like(x), terms, reverse=True)[0]


def powers_of(Ah: Any, columns: Any) -> Any:
    """(Ah)ᵏ columns for k = 0, 1, …, in ordinary or compensated arithmetic."""
    length = polynomials.series_length(jax.tree.leaves(Ah)[0].dtype)
    return lax.scan(lambda power, _: (Ah @ power, power), columns, length=length)[1]


def _weights(h: Float[Array, ""], dtype: np.dtype) -> Inexact[Array, "q terms"]:
    """What turns the powers (Ah)ᵏB into the response to each polynomial."""
    return (jnp.sqrt(h) * polynomials.moments(h.dtype).T).astype(dtype)


def _wide(blocks: Inexact[Array, "q N m"]) -> Inexact[Array, "N qm"]:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)
