"""What the commands write: files, and JSON."""

import json
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxctrl._files.energy_tables import table_writer
from jaxctrl._files.plans import plan_writer
from jaxctrl._files.samples import sample, sample_at
from jaxctrl._files.writing import TABLE_ENDINGS, Writer, check_destination, write_files
from jaxctrl._plans.plan import Plan
from jaxctrl._plots.heat_maps import draw_heat_map
from jaxctrl._plots.motions import draw

_PLOT_ENDINGS = (".png", ".pdf", ".svg")


def check_results(out: Path | None, plot: Path | None, sources: Sequence[Path] = ()) -> None:
    """Refuse files that cannot be written, or that the command reads."""
    for path, endings in ((out, TABLE_ENDINGS), (plot, _PLOT_ENDINGS)):
        if path is not None:
            check_destination(path, endings)
            if path.exists() and any(map(path.samefile, sources)):
                raise ValueError(f"{path} is an input of this command; write to another file.")


def save_results(
    plan: Plan, out: Path | None, plot: Path | None, times: np.ndarray | None = None
) -> None:
    """Write the table and the picture, both or neither."""
    writers: dict[Path, Writer] = {}
    samples = None
    if plot is not None:
        from matplotlib.figure import Figure

        samples = sample(plan)
        writers[plot] = picture_writer(draw(plan, samples, Figure), plot)
    if out is not None:
        samples = (samples or sample(plan)) if times is None else sample_at(plan, times)
        writers[out] = plan_writer(plan, samples, out)
    write_files(writers)


def save_table(
    energies: np.ndarray, labels: Sequence[str], title: str, out: Path | None, plot: Path | None
) -> None:
    """Write the table of energies and its heat map, both or neither."""
    writers: dict[Path, Writer] = {}
    if plot is not None:
        writers[plot] = picture_writer(draw_heat_map(energies, labels, title), plot)
    if out is not None:
        writers[out] = table_writer(energies, labels, out)
    write_files(writers)


def picture_writer(figure: Any, path: Path) -> Writer:
    def write(stream: BinaryIO) -> None:
        # Matplotlib warns once for each character that its font lacks.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            figure.savefig(stream, format=path.suffix[1:], dpi=150)
        boxes = f"The font lacks some characters of the labels, so {path} has boxes for them."
        texts = (str(each.message) for each in caught)
        for text in dict.fromkeys(boxes if text.startswith("Glyph") else text for text in texts):
            warnings.warn(text, stacklevel=1)

    return write


def print_saved(paths: dict[str, Path | None]) -> None:
    for what, path in paths.items():
        if path is not None:
            print(f"Saved the {what} to {path}")


def print_json(figures: dict[str, Any]) -> None:
    """One line of JSON, with null for the numbers that JSON lacks."""
    print(json.dumps({name: _finite(value) for name, value in figures.items()}, allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
