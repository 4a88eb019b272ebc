"""Whether a bilinear system is nearly controllable, by Tie's Theorem 1."""

from typing import Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from jaxctrl._linalg.jordan import Mode, Structure, jordan_structure
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.constant import require_finite
from jaxctrl._systems.listing import listing
from jaxctrl._tracing.arrays import is_traced

Tree = TypeVar("Tree")


class NearControllability(NamedTuple):
    """The verdict on a bilinear system, with its evidence.

    Attributes:
        verdict: "unknown" means that an eigenvalue is complex, and nothing else is in the way.
        reason: A sentence that says why.
        rank: The degree of the minimal polynomial, which bounds the dimension of what any one
            state can reach.
        margin: About the least change to the balanced A, over its norm, that joins two distinct
            eigenvalues or breaks a Jordan block in two. Near eps, the structure is in doubt.
        modes: The eigenvalues that are to blame for the verdict, each once.
    """

    verdict: Literal["nearly controllable", "uncontrollable", "unknown"]
    reason: str
    rank: int
    margin: float
    modes: np.ndarray


class Obstacles(NamedTuple):
    """The modes that break each of the theorem's conditions."""

    repeated: list[Mode]
    long: list[Mode]
    not_real: list[Mode]

    @classmethod
    def of(cls, structure: Structure) -> "Obstacles":
        modes = structure.modes
        return cls(
            [mode for mode in modes if mode.blocks > 1],
            [mode for mode in modes if mode.largest_block > 2 and not mode.eigenvalue.imag],
            [mode for mode in modes if mode.eigenvalue.imag],
        )


def near_controllability(system: BilinearSystem) -> NearControllability:
    """Judge x⁺ = (A + uI)x by the Jordan structure that A has to within rounding, in O(n³).

    With real eigenvalues, it is nearly controllable exactly if A is cyclic and has no Jordan block
    larger than two. Those two conditions are necessary whatever the other eigenvalues are.
    """
    A = on_host(system.A, "Finding the Jordan structure of a bilinear system")
    require_finite(A)
    structure = jordan_structure(np.asarray(A))
    repeated, long, not_real = Obstacles.of(structure)
    faults = []
    if repeated:
        faults.append(f"is not cyclic, having more than one Jordan block at {named(repeated)}")
    if long:
        size = max(mode.largest_block for mode in long)
        faults.append(f"has a Jordan block larger than two (of size {size}) at {named(long)}")
    if faults:
        verdict, blamed = "uncontrollable", [m for m in structure.modes if m in repeated + long]
        reason = f"To within rounding, A {' and '.join(faults)}."
    elif not_real:
        verdict, blamed = "unknown", not_real
        reason = f"A has complex eigenvalues ({named(blamed)}), which Tie's theorem leaves open."
    else:
        verdict, blamed = "nearly controllable", []
        reason = "A is cyclic, its eigenvalues are real, and no Jordan block is larger than two."
    modes = np.array([mode.eigenvalue for mode in blamed], complex)
    rank = sum(mode.largest_block for mode in structure.modes)
    return NearControllability(
        verdict, reason, rank, structure.margin, modes if np.imag(modes).any() else np.real(modes)
    )


def named(modes: list[Mode]) -> str:
    """The first few eigenvalues, for a message."""
    return listing(np.array([mode.eigenvalue for mode in modes]))


def on_host(tree: Tree, action: str) -> Tree:
    """The same pytree with NumPy leaves. Under a plain `grad` the numbers are known too."""
    tree = lax.stop_gradient(tree) if is_traced(tree) else tree
    if is_traced(tree):
        raise ValueError(
            f"{action} runs on the host and needs the numbers, which jit and vmap hide; call it "
            "outside them, in a Python loop for a batch. Its plans, simulate and verify can be "
            "traced."
        )
    return jax.tree.map(np.asarray, tree)
