"""Remsing (2006), chapter 2: each worked example, and the one exercise that prints numbers.

The results are formulas, so they are compared at one time, first state, frequency and input.
"""

from collections.abc import Iterator

import numpy as np
from numpy import cos, exp, sin
from scipy.integrate import quad_vec

import jaxctrl as jc
from jaxctrl import classical

from .comparison import Comparison

t, t0, omega = 1.5, 0.25, 1.3


def comparisons() -> Iterator[Comparison]:
    yield from three_ways_to_one_solution()
    yield from mechanics()
    yield from canonical_forms()
    # With the constant input as a third state, four terms of the series reach t³.
    series = classical.peano_baker([[1, 2, 2], [0, 1, 1], [0, 0, 0]], t, terms=4)
    x = [1 + 3 * t + 5 / 2 * t**2 + 7 / 6 * t**3, t + t**2 / 2 + t**3 / 6]
    yield Comparison(f"Exercise 33: x({t}) up to t³", x, np.asarray(series)[:2] @ [1, 0, 1])


def three_ways_to_one_solution() -> Iterator[Comparison]:
    A, x0 = np.array([[0, 1], [-2, -3]]), np.array([3, 5])
    fast, slow = (x0[0] + x0[1]) * exp(-2 * t), (2 * x0[0] + x0[1]) * exp(-t)
    x, at = [slow - fast, 2 * fast - slow], f"x({t}) from (3, 5)"

    eigenvalues, right, left = map(np.asarray, classical.spectral_form(A))
    yield Comparison("Example 2.1.1: the eigenvalues", [-2, -1], eigenvalues)
    # The text scales each eigenvector to start with 1.
    yield Comparison("Example 2.1.1: W", [[1, 1], [-2, -1]], right / right[0])
    yield Comparison("Example 2.1.1: W⁻¹", [[-1, -1], [2, 1]], left * right[0][:, None])
    yield Comparison(f"Example 2.1.1: {at}", x, classical.spectral_solution(A, x0, t))

    Z1, Z2 = np.asarray(classical.sylvester_matrices(A))
    yield Comparison("Example 2.1.6: Z₁", [[-1, -1], [2, 2]], Z1)
    yield Comparison("Example 2.1.6: Z₂", [[2, 1], [-2, -1]], Z2)
    yield Comparison(f"Example 2.1.6: {at}", x, np.asarray(classical.sylvester_formula(A, t)) @ x0)

    # The text numbers the coefficients from the highest power.
    r1, r0 = np.asarray(classical.cayley_hamilton_coefficients(A, t))
    r = [exp(-t) - exp(-2 * t), 2 * exp(-t) - exp(-2 * t)]
    yield Comparison(f"Example 2.1.7: r₀({t}) and r₁({t})", r, [r0, r1])
    yield Comparison(f"Example 2.1.7: {at}", x, r0 * A @ x0 + r1 * x0)


def mechanics() -> Iterator[Comparison]:
    Phi = [[cos(t - t0), sin(t - t0)], [-sin(t - t0), cos(t - t0)]]
    ours = jc.transition_matrix(classical.ode_system([1, 0, 1]), t, t0)
    yield Comparison(f"Example 2.1.4: Φ({t}, {t0})", Phi, ours)

    A = [[0, 1, 0, 0], [3 * omega**2, 0, 0, 2 * omega], [0, 0, 0, 1], [0, -2 * omega, 0, 0]]
    satellite = jc.LinearSystem(A, np.eye(4)[:, [1, 3]])
    ours = jc.transition_matrix(satellite, t)
    yield Comparison(f"Example 2.1.5: Φ({t}, 0) for ω = {omega}", orbit(t), ours)

    z = 3 + 5 * t + quad_vec(lambda tau: (t - tau) * tau**2, 0, t)[0]
    ours = jc.simulate(classical.ode_system([1, 0, 0]), [3, 5], t, lambda tau: tau**2).x(t)[0]
    yield Comparison(f"Example 2.2.1: z({t}) from (3, 5) under u = t²", z, ours, tolerance=1e-9)

    x0 = np.array([1, 2, 3, 4])
    x = orbit(t) @ x0 + quad_vec(lambda tau: orbit(t - tau) @ [0, 1, 0, tau], 0, t)[0]
    ours = jc.simulate(satellite, x0, t, lambda tau: [1, tau]).x(t)
    name = f"Example 2.2.2: x({t}) from (1, 2, 3, 4) under u = (1, t)"
    yield Comparison(name, x, ours, tolerance=1e-9)


def orbit(t: float) -> np.ndarray:
    """The published Φ(t, 0) of the satellite."""
    c, s = cos(omega * t), sin(omega * t)
    return np.array(
        [
            [4 - 3 * c, s / omega, 0, 2 * (1 - c) / omega],
            [3 * omega * s, c, 0, 2 * s],
            [6 * (s - omega * t), -2 * (1 - c) / omega, 1, 4 * s / omega - 3 * t],
            [6 * omega * (c - 1), -2 * s, 0, 4 * c - 3],
        ]
    )


def canonical_forms() -> Iterator[Comparison]:
    form = jc.canonical_form(jc.LinearSystem([[-2, 2], [1, -1]], [1, 0]))
    yield Comparison("Example 2.4.1: T", [[0, 1], [1, -1]], form.transformation)
    yield Comparison("Example 2.4.1: [C, d]", [[0, 1, 0], [0, -3, 1]], matrices(form.system))

    yield Comparison("Example 2.4.2: has a canonical form, for b = (1, 2)", False, has_form([1, 2]))

    form = jc.canonical_form(jc.LinearSystem([[1, -3], [4, 2]], [1, 1]))
    yield Comparison("Example 2.4.4: T", np.array([[-1, 1], [3, 5]]) / 8, form.transformation)
    yield Comparison("Example 2.4.4: T⁻¹", [[-5, 1], [3, 1]], form.inverse)
    published = [[0, 1, 0], [-14, 3, 1]]
    yield Comparison("Example 2.4.4: [C, d]", published, matrices(form.system))
    scalar = classical.ode_system([1, -3, 14])
    yield Comparison("Example 2.4.4: [C, d] of z'' - 3z' + 14z = u", published, matrices(scalar))


def matrices(system: jc.LinearSystem) -> np.ndarray:
    return np.hstack([system.A, system.B])


def has_form(b: list[int]) -> bool:
    try:
        jc.canonical_form(jc.LinearSystem(np.eye(2), b))
    except ValueError:
        return False
    return True
