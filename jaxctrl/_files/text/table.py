"""A table of numbers in text, as programs and spreadsheets write it."""

import contextlib
import dataclasses
import functools
import re
from pathlib import Path

from jaxctrl._files.text.encoding import read_text
from jaxctrl._files.text.ending import WITNESSES, require_whole_ending
from jaxctrl._files.text.margins import arrange, no_table
from jaxctrl._files.text.options import TableOptions
from jaxctrl._files.text.rows import split_table
from jaxctrl._files.text.values import read_values
from jaxctrl._files.variables import Fits, Variable

# Octave's own text format keeps its structure in comments, so its rows are not one table.
_OCTAVE_TYPE = re.compile(r"^# type: (.*?)\s*$", re.MULTILINE)


def read_table(path: Path, options: TableOptions) -> list[Variable]:
    """The file's one array, which is parsed once the shape that is wanted is known."""
    return [Variable(path, "", opener=functools.partial(_parse, path, options))]


def _parse(path: Path, options: TableOptions, fits: Fits | None) -> Variable:
    text = read_text(path)
    if "# name: " in text and _OCTAVE_TYPE.findall(text) not in ([], ["matrix"], ["scalar"]):
        raise ValueError(f"{path} is in Octave's own text format; save it with the option -v7.")
    rows, separator = split_table(path, text, options.decimal)
    if not any(row.cells for row in rows):
        raise no_table(path)
    grid = arrange(path, rows, separator, options, fits)
    if fits and not fits(grid.shape) and (options.header or options.index):
        # The options hold for every table of a folder or command, and may be meant for another.
        with contextlib.suppress(ValueError):
            unsaid = dataclasses.replace(options, header=None, index=None)
            plain = arrange(path, rows, separator, unsaid, fits)
            grid = plain if fits(plain.shape) else grid
    values = read_values(path, grid, separator, options)
    last_rows = grid.cells[-(WITNESSES // grid.shape[1] + 2) :]
    require_whole_ending(path, text, [cell for row in last_rows for cell in row])
    labels = {"row_labels": grid.row_labels, "column_labels": grid.column_labels}
    return Variable(path, "", values.shape, lambda: values)._replace(**labels)
