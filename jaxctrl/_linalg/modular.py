"""Linear algebra without rounding, on floating-point numbers taken modulo a prime.

A float is an integer times a power of two, so it has a residue modulo any odd prime. Residues are
held as doubles between -p/2 and p/2. With one factor cut into three digits, BLAS multiplies and
adds them exactly.
"""

import hashlib
import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Inexact

# Primes lie between this and its double. Smaller ones would save the digits, but a minor can have
# n²/2 factors, and at n = 1000 one prime in six near 2²¹ would divide one of them.
_SMALLEST = 2**31
# A digit times a residue is at most 2⁴¹, and a sum of `_TERMS` of those at most 2⁵¹.
_BASE = 2**11
_TERMS = 1024
# Rows are eliminated one by one within a block, and by matrix products between blocks.
_BLOCK = 32

Residues = Float[np.ndarray, "rows columns"]


def primes_for(*arrays: np.ndarray) -> Iterator[int]:
    """Distinct primes of the form 4k + 1, drawn from 49 million by a hash of the arrays.

    The draw is repeatable, yet data cannot be made of its own primes, as it could of fixed ones.
    """
    digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
    random, seen = np.random.default_rng(list(digest)), set()
    divisors = np.arange(3, math.isqrt(2 * _SMALLEST) + 1, 2)
    while True:
        candidate = 4 * int(random.integers(_SMALLEST // 4, _SMALLEST // 2)) + 1
        if candidate not in seen and (candidate % divisors).all():
            seen.add(candidate)
            yield candidate


def residues(matrix: Inexact[np.ndarray, "rows columns"], p: int) -> Residues:
    """The entries modulo p, with a square root of -1 in place of i."""

    def of_real(part: np.ndarray) -> np.ndarray:
        fractions, exponents = np.frexp(part.astype(np.float64))
        lowest, highest = int(exponents.min(initial=0)), int(exponents.max(initial=0))
        powers = np.array([pow(2, k - 53, p) for k in range(lowest, highest + 1)], np.uint64)
        integers = np.ldexp(fractions, 53).astype(np.int64) % p
        return integers.astype(np.uint64) * powers[exponents - lowest] % p

    values = of_real(np.real(matrix))
    if np.iscomplexobj(matrix):
        roots = (pow(base, (p - 1) // 4, p) for base in itertools.count(2))
        i = next(root for root in roots if root * root % p == p - 1)
        values += i * of_real(np.imag(matrix)) % p
    return _reduce(values.astype(np.float64), p)


def solve(matrix: Residues, right: Residues, p: int) -> Residues | None:
    """matrix⁻¹·right, or None if the matrix is singular modulo p."""
    n = len(matrix)
    span = Span(n + right.shape[1], p)
    span.absorb(np.hstack([matrix, right]))
    if sorted(span.pivots) != list(range(n)):
        return None
    return span.rows[np.argsort(span.pivots), n:]


def krylov_space(A: Residues, B: Residues, p: int, steps: int) -> "Span":
    """The range of [B, AB, …, A^(steps-1)B] modulo p, in O(n³ + n²m) operations."""
    n = len(A)
    span, frontier = Span(n, p), B.T
    while steps and len(frontier) and len(span.pivots) < n:
        levels = [frontier]
        while len(levels) < min(steps, n, _BLOCK // len(frontier)):
            levels.append(_product(levels[-1], A.T, p))
        steps -= len(levels)
        # Once a vector depends on earlier ones, so do all its images.
        independent = span.absorb(np.vstack(levels))[-len(frontier) :]
        frontier = _product(levels[-1][independent], A.T, p)
    return span


def fraction(residue: int, modulus: int) -> float | None:
    """The fraction with this residue, if one is too simple to have it by chance."""
    largest = math.isqrt(modulus >> 21)
    (previous, top), (before, bottom) = (modulus, residue % modulus), (0, 1)
    while top > largest:
        quotient = previous // top
        previous, top = top, previous - quotient * top
        before, bottom = bottom, before - quotient * bottom
    if abs(bottom) > largest or top.bit_length() - bottom.bit_length() > 1000:
        return None
    return top / bottom


class Span:
    """A growing space of row vectors, in reduced echelon form."""

    def __init__(self, width: int, p: int) -> None:
        self.rows, self.p = np.zeros((0, width)), p
        self.pivots: list[int] = []

    def absorb(self, rows: Residues) -> Bool[np.ndarray, " rows"]:
        """Add rows in order, and tell which of them enlarged the space."""
        starts = range(0, len(rows), _BLOCK)
        return np.concatenate([self._absorb_block(rows[at : at + _BLOCK]) for at in starts])

    def quotient(self, A: Residues) -> Residues:
        """What A does to vectors modulo this space, in the coordinates that are not pivots."""
        free = np.setdiff1d(np.arange(len(A)), self.pivots)
        inside = _product(self.rows[:, free].T, A[self.pivots][:, free], self.p)
        return _reduce(A[np.ix_(free, free)] - inside, self.p)

    def _absorb_block(self, block: Residues) -> Bool[np.ndarray, " rows"]:
        p = self.p
        block = _reduce(block - _product(block[:, self.pivots], self.rows, p), p)
        independent, pivots = np.zeros(len(block), bool), []
        for index in range(len(block)):
            if not block[index].any():
                continue
            pivot = int(np.argmax(block[index] != 0))
            # Centred like the residues, so that their products fit in 63 bits.
            inverse = (pow(int(block[index, pivot]), -1, p) + p // 2) % p - p // 2
            row = _reduce((block[index].astype(np.int64) * inverse % p).astype(np.float64), p)
            block = _eliminate(block, [pivot], row[None], p)
            block[index], independent[index] = row, True
            pivots.append(pivot)
        if pivots:
            new = block[independent]
            self.rows = np.vstack([_eliminate(self.rows, pivots, new, p), new])
            self.pivots += pivots
        return independent


def _product(left: Residues, right: Residues, p: int) -> Residues:
    digits, total = _digits(left), np.zeros((len(left), right.shape[1]))
    for at in range(0, len(right), _TERMS):
        parts = np.vstack(digits)[:, at : at + _TERMS] @ right[at : at + _TERMS]
        low, middle, high = np.split(parts, 3)
        upper = _reduce(_BASE * _reduce(high, p) + middle, p)
        total = _reduce(total + _BASE * upper + low, p)
    return total


def _eliminate(rows: Residues, pivots: list[int], others: Residues, p: int) -> Residues:
    """Clear the pivots' columns with at most a block of other rows, in one reduction."""
    shifted = _reduce(_BASE * others, p)
    multiples = np.vstack([others, shifted, _reduce(_BASE * shifted, p)])
    return _reduce(rows - np.hstack(_digits(rows[:, pivots])) @ multiples, p)


def _digits(values: Residues) -> list[np.ndarray]:
    """Three digits between ±`_BASE`/2, lowest first."""
    upper = np.rint(values / _BASE)
    high = np.rint(upper / _BASE)
    return [values - _BASE * upper, upper - _BASE * high, high]


def _reduce(values: np.ndarray, p: int) -> np.ndarray:
    quotients = values / p
    np.rint(quotients, out=quotients)
    quotients *= -p
    quotients += values
    return quotients
