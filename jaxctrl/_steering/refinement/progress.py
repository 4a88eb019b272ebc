"""A line on the terminal while a long refinement runs."""

import contextlib
import dataclasses
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

import jax

# Seconds before the first line, and between lines.
_PATIENCE, _INTERVAL = 2.0, 0.1


@dataclasses.dataclass
class _Line:
    started: float = 0
    due: float = math.inf
    turns: int = 0
    width: int = 0


# One for the process, like the terminal. Compiled code can then be kept from call to call.
_line = _Line()


@contextlib.contextmanager
def reporting(*, traced: bool) -> Iterator[bool]:
    """Whether to call `show`. The line is wiped at the end."""
    if traced or sys.stderr is None or not sys.stderr.isatty():
        yield False
        return
    _line.started, _line.turns, _line.width = time.monotonic(), 0, 0
    _line.due = _line.started + _PATIENCE
    try:
        yield True
    finally:
        jax.effects_barrier()
        _line.due = math.inf
        if _line.width:
            print("\r" + " " * _line.width, end="\r", file=sys.stderr, flush=True)


def show(energy: Any) -> None:
    _line.turns += 1
    if (now := time.monotonic()) < _line.due:
        return
    text = f"Refining: trial {_line.turns}, energy {energy:.8g}, {now - _line.started:.0f} s"
    _line.due, _line.width = now + _INTERVAL, max(_line.width, len(text))
    print("\r" + text.ljust(_line.width), end="", file=sys.stderr, flush=True)
