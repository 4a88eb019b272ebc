"""Work-precision plots: each rival's time against its error, with a panel for each job."""

import itertools
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

COLUMNS = 4


def draw_work_precision(records: list[dict[str, Any]], path: Path) -> None:
    """Rivals whose names differ only after a semicolon are settings of one method, on one line."""
    shown = [
        record
        for record in records
        if "jaxctrl" in record["rows"] and all(row.error > 0 for row in record["rows"].values())
    ]
    if not shown:
        return
    columns, rows = min(COLUMNS, len(shown)), -(-len(shown) // COLUMNS)
    figure = Figure(figsize=(4.2 * columns, 4 * rows), layout="constrained")
    for index, record in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        methods = itertools.groupby(record["rows"].items(), lambda item: item[0].split(";")[0])
        for (method, settings), marker in zip(methods, itertools.cycle("os^Dv"), strict=False):
            errors, times = np.array([(row.error, 1e3 * row.time) for _, row in settings]).T
            axes.loglog(errors, times, marker=marker, label=method)
        (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
        axes.set(xlim=(left / 4, right * 4), ylim=(low / 4, high * 4))
        axes.set(xlabel="error", ylabel="time (ms)")
        axes.set_title(textwrap.fill(record["title"], 42), fontsize="medium")
        axes.xaxis.set(major_locator=LogLocator(numticks=5), minor_formatter=NullFormatter())
        axes.yaxis.set(minor_formatter=NullFormatter())
        abreast = 2 if max(map(len, record["rows"])) < 22 else 1
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=abreast, fontsize="small")
    figure.savefig(path, dpi=100)
    print(f"\nSaved {path}")
