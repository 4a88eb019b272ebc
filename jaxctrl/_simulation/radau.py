"""One step of Radau IIA collocation for x' = Ax + Bu.

With s stages at the times t + c_i h, the increments Z_i = x(t + c_i h) - x(t) solve

    Z = h a F(Z),    F_j = A (x + Z_j) + B u(t + c_j h).

The method has order 2s - 1 and is L-stable (Hairer and Wanner, Solving Ordinary Differential
Equations II, sections IV.5 and IV.8). Diagonalising a = V diag(μ) V⁻¹ splits the equations into
s systems with the matrices I - hμ_k A. V is ill conditioned, so the split only preconditions
an iteration on the equations as they stand.
"""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact
from numpy.polynomial import chebyshev, legendre, polynomial

from jaxctrl._linalg import factorisations
from jaxctrl._tracing.arrays import is_double, real_dtype

# Each gains about half the digits. The third also carries second derivatives.
ITERATIONS = 3


class Tableau(NamedTuple):
    """The constants of the method. The points are 0 and the s nodes c_i, of which the last is 1."""

    points: Float[np.ndarray, " s+1"]
    a: Float[np.ndarray, "s s"]
    # From values at the points to Chebyshev coefficients, and to derivatives at the points.
    expand: Float[np.ndarray, "s+1 s+1"]
    differentiate: Float[np.ndarray, "s+1 s+1"]
    eigenvalues: Complex[np.ndarray, " k"]
    split: Complex[np.ndarray, "k s"]
    join: Complex[np.ndarray, "s k"]


class Resolvents(NamedTuple):
    """What steps of the same length h share."""

    h: Float[Array, ""]
    inverses: Complex[Array, "k N N"]
    # How far a relative change in each entry of x, and of u, can move a step.
    state_gain: Float[Array, "N N"]
    input_gain: Float[Array, "N m"]


@functools.cache
def tableau(dtype: np.dtype) -> Tableau:
    """Twelve stages in double precision and eight in single."""
    s, real = 12 if is_double(dtype) else 8, real_dtype(dtype)
    roots = np.real(legendre.legroots([0] * (s - 1) + [-1, 1]))
    points = np.concatenate([[0], (roots[:-1] + 1) / 2, [1]]).astype(real)
    a = _integrals([Fraction(float(c)) for c in points[1:]])
    x = 2 * points.astype(float) - 1
    expand = np.linalg.inv(chebyshev.chebvander(x, s))
    differentiate = chebyshev.chebvander(x, s - 1) @ chebyshev.chebder(expand, scl=2)
    eigenvalues, V = np.linalg.eig(a)
    # For a real system, conjugate eigenvalues give conjugate terms.
    kept, weight = (np.imag(eigenvalues) > 0, 2) if dtype == real else (slice(None), 1)
    spectral = eigenvalues[kept], np.linalg.inv(V)[kept], weight * V[:, kept]
    return Tableau(
        points,
        *(matrix.astype(real) for matrix in (a, expand, differentiate)),
        *(matrix.astype(np.result_type(real, np.complex64)) for matrix in spectral),
    )


def resolvents(
    A: Inexact[Array, "N N"], B: Inexact[Array, "N m"], h: Float[Array, ""]
) -> Resolvents:
    """Invert I - hμ_k A. This only preconditions, so it needs no derivative."""
    A, B, h = lax.stop_gradient((A, B, h))
    shifts = tableau(A.dtype).eigenvalues[:, None, None]
    inverses = jax.vmap(factorisations.inverse)(jnp.eye(len(A), dtype=A.dtype) - shifts * (h * A))
    gain = h * abs(inverses[0])
    return Resolvents(h, inverses, gain @ abs(A), gain @ abs(B))


def collocate(
    A: Inexact[Array, "N N"],
    x: Inexact[Array, "columns N"],
    forcing: Inexact[Array, "s columns N"],
    h: Float[Array, ""],
    inverses: Complex[Array, "k N N"],
) -> tuple[Inexact[Array, "s columns N"], Inexact[Array, "s columns N"]]:
    """The increments Z, given Bu at the nodes, and the last correction made to them."""
    solve = functools.partial(solve_split, inverses)
    return improve(lambda Z: (x + Z) @ A.T + forcing, solve, jnp.zeros_like(forcing), h, ITERATIONS)


def improve(
    rates: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    Z: Inexact[Array, "s columns N"],
    h: Float[Array, ""],
    count: int,
) -> tuple[Inexact[Array, "s columns N"], Inexact[Array, "s columns N"]]:
    """Z after `count` corrections towards Z = h a rates(Z), and the last of them."""

    def correct(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        Z = state[0]
        correction = solve(h * jnp.tensordot(tableau(Z.dtype).a, rates(Z), 1) - Z)
        return Z + correction, correction

    return lax.fori_loop(0, count, correct, (Z, jnp.zeros_like(Z)))


def solve_split(
    inverses: Complex[Array, "k N N"], right: Inexact[Array, "s columns N"]
) -> Inexact[Array, "s columns N"]:
    """Solve with I - h a ⊗ A, given the inverses of I - hμ_k A."""
    method = tableau(right.dtype)
    parts = jnp.einsum("kij,kcj->kci", inverses, jnp.tensordot(method.split, right, 1))
    joined = jnp.tensordot(method.join, parts, 1)
    return joined if jnp.iscomplexobj(right) else joined.real


def interpolate(
    Z: Inexact[Array, "s N"], fractions: Float[Array, " times"]
) -> Inexact[Array, "times N"]:
    """The collocation polynomial's increments at these fractions of the step."""
    x = 2 * fractions - 1
    basis = [jnp.ones_like(x), x]
    while len(basis) <= len(Z):
        basis.append(2 * x * basis[-1] - basis[-2])
    rises = jnp.stack([value - (-1) ** k for k, value in enumerate(basis)], axis=1)
    return rises @ (tableau(Z.dtype).expand[:, 1:] @ Z)


def tail(values: Inexact[Array, "s+1 *shape"]) -> Float[Array, "*shape"]:
    """The larger of the last two Chebyshev coefficients, since symmetry can cancel one."""
    return abs(jnp.tensordot(tableau(values.dtype).expand[-2:], values, 1)).max(0)


def _integrals(nodes: list[Fraction]) -> Float[np.ndarray, "s s"]:
    """a_ij, the integral up to c_i of the j-th Lagrange polynomial.

    In exact arithmetic, since an error here would repeat in every step.
    """
    columns = []
    for node in nodes:
        lagrange = np.array([Fraction(1)])
        for other in set(nodes) - {node}:
            lagrange = polynomial.polymul(lagrange, np.array([-other, 1]) / (node - other))
        integral = np.array([0, *(term / (k + 1) for k, term in enumerate(lagrange))])
        columns.append(polynomial.polyval(np.array(nodes), integral))
    return np.array(columns, float).T
