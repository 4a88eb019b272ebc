"""A picture of the energies between states."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 150
_LONGEST_LABEL = 32
_INCHES_PER_LABEL = 0.1
# Ratios of the largest energy to the least. Below the first, colours start from zero so as not to
# show rounding. Above the second, they follow the logarithm.
_NARROW_RANGE, _WIDE_RANGE = 1 + 1e-6, 100
_FAILED_COLOUR = "0.75"


def draw_heat_map(energies: np.ndarray, labels: Sequence[str], title: str) -> "Figure":
    """A row for each start and a column for each target. Infinite energies are grey."""
    from matplotlib import colormaps, colors, patches, ticker
    from matplotlib.figure import Figure

    shown = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    names = [_shorten(labels[index]) for index in shown]
    side = max(4.5, _INCHES_PER_LABEL * len(shown))
    points = min(9, 0.85 * 72 * side / len(shown))
    margin = points / 72 * max(map(_width, names))
    is_upright = margin < 0.8 * side / len(shown)
    height = side + margin * (not is_upright) + 1
    figure = Figure(figsize=(side + margin + 1.8, height), layout="compressed")
    axes = figure.subplots()

    failed = ~np.isfinite(energies)
    positive = energies[~failed & (energies > 0)]
    least, greatest = (positive.min(), positive.max()) if positive.size else (1, 1)
    scale = (
        colors.Normalize(0, greatest) if greatest < _NARROW_RANGE * least else colors.Normalize()
    )
    if is_wide := greatest > _WIDE_RANGE * least:
        scale = colors.LogNorm(least, greatest)
        energies = np.maximum(energies, least)  # Zero would look like a failure.
    image = axes.imshow(
        np.ma.array(energies, mask=failed),
        cmap=colormaps["viridis"].with_extremes(bad=_FAILED_COLOUR),
        norm=scale,
        interpolation="nearest",
    )
    if not failed.all():
        bar = figure.colorbar(image, shrink=min(1, 6 / side), aspect=30, pad=0.02)
        bar.set_label("least energy")
        if not is_wide:
            bar.formatter = ticker.ScalarFormatter(useOffset=False)

    # Labels are the user's text, in which $ and _ are only characters.
    style = {"fontsize": points, "parse_math": False, "usetex": False}
    axes.set_xticks(shown, names, rotation=0 if is_upright else 90, **style)
    axes.set_yticks(shown, names, **style)
    axes.tick_params(length=2, pad=2)
    axes.set(xlabel="to", ylabel="from")
    figure.suptitle(title)
    if failed.any():
        patch = patches.Patch(color=_FAILED_COLOUR, label="could not steer")
        figure.legend(handles=[patch], loc="outside lower right", frameon=False)
    return figure


def _width(label: str) -> float:
    """Roughly, in units of the font's size."""
    return sum(0.6 if each.islower() or (each.isascii() and each < "A") else 0.9 for each in label)


def _shorten(label: str) -> str:
    """On one line. The middle goes, since related names tend to differ at one end."""
    label, half = " ".join(label.split()), _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"
