"""Pictures of plans and trajectories."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxctrl._bilinear.locus import RootLocus
from jaxctrl._bilinear.result import BilinearPlan
from jaxctrl._files.samples import Samples, require_single, sample
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status
from jaxctrl._plots.panels import Panel, panels_of
from jaxctrl._plots.root_locus import draw_root_locus
from jaxctrl._simulation.simulation import Trajectory
from jaxctrl._systems.bilinear import BilinearSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Matplotlib's default colours without its grey, which is kept for the crowd.
_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")
_CROWD_COLOUR = "0.7"
_NAMED_IN_A_CROWD = 5
_MOST_DOTTED_STEPS = 60
# As a part of the horizon, far below a pixel.
_FINEST = 1e-5
# A limit further than this many ranges from the curves would flatten them, and is left out.
_FARTHEST_LIMIT = 3


def plot(result: Plan | Trajectory) -> "Figure":
    """Draw states and inputs against time, with the start and the target marked.

    A plan that aims at outputs, or at velocities too, gets a panel for each. Bounds are dashed
    lines, waypoints are diamonds, and path constraints have a panel of their own.

    Complex signals have their real parts on the left and imaginary parts on the right. Of more than
    nine signals in a panel, the five largest are coloured and named, and the rest are grey. A
    semilinear plan also shows the step sizes of its iteration, and a bilinear plan the root locus
    of its controls.

    Args:
        result: A plan from `steer`, failed or not, or a trajectory from `simulate`.

    Returns:
        A figure made through `matplotlib.pyplot`. Save it with `figure.savefig(path)`, or see it
        with `pyplot.show()`.

    Example:
        >>> import jaxctrl as jc
        >>> figure = jc.plot(jc.steer(*jc.examples.sharma_george_linear()))
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['position', 'input']
    """
    from matplotlib import pyplot

    if not isinstance(result, Plan | Trajectory):
        cure = "; plot(plan) draws the root locus" if isinstance(result, RootLocus) else ""
        raise ValueError(
            f"plot needs a plan or a trajectory, but got a {type(result).__name__}{cure}."
        )
    require_single(result)
    return draw(result, sample(result, _FINEST), pyplot.figure)


def draw(
    result: Plan | Trajectory, samples: Samples, new_figure: Callable[..., "Figure"]
) -> "Figure":
    """`plot` with given samples, on a figure that need not belong to pyplot."""
    panels, discrete = panels_of(result, samples), result.system.discrete
    is_complex = np.iscomplexobj(samples.x) or np.iscomplexobj(samples.u)
    parts = {"real part": np.real, "imaginary part": np.imag} if is_complex else {"": np.real}
    steps = np.asarray(result.step_sizes) if isinstance(result, Plan) else np.zeros(0)
    has_steps = bool(np.isfinite(steps).any())
    choice = result._choice() if isinstance(result, BilinearPlan) else None
    heights = [2.6] * len(panels) + [2.0] * has_steps + [3.0] * (choice is not None)
    figure = new_figure(figsize=(4 + 4.5 * len(parts), 0.8 + sum(heights)), layout="constrained")
    # One grid for all the panels, so that their edges line up.
    areas = figure.add_gridspec(len(heights), len(parts), height_ratios=heights)
    grid = np.empty((len(panels), len(parts)), object)
    for row, column in np.ndindex(grid.shape):
        axes = grid[row, column] = figure.add_subplot(areas[row, column], sharex=grid[0, 0])
        axes.tick_params(labelbottom=row == len(panels) - 1)
        axes.xaxis.get_offset_text().set_visible(row == len(panels) - 1)
    if has_steps:
        _draw_steps(figure.add_subplot(areas[len(panels), :]), steps)
    if choice is not None:
        draw_root_locus(figure.add_subplot(areas[-1, :]), choice)
    for column, (heading, part) in zip(grid.T, parts.items(), strict=True):
        for axes, panel in zip(column, panels, strict=True):
            _draw_panel(axes, samples.t, panel, part, discrete)
            if isinstance(result.system, BilinearSystem):
                _compress(axes, panel.values)
        column[0].set_title(heading, fontsize="medium")
        column[-1].set_xlabel("step" if discrete else "time")
        if discrete:
            column[-1].locator_params(axis="x", integer=True)
    for axes in grid[:, -1]:
        axes.legend(
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
            scatteryoffsets=[0.5],
        )
    figure.align_ylabels()
    fault = "long" if discrete else "fast"
    note = "" if samples.resolved else f"\n(too {fault} for the {len(samples.t)} samples drawn)"
    figure.suptitle(_title(result) + note, color=None if result.ok else "C3")
    return figure


def _draw_steps(axes: "Axes", steps: np.ndarray) -> None:
    """How far each iteration moved the position."""
    shown = np.where(np.isfinite(steps) & (steps > 0), steps, np.nan)
    axes.plot(np.arange(1, len(steps) + 1), shown, marker=".")
    if np.isfinite(shown).any():
        axes.set_yscale("log")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="iteration", ylabel="step size")
    axes.grid(alpha=0.25)


def _compress(axes: "Axes", values: np.ndarray) -> None:
    """A logarithmic scale for both signs, if a few rows of values dwarf the rest."""
    sizes = abs(values).max(axis=1)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if sizes.size and sizes.max() > 30 * (usual := np.quantile(sizes, 0.15)):
        low, high = np.floor(np.log10([usual, sizes.max()]))
        decades = 10 ** np.arange(low, high + 1, np.ceil((high - low + 1) / 4))
        axes.set_yscale("symlog", linthresh=decades[0], linscale=(high - low) / 3)
        axes.set_yticks([*-decades[::-1], 0, *decades])
        axes.minorticks_off()
        axes.autoscale(axis="y")


def _title(result: Plan | Trajectory) -> str:
    if not isinstance(result, Plan):
        return "Trajectory" if result.ok else "Failed simulation"
    errors = [] if result._task.is_free else [f"miss {float(result.miss):.1e}"]
    errors += [] if result._constraints is None else [f"violation {float(result.violation):.1e}"]
    if not result.ok:
        cause = Status(int(result.status)).name.lower().replace("_", " ")
        return f"Failed plan ({cause})" + (f": {', '.join(errors)}" if errors else "")
    costs = [f"cost {float(result.cost):.6g}"] if result._has_cost else []
    *figures, last = *costs, f"energy {float(result.energy):.6g}", *errors
    return "Plan with " + (f"{', '.join(figures)} and {last}" if figures else last)


def _draw_panel(
    axes: "Axes", t: np.ndarray, panel: Panel, part: Callable[..., np.ndarray], discrete: bool
) -> None:
    count = panel.values.shape[1]
    is_crowd = count > len(_COLOURS)
    named = np.arange(count)
    if is_crowd:
        named = np.sort(np.argsort(-abs(panel.values).max(axis=0))[:_NAMED_IN_A_CROWD])
    others = np.setdiff1d(np.arange(count), named)
    colours = np.full(count, _CROWD_COLOUR)
    colours[named] = _COLOURS[: len(named)]

    values, drawstyle = part(panel.values), "steps-post" if discrete else "default"
    dotted = discrete and not panel.is_held and len(t) <= _MOST_DOTTED_STEPS
    for k in named:
        axes.plot(
            t,
            values[:, k],
            color=colours[k],
            drawstyle=drawstyle,
            label=panel.symbol.format(k + 1),
            linewidth=1 if is_crowd or len(t) > 2001 else 1.5,
            marker="." if dotted else "",
        )
    if is_crowd:
        lines = axes.plot(
            t, values[:, others], color=_CROWD_COLOUR, drawstyle=drawstyle, linewidth=0.4, zorder=1
        )
        lines[0].set_label(f"{len(others)} smaller")

    # Named signals come last, so that their marks lie on top.
    order = np.concatenate([others, named])
    for label, marks, marker, area in (
        ("start", [] if panel.start is None else [(t[0], panel.start)], "o", 30),
        ("waypoint", panel.waypoints, "D", 36),
        ("target", [] if panel.target is None else [(t[-1], panel.target)], "*", 110),
    ):
        for time, points in marks:
            axes.scatter(
                np.full(count, time),
                part(points)[order],
                s=np.where(np.isin(order, named), area, area / 3),
                c=colours[order].tolist(),
                marker=marker,
                edgecolors=np.where(np.isin(order, named), "black", "0.5").tolist(),
                linewidths=0.5,
                zorder=3,
            )
        if marks:
            # The legend would otherwise show the mark in the colour of one signal.
            axes.scatter([], [], s=area, c="white", marker=marker, edgecolors="black", label=label)
    if panel.limits is not None:
        _draw_limits(axes, panel.limits, values, colours)
    axes.set_ylabel(panel.label)
    axes.margins(x=0.02, y=0.08)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)


def _draw_limits(axes: "Axes", limits: np.ndarray, values: np.ndarray, colours: np.ndarray) -> None:
    """A dashed line for each limit, which is dark grey if several signals share it."""
    finite = values[np.isfinite(values)]
    is_near = np.isfinite(limits)
    if finite.size and (reach := _FARTHEST_LIMIT * max(np.ptp(finite), abs(finite).max())):
        is_near &= (limits >= finite.min() - reach) & (limits <= finite.max() + reach)
    for level in np.unique(limits[is_near]):
        owners = colours[(limits == level).any(axis=0)]
        colour = owners[0] if len(owners) == 1 else "0.25"
        axes.axhline(level, color=colour, linestyle="--", linewidth=1, zorder=1.5)
    if is_near.any():
        axes.plot([], [], color="0.25", linestyle="--", linewidth=1, label="limit")
