"""The Plücker matrix, whose rank decides controllability at any order."""

import itertools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Inexact, Shaped

from jaxctrl._controllability.model import Model
from jaxctrl._linalg import modular
from jaxctrl._linalg.compounds import count_text
from jaxctrl._linalg.integers import as_integers, rounded
from jaxctrl._linalg.polynomial_minors import polynomial_minors
from jaxctrl._systems.constant import read_time_invariant
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import is_traced

MOST_MINORS = 100_000
# The time for one minor grows like the sixth power of the size.
MOST_STATES = 64
_CURE = "`controllability(system)` decides without minors"
_PRIMES = 3


def plucker_matrix(system: Any) -> Inexact[Array, "n*l+1 minors"]:
    """The Plücker matrix P of A_l q⁽ˡ⁾ + … + A₀q = Bu, after Kalogeropoulos and Psarrakos (2004).

    With L(λ) = A_l λˡ + … + A₀, each n×n minor of [L(λ), Bλˡ⁻¹, …, Bλ, B] is a polynomial, whose
    coefficients are one column of P. The system is controllable exactly when P has rank nl + 1.
    `controllability(system, method="plucker")` finds that rank without a threshold. Neither
    eigenvalues nor the inverse of A_l are used. It cannot be traced.

    Args:
        system: A linear system with constant matrices, of any order, real or complex. For
            x' = Ax + Bu, and in discrete time, L(λ) is λI - A.

    Returns:
        P, with a row for each power from λ⁰ to λⁿˡ, and binomial(n + lm, n) columns in the
        lexicographic order of the minors.

    Raises:
        ValueError: At once, beyond 100,000 minors or nl = 64. Also if P overflows or underflows.

    Accuracy:
        The minors of the stored numbers are found in integer arithmetic and rounded once. Every
        entry is right to its last digit, and a zero is exact, however the system is scaled.

    Cost:
        nl + 1 eliminations of size n, then O(n²l²) for each minor, on integers of about 60n bits.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.plucker_matrix(jc.SecondOrderSystem(K=4, B=1, D=3)))  # λ² + 3λ + 4, λ and 1
        [[4. 0. 1.]
         [3. 1. 0.]
         [1. 0. 0.]]
    """
    system = _read(system)
    integers, denominator = _exact_matrix(system)
    P = rounded(integers, denominator, system._dtype)
    largest = abs(P).max(axis=1)
    underflows = (largest < np.finfo(P.dtype).tiny) & integers.astype(bool).any(axis=1)
    if underflows.any() or not np.isfinite(largest).all():
        raise ValueError(
            f"The Plücker matrix is beyond the range of {P.dtype}; choose units in which the "
            "coefficients are nearer to 1."
        )
    return jax.device_put(P)


def plucker_rank(system: Any) -> tuple[int, int]:
    """The rank of the Plücker matrix before it is rounded, and its full rank nl + 1.

    The rank is one more than the controllable dimension of the stored matrices. No threshold
    enters, so neither do units. A system that only rounding made controllable has full rank.
    """
    system = _read(system)
    integers, _ = _exact_matrix(system)
    rank, full = 0, len(integers)
    # A prime can lower the rank, about once in a million times, but cannot raise it.
    primes = modular.primes_for(*map(np.asarray, jax.tree.leaves(system)))
    for prime in itertools.islice(primes, _PRIMES):
        rank = rank if rank == full else max(rank, _rank_modulo(integers, prime))
    return rank, full


def _read(system: Any) -> TimeInvariantSystem:
    system = read_time_invariant(system, "a Plücker matrix")
    n, order = system._size, system.order
    if (count := math.comb(n + order * system._inputs, n)) > MOST_MINORS:
        raise ValueError(
            f"The Plücker matrix of this system has {count_text(count)} minors, over the limit "
            f"of {MOST_MINORS:,}; {_CURE}."
        )
    if n * order > MOST_STATES:
        raise ValueError(
            f"The minors of this system have degree {n * order}, over the Plücker matrix's limit "
            f"of {MOST_STATES}; {_CURE}."
        )
    if is_traced(system):
        raise ValueError(
            "The Plücker matrix is found in exact arithmetic, which cannot be traced; call it "
            "outside jit, vmap and grad, or use `controllability_margin`."
        )
    return system


def _exact_matrix(system: TimeInvariantSystem) -> tuple[Shaped[np.ndarray, "n*l+1 minors"], int]:
    """Integers, and what to divide them by to get P."""
    n, m, order = system._size, system._inputs, system.order
    # Every minor uses every equation once, so each equation may have a denominator of its own.
    equations = np.hstack([*Model.of(system).coefficients, np.asarray(system.B)])
    rows, denominators = zip(*map(as_integers, equations), strict=True)
    *coefficients, B = np.hsplit(np.stack(rows), n * np.arange(1, order + 2))
    minors = polynomial_minors(np.stack(coefficients), B)

    # Which column of [L, B] each of the wide matrix repeats, and with what power of λ.
    sources = [*range(n), *(n + j for _ in range(order) for j in range(m))]
    powers = [0] * n + [power for power in reversed(range(order)) for _ in range(m)]
    P = np.zeros((n * order + 1, math.comb(len(sources), n)), object)
    for index, choice in enumerate(itertools.combinations(range(len(sources)), n)):
        columns = [sources[k] for k in choice]
        if len(set(columns)) == n:
            inputs = [column for column in columns if column >= n]
            sign = (-1) ** sum(a > b for a, b in itertools.combinations(inputs, 2))
            shift = sum(powers[k] for k in choice)
            P[shift:, index] = sign * minors[tuple(sorted(columns))][: len(P) - shift]
    return P, math.prod(denominators)


def _rank_modulo(integers: Shaped[np.ndarray, "rows columns"], prime: int) -> int:
    reduced = [complex(z.real % prime, z.imag % prime) for z in integers.flat]
    rows = modular.residues(np.reshape(reduced, integers.shape), prime)
    return int(modular.Span(rows.shape[1], prime).absorb(rows).sum())
