"""`jaxctrl demo plucker`: the example of Kalogeropoulos and Psarrakos."""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from jaxctrl._controllability.plucker import plucker_matrix, plucker_rank
from jaxctrl._systems.second_order import SecondOrderSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_A0, _A1 = [[1, -1], [-1, -1]], [[0, 1], [1, 0]]
_INPUTS = (0, 1), (1, 0)
_POWERS = "1", "λ", "λ²", "λ³", "λ⁴"
_MINORS = [f"{i},{j}" for i, j in itertools.combinations(range(1, 5), 2)]


class _Case(NamedTuple):
    heading: str
    P: np.ndarray
    common_roots: np.ndarray


def plucker_demo() -> "Figure":
    """Print both Plücker matrices and what their ranks mean, and draw them with their minors."""
    print(
        "Kalogeropoulos and Psarrakos: q'' + A1 q' + A0 q = Bu, with two positions and one input."
    )
    print(f"A0 = {_A0}, A1 = {_A1}, and L(λ) = λ²I + λ A1 + A0.")
    print("Each column of the Plücker matrix holds the coefficients of one 2×2 minor of")
    print("[L(λ), Bλ, B]. The system is controllable exactly when the rows are independent.\n")
    cases = [_case(B) for B in _INPUTS]
    for heading, P, roots in cases:
        print(heading)
        print("  columns" + "".join(f"{name:>5}" for name in _MINORS))
        for power, row in zip(_POWERS, P, strict=True):
            print(f"  {power:<7}" + "".join(f"{entry:5g}" for entry in row))
        for root in roots:
            print(f"Every minor vanishes at λ = {root:g}, so no input can move that mode.\n")
        if not roots.size:
            print("The minors share no root, so feedback can put the eigenvalues anywhere.\n")
    return _draw(cases)


def _case(B: tuple[int, int]) -> _Case:
    system = SecondOrderSystem(_A0, B, D=_A1)
    P, (rank, full) = np.asarray(plucker_matrix(system)), plucker_rank(system)
    # The first minor is det L(λ). Each rank that is missing is a root of it that the others share.
    roots = polynomial.polyroots(P[:, 0])
    shared = roots[np.argsort(abs(polynomial.polyval(roots, P)).max(axis=0))[: full - rank]]
    verdict = "controllable" if rank == full else "not controllable"
    return _Case(f"B = {B}: rank {rank} of {full}, {verdict}", P, shared.real)


def _draw(cases: list[_Case]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    grid = figure.subplots(2, len(cases), height_ratios=(2, 3), squeeze=False)
    for (above, below), case in zip(grid.T, cases, strict=True):
        _draw_matrix(above, case)
        _draw_minors(below, case)
    grid[1, -1].legend(title="columns", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.suptitle("The Plücker matrix loses rank when the minors of [L(λ), Bλ, B] share a root")
    return figure


def _draw_matrix(axes: "Axes", case: _Case) -> None:
    limit = 2 * abs(case.P).max()  # pale enough for black figures
    axes.imshow(case.P, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    for (row, column), entry in np.ndenumerate(case.P):
        colour = "black" if entry else "0.6"
        axes.text(column, row, f"{entry:g}", ha="center", va="center", color=colour)
    axes.set_xticks(range(len(_MINORS)), _MINORS)
    axes.set_yticks(range(len(_POWERS)), _POWERS)
    axes.set(title=case.heading, xlabel="columns in the minor", ylabel="coefficient of")


def _draw_minors(axes: "Axes", case: _Case) -> None:
    points = np.linspace(-2, 2, 401)
    for name, values in zip(_MINORS, polynomial.polyval(points, case.P), strict=True):
        axes.plot(points, values, label=name)
    for root in case.common_roots:
        axes.plot(root, 0, "o", color="black", fillstyle="none", markersize=12)
        axes.annotate(
            f"all vanish at λ = {root:g}",
            (root, 0),
            xytext=(-70, 75),
            textcoords="offset points",
            ha="center",
            arrowprops={"arrowstyle": "->", "shrinkB": 8},
        )
    axes.set(xlabel="λ", ylabel="minor", xlim=(-2, 2), ylim=(-5, 5))
    axes.grid(alpha=0.25)
