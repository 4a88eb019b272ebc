"""A picture of the energies between states."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 150
_LONGEST_LABEL = 32
_INCHES_PER_LABEL = 0.1
# The ratio of the largest energy to the least, above which colours follow the logarithm.
_WIDE_RANGE = 100
_FAILED_COLOUR = "0.75"


def draw_heat_map(energies: np.ndarray, labels: Sequence[str], title: str) -> "Figure":
    """A row for each start and a column for each target. Infinite energies are grey."""
    from matplotlib import colormaps, colors, patches
    from matplotlib.figure import Figure

    shown = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    names = [_shorten(labels[index]) for index in shown]
    side = max(4.5, _INCHES_PER_LABEL * len(shown))
    points = min(9, 0.85 * 72 * side / len(shown))
    margin = 0.6 * points / 72 * max(map(len, names))
    figure = Figure(figsize=(side + margin + 1.8, side + margin + 0.9), layout="compressed")
    axes = figure.subplots()

    failed = ~np.isfinite(energies)
    positive = energies[~failed & (energies > 0)]
    scale = colors.Normalize(0, None if positive.size else 1)
    if positive.size and positive.max() > _WIDE_RANGE * positive.min():
        scale = colors.LogNorm(positive.min(), positive.max())
        energies = np.maximum(energies, positive.min())  # Zero would look like a failure.
    image = axes.imshow(
        np.ma.array(energies, mask=failed),
        cmap=colormaps["viridis"].with_extremes(bad=_FAILED_COLOUR),
        norm=scale,
        interpolation="nearest",
    )
    figure.colorbar(image, label="least energy", shrink=min(1, 6 / side), aspect=30, pad=0.02)

    # Labels are the user's text, in which $ and _ are only characters.
    style = {"fontsize": points, "parse_math": False, "usetex": False}
    axes.set_xticks(shown, names, rotation=90, **style)
    axes.set_yticks(shown, names, **style)
    axes.tick_params(length=2, pad=2)
    axes.set(xlabel="to", ylabel="from", title=title)
    if failed.any():
        patch = patches.Patch(color=_FAILED_COLOUR, label="could not steer")
        figure.legend(handles=[patch], loc="outside lower right", frameon=False)
    return figure


def _shorten(label: str) -> str:
    """On one line. The middle goes, since related names tend to differ at one end."""
    label, half = " ".join(label.split()), _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"
