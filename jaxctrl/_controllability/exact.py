"""The controllable dimension and the uncontrollable part, found without rounding."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxctrl._controllability.model import Model
from jaxctrl._linalg import modular

_RANK_PRIMES = 3
# The uncontrollable part is given up after this many primes over n³, within these limits.
_EFFORT = 2 * 10**8
_FEWEST_PRIMES, _MOST_PRIMES = 8, 128


def exact_rank(model: Model, steps: int | None = None) -> int:
    """The dimension that the inputs reach, in at most so many steps if those are given.

    A rank modulo a prime is never too large, and is too small only if the prime divides every
    largest minor that is not zero. So one prime proves a full rank.
    """
    rank = 0
    for _, space in itertools.islice(_reachable(model, steps or model.dimension), _RANK_PRIMES):
        rank = max(rank, len(space.pivots))
        if rank == model.dimension:
            break
    return rank


def uncontrollable_part(model: Model, size: int) -> Float[np.ndarray, "size size"] | None:
    """A modulo the reachable space, if it is real and its entries are short enough fractions."""
    if np.iscomplexobj(model.B):
        return None
    most = min(max(_EFFORT // model.dimension**3, _FEWEST_PRIMES), _MOST_PRIMES)
    entries, modulus, pivots = np.zeros(size**2, object), 1, None
    for A, space in itertools.islice(_reachable(model, model.dimension), most):
        if len(space.pivots) != model.dimension - size or pivots not in (None, set(space.pivots)):
            continue
        p, pivots = space.p, set(space.pivots)
        # The Chinese remainder theorem, one prime at a time.
        new = space.quotient(A).ravel().astype(int).astype(object)
        entries = entries + modulus * ((new - entries) * pow(modulus, -1, p) % p)
        modulus *= p
        fractions = (modular.fraction(entry, modulus) for entry in entries)
        values = list(itertools.takewhile(lambda value: value is not None, fractions))
        if len(values) == len(entries):
            return np.array(values).reshape(size, size)
    return None


def _reachable(model: Model, steps: int) -> Iterator[tuple[modular.Residues, modular.Span]]:
    """The first-order A and the reachable space, modulo one prime after another."""
    for p in modular.primes_for(*model.stored):
        rows = modular.residues(model.right_side, p)
        if model.leading is not None:
            rows = modular.solve(modular.residues(model.leading, p), rows, p)
        if rows is not None:
            A, B = model.companion(rows)
            yield A, modular.krylov_space(A, B, p, steps)
