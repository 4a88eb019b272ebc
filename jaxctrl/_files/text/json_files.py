"""JSON: a matrix as nested lists, or objects that hold such matrices."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxctrl._files.text.cells import parse_number, real_if_possible
from jaxctrl._files.text.encoding import read_text
from jaxctrl._files.variables import IS_TEXT, Refusal, Shape, Variable, collect, decoding


def read_json(path: Path) -> list[Variable]:
    """The arrays of the file. null is a gap, and a complex entry is a string such as "1+2j"."""
    text = read_text(path)
    with decoding(path):
        try:
            # As a tuple of pairs, an object keeps a name that it has twice.
            document = json.loads(text, object_pairs_hook=tuple, parse_int=float)
        except json.JSONDecodeError as error:
            raise Refusal(
                f"{path} is cut off or is not JSON: see line {error.lineno}, column {error.colno}."
            ) from None
        return collect(path, _variables(path, "", document))


def _variables(path: Path, name: str, value: Any) -> Iterator[Variable]:
    if isinstance(value, tuple):
        for key, member in value:
            yield from _variables(path, f"{name}.{key}" if name else key, member)
    elif isinstance(value, list) and any(isinstance(member, tuple) for member in value):
        for index, member in enumerate(value, 1):
            yield from _variables(path, f"{name}({index})", member)
    else:
        yield _array(path, name, [] if value is None else value)


def _array(path: Path, name: str, value: Any) -> Variable:
    shape, first = [], value
    while isinstance(first, list):
        shape.append(len(first))
        first = first[0] if first else None
    variable = Variable(path, name, tuple(shape))
    words = value if shape else [value]
    if words and all(isinstance(word, str) for word in words):
        variable = variable._replace(strings=lambda: tuple(words), problem=IS_TEXT)
        if any(parse_number(word) is None for word in words):
            return variable._replace(shape=(len(words),))

    def fetch() -> np.ndarray:
        entries = list(_entries(variable.title, value, variable.shape))
        return real_if_possible(np.array(entries, complex)).reshape(variable.shape)

    return variable._replace(fetch=fetch)


def _entries(title: str, value: Any, shape: Shape) -> Iterator[complex]:
    if isinstance(value, list) != bool(shape) or (shape and len(value) != shape[0]):
        raise Refusal(f"{title} has rows of different lengths; give rows of equal length.")
    if len(shape) == 1 and all(isinstance(member, float) for member in value):
        yield from value
    elif shape:
        for member in value:
            yield from _entries(title, member, shape[1:])
    elif value is None or isinstance(value, float | bool):
        yield np.nan if value is None else value
    elif isinstance(value, str) and (number := parse_number(value)) is not None:
        yield number
    else:
        found = repr(value[:40]) if isinstance(value, str) else "an object"
        raise Refusal(f"{title} has {found} where a number should be.")
