"""Which eigenvalues the inputs cannot move.

Under a generic feedback, the uncontrollable part shares no eigenvalue with the rest. Its left
eigenvectors, repeated or defective, are then exactly those that are orthogonal to B. So one
eigendecomposition finds the modes with their multiplicities.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxctrl._controllability.exact import uncontrollable_part
from jaxctrl._controllability.local_minima import with_feedback
from jaxctrl._controllability.model import Model
from jaxctrl._controllability.units import rounding_level

# The modes chosen are taken as certain if the next is driven this many times more strongly.
_CLEAR = 100
_CHECKED = 4


class Modes(NamedTuple):
    """Eigenvalues in order, and whether rounding leaves no doubt that they are the ones."""

    values: Complex[np.ndarray, " k"]
    certain: bool = True


def uncontrollable_modes(model: Model, count: int) -> Modes:
    """The modes of an uncontrollable part that is known to have `count` states.

    If further modes are driven only at the level of rounding, floating point cannot choose among
    them, so that part is sought without rounding.
    """
    modes = _weakest_modes(model, count)
    if modes.certain or (part := uncontrollable_part(model, count)) is None:
        return modes
    # Its basis may be ill conditioned, which shows in eigenvalues that the system does not have.
    values, (A, _, rate) = np.linalg.eigvals(part), model.balanced
    errors = abs(values[:, None] / rate - np.linalg.eigvals(A)).min(1)
    furthest = values[np.argsort(errors)[-_CHECKED:]] / rate
    residuals = [np.linalg.norm(A - value * np.eye(len(A)), -2) for value in furthest]
    return Modes(np.sort_complex(values)) if max(residuals) < 1e-10 else modes


def suspect_modes(model: Model, worst: complex) -> Modes:
    """The eigenvalues that are driven only at the level of rounding. `worst` is known to be one."""
    A, B, rate = model.balanced
    values, drives = _by_drive(A, B)
    # The members of a defective mode are driven about alike, and the level must not part them.
    values = values[drives <= max(model.level, 4 * min(drives[0], 4 * model.level))] * rate
    if not len(values):
        is_pair = not np.iscomplexobj(A) and abs(worst.imag) > np.sqrt(model.level) * rate
        alone = worst if np.iscomplexobj(A) else worst.real
        values = np.array([worst, worst.conjugate()] if is_pair else [alone])
    return Modes(np.sort_complex(values))


def _weakest_modes(model: Model, count: int) -> Modes:
    """The `count` eigenvalues that the inputs drive least."""
    A, B, rate = model.balanced
    # States that no path leads to are set aside first, because that takes no rounding.
    inside = _connected(*model.first_order)
    cut_off = np.linalg.eigvals(model.first_order[0][np.ix_(~inside, ~inside)])
    count -= len(cut_off)
    if not count:
        return Modes(np.sort_complex(cut_off))
    A, B = A[np.ix_(inside, inside)], B[inside]
    values, drives = _by_drive(A, B)
    noise = max(_CLEAR * drives[count - 1], rounding_level(np.dtype(float)))
    certain = count == len(drives) or bool(drives[count] > noise)
    return Modes(np.sort(np.append(cut_off, values[:count] * rate).astype(complex)), certain)


def _connected(A: np.ndarray, B: np.ndarray) -> Bool[np.ndarray, " N"]:
    """The states that a path of entries leads to from an input."""
    reached = new = np.any(B, axis=1)
    while new.any():
        new = np.any(A[:, new], axis=1) & ~reached
        reached = reached | new
    return reached


def _by_drive(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, " N"]]:
    """The eigenvalues under feedback, and ‖y*B‖ for each left eigenvector y, least first."""
    values, vectors = np.linalg.eig(with_feedback(A, B).T)
    drives = np.linalg.norm(B.T @ vectors, axis=0)
    order = np.argsort(drives, kind="stable")
    # A and B have norms near 1, so less than this is what rounding makes of a mode at zero.
    values = np.where(abs(values) < 16 * np.finfo(float).eps, 0, values)
    return values[order], drives[order]
