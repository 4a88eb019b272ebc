"""A line on the terminal while a long search runs."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

# Seconds before the line appears.
_PATIENCE = 2.0

# The lines of the searches that are running.
_lines: list[Any] = []


@contextlib.contextmanager
def reporting(*, traced: bool) -> Iterator[bool]:
    """Whether to call `show`. The line is wiped at the end."""
    if traced or sys.stderr is None or not sys.stderr.isatty():
        yield False
        return
    from tqdm import tqdm

    text = "Optimising: mesh {n}{postfix}, {elapsed}"
    pace: Any = {"delay": _PATIENCE, "mininterval": _PATIENCE / 20, "miniters": 1}
    with tqdm(bar_format=text, leave=False, **pace) as line:
        _lines.append(line)
        try:
            yield True
        finally:
            _lines.pop()


def show(energy: Any) -> None:
    for line in _lines[-1:]:
        line.set_postfix_str(f"energy {energy:.8g}", refresh=False)
        line.update()
