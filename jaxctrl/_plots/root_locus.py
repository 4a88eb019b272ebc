"""The root locus from which Algorithm 1 takes the controls of a bilinear plan."""

from typing import TYPE_CHECKING

import numpy as np

from jaxctrl._bilinear.algorithm import Choice
from jaxctrl._bilinear.locus import RootLocus

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A branch is followed in steps of at most this part of the picture, with at most so many gains.
_STRIDE, _MOST_GAINS = 1 / 200, 2000


def draw_root_locus(axes: "Axes", choice: Choice) -> None:
    """The roots of 1 + KG(s) = 0 from K = 0 upwards, with those of the plan's K marked."""
    with np.errstate(all="ignore"):
        locus = choice.group.described(choice.level)
        left, right = _window(locus)
        branches = _branches(choice, left, right)
    for index, branch in enumerate(branches.T):
        axes.plot(np.real(branch), np.imag(branch), color=f"C{index % 10}", linewidth=1.2)
    far = locus.controls[locus.controls < left]
    chosen = f"controls at\nK = {locus.K:.6g}" + "".join(f"\n(and {u:.6g})" for u in far)
    marks = {"color": "black", "linestyle": "", "zorder": 3}
    axes.plot(np.real(locus.poles), np.imag(locus.poles), marker="x", label="poles, K = 0", **marks)
    zeros = locus.zeros, 0 * locus.zeros
    axes.plot(*zeros, marker="o", markersize=9, fillstyle="none", label="double zeros", **marks)
    axes.plot(locus.controls, 0 * locus.controls, marker=".", label=chosen, **marks)
    # A branch may also pass far overhead, on a wide arc.
    inside = abs(branches - (left + right) / 2) <= 2 * (right - left)
    inside &= (left <= np.real(branches)) & (np.real(branches) <= right)
    height = 1.15 * abs(np.imag(branches)[inside]).max(initial=0) or (right - left) / 8
    axes.set(xlim=(left, right), ylim=(-height, height), xlabel="Re u", ylabel="Im u")
    axes.set_title(
        f"Root locus for q = {locus.q}, all real from K = {locus.least_K:.4g}", fontsize="medium"
    )
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    axes.grid(alpha=0.25)


def _window(locus: RootLocus) -> tuple[float, float]:
    """The range of Re u to show. One root runs off to -∞, and would squeeze the others."""
    points = np.concatenate([locus.zeros, locus.controls[1:], np.real(locus.poles)[1:-1]])
    width = np.ptp(points) or 1
    others = np.array([locus.controls[0], *np.real(locus.poles)[[0, -1]]])
    points = np.append(points, others[abs(others - points.mean()) < 2.5 * width])
    return points.min() - width / 8, points.max() + width / 8


def _branches(choice: Choice, left: float, right: float) -> np.ndarray:
    """A column for each root, and a row for each of a rising sequence of gains."""
    from scipy.optimize import linear_sum_assignment

    group, width = choice.group, right - left
    first = min(group.level_without_gain, choice.level)
    # By then the pairs have all but reached the zeros, and the last root has left the picture.
    last = max(choice.level, -left) + 2 * width + group.a.max() / (_STRIDE * width) ** 2
    # Far from the eigenvalues, the roots move with the logarithm of κ.
    centre = group.eigenvalues.mean()
    position, end = np.arcsinh((np.array([first, last]) - centre) / width)
    rows, step = [group.any_controls(first)], 0.1
    for _ in range(_MOST_GAINS):
        roots = group.any_controls(centre + width * np.sinh(min(position + step, end)))
        roots = roots[linear_sum_assignment(abs(rows[-1][:, None] - roots))[1]]
        in_view = (np.maximum(np.real(roots), np.real(rows[-1])) >= left) & (
            np.minimum(np.real(roots), np.real(rows[-1])) <= right
        )
        if abs(roots - rows[-1])[in_view].max(initial=0) > _STRIDE * width and step > 1e-7:
            step /= 2
            continue
        rows.append(roots)
        position, step = position + step, min(1.3 * step, 1)
        if position >= end:
            break
    return np.array(rows)
