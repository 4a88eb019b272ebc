"""A list of names in text."""

from pathlib import Path

from jaxctrl._files.names import pick
from jaxctrl._files.text.cells import are_labels, is_word
from jaxctrl._files.text.encoding import read_text
from jaxctrl._files.text.rows import content_lines, split_line
from jaxctrl._files.variables import Labels, printable


def read_cells(path: Path, count: int | None = None) -> list[list[str]]:
    """The cells of each line of a file of `count` labels."""
    lines, declared = content_lines(read_text(path))
    # A label may hold spaces or a comma, so a separator is on every line but for a title.
    below = list(lines.values())[len(lines) > 2 :]
    marks = [mark for mark in "\t;," if all(mark in line for line in below)]
    separator = declared or next(iter(marks), " " if len(lines) == 1 and count != 1 else "\t")
    return [split_line(path, number, line, separator).cells for number, line in lines.items()]


def read_labels(path: Path, name: str | None, count: int | None) -> Labels:
    """One row, one column, or the column of a table that is named or alone holds words."""
    if not (rows := read_cells(path, count)):
        raise ValueError(f"{path} holds no labels.")
    if len(rows) == 1 and name is None:
        return tuple(rows[0])
    width = max(map(len, rows))
    while len(rows[0]) <= 1 < width:  # A title.
        del rows[0]
    columns = list(zip(*(row + [""] * (width - len(row)) for row in rows), strict=True))
    if name is not None:
        for fold in (str, str.casefold):
            if len(named := [each for each in columns if fold(each[0]) == fold(name)]) == 1:
                return named[0][1:]
        heads = ", ".join(map(printable, rows[0][:12]))
        raise ValueError(f"{path} has no single column {name}; its first line has {heads}.")
    worded = [each for each in columns if any(map(is_word, each[1:]))] if width > 1 else columns
    if len(worded) != 1:
        raise ValueError(
            f"{path} has {len(worded)} columns of words; put the labels in a file of their own, "
            f"or name the columns in a first line and {pick(path, (worded or columns)[0][0])}."
        )
    # A word or an empty corner above a column of numbers shows a header.
    others = [each for each in columns if each is not worded[0]]
    has_header = any(not each[0] or are_labels(each[:1]) for each in others)
    return worded[0][1:] if has_header or len(rows) - 1 == count else worded[0]
