"""The solution of x' = Ax as a sum over distinct eigenvalues."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Inexact

from jaxctrl._systems.convert import as_system
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.states import numbers_of, read_start
from jaxctrl._tracing.arrays import common_dtype, epsilon
from jaxctrl._tracing.compilation import full_precision
from jaxctrl.classical._dynamics import is_system, read_dynamics
from jaxctrl.classical._eigenvalues import Modes, distinct_modes, sum_of_modes


class SpectralForm(NamedTuple):
    """A = W diag(λ) V, with V = W⁻¹. All three are real if A and its eigenvalues are.

    Attributes:
        eigenvalues: λ, in ascending order of real part, and then of imaginary part.
        right: W, whose columns wᵢ are eigenvectors, each with 1 as its largest entry.
        left: V, whose rows vᵢ give the amount vᵢx of each eigenvector in a state x.

    Example:
        >>> import jaxctrl as jc
        >>> eigenvalues, right, left = jc.classical.spectral_form([[0, 1], [-2, -3]])
        >>> print(right[:, 0])  # the eigenvector of -2
        [-0.5  1. ]
    """

    eigenvalues: Inexact[Array, " n"]
    right: Inexact[Array, "n n"]
    left: Inexact[Array, "n n"]


def spectral_form(system: Any) -> SpectralForm:
    """The eigenvalues λᵢ and the vectors wᵢ and vᵢ of `spectral_solution`. It cannot be traced.

    Args:
        system: A square matrix, or a linear system with constant matrices.

    Raises:
        ValueError: If two eigenvalues are repeated, or so nearly that rounding the entries of A
            would change half the digits of their difference.

    Accuracy:
        That of LAPACK's eigendecomposition, which is taken in double precision at O(n³).

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.classical.spectral_form([[0, 1], [-2, -3]]).eigenvalues)
        [-2. -1.]
    """
    system = read_dynamics(system, "a spectral form")
    modes = distinct_modes(system, "The spectral form")
    return SpectralForm(*(_in_precision_of(system, part) for part in modes[1:]))


@full_precision
def spectral_solution(system: Any, x0: Any, t: Any) -> Inexact[Array, "*times n"]:
    """The solution x(t) = Σ (vᵢx0) exp(λᵢt) wᵢ of x' = Ax, with λᵢᵗ in discrete time.

    It can be traced in x0 and t, but not in A. The cost is one eigendecomposition, and the error
    is about eps times the condition of the eigenvalues.

    Args:
        system: A square matrix, or a linear system with constant matrices. Its eigenvalues must
            be distinct, as for `spectral_form`.
        x0: The state at time 0. Above order one it is the position, or several rows.
        t: A time, or a 1-D array of times, which then form the first axis of the result.

    Returns:
        x(t), which is the position above order one. It is real if A and x0 are.

    Raises:
        ValueError: Also if the sum cancels to under half its digits. Under a trace it is then NaN.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.classical.spectral_solution([[0, 1], [-1, 0]], [1, 0], 1.0))  # cos 1, -sin 1
        [ 0.54030231 -0.84147098]
    """
    first_order = read_dynamics(system, "a spectral form")
    system = as_system(system) if is_system(system) else first_order
    start = read_start(system, x0)
    modes = distinct_modes(first_order, "The spectral form")
    state = start.values.reshape(-1)
    terms = (modes.left @ state)[:, None] * modes.right.T
    dtype = common_dtype(numbers_of(system), start)
    states = sum_of_modes(first_order, modes.eigenvalues, terms, state, t, dtype)
    return jax.device_put(states[..., : system._size])


def sylvester_matrices(system: Any) -> Inexact[Array, "n n n"]:
    """The matrices Z_k = ∏ (A - λᵢI)/(λ_k - λᵢ), over i ≠ k, of Sylvester's formula.

    They need no eigenvectors. They are stacked in the order of `spectral_form`'s eigenvalues, and
    are complex if those are. The cost is O(n⁵). It cannot be traced.

    Args:
        system: A square matrix, or a linear system with constant matrices.

    Raises:
        ValueError: If eigenvalues are repeated, as for `spectral_form`, or if the products lose
            half their digits, as they do for many matrices from about 20 states.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.classical.sylvester_matrices([[0, 1], [-2, -3]])[0])
        [[-1. -1.]
         [ 2.  2.]]
    """
    system = read_dynamics(system, "Sylvester matrices")
    return _in_precision_of(
        system, _products(system, distinct_modes(system, "Sylvester's formula"))
    )


@full_precision
def sylvester_formula(system: Any, t: Any) -> Inexact[Array, "*times n n"]:
    """exp(tA) as the sum of exp(λ_k t) Z_k, or Aᵗ as that of λ_kᵗ Z_k in discrete time.

    It can be traced in t, but not in A. It costs and refuses what `sylvester_matrices` does,
    and refuses a sum that cancels to under half its digits, which under a trace is NaN.

    Args:
        system: A square matrix, or a linear system with constant matrices.
        t: A time, or a 1-D array of times, which then form the first axis of the result.

    Returns:
        The transition matrix of the first-order state. It is real if A is.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.classical.sylvester_formula([[0, 1], [1, 0]], 1.0)[0])  # cosh 1, sinh 1
        [1.54308063 1.17520119]
    """
    system = read_dynamics(system, "Sylvester matrices")
    modes = distinct_modes(system, "Sylvester's formula")
    terms, identity = _products(system, modes), np.eye(system._size)
    return jax.device_put(
        sum_of_modes(system, modes.eigenvalues, terms, identity, t, system._dtype)
    )


def _products(system: LinearSystem, modes: Modes) -> Inexact[np.ndarray, "n n n"]:
    A, eigenvalues, right, left = modes
    identity, products = np.eye(len(A)), []
    for k, own in enumerate(eigenvalues):
        Z = identity
        with np.errstate(all="ignore"):
            for other in _spread_out(np.delete(eigenvalues, k), own):
                Z = Z @ (A - other * identity) / (own - other)
        # Z_k is also w_k v_k, which does not cancel.
        projector = np.outer(right[:, k], left[k])
        if not abs(Z - projector).max() <= epsilon(system._dtype) ** 0.5 * abs(projector).max():
            raise ValueError(
                "The products in Sylvester's formula lose over half their digits for this matrix; "
                "use `spectral_form` or `transition_matrix`."
            )
        products.append(Z)
    return np.stack(products) + 0.0


def _spread_out(points: np.ndarray, start: complex) -> Iterator[complex]:
    """Leja's order: each point is the farthest from those before, so partial products stay even."""
    distances = np.log(abs(points - start))
    while points.size:
        index = distances.argmax()
        chosen, points = points[index], np.delete(points, index)
        distances = np.delete(distances, index) + np.log(abs(points - chosen))
        yield chosen


def _in_precision_of(system: LinearSystem, values: np.ndarray) -> Array:
    kind = np.complex64 if np.iscomplexobj(values) else np.float32
    return jax.device_put(values.astype(np.result_type(system._dtype, kind)))
