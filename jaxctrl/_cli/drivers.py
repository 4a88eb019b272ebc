"""Driven nodes as they are given on the command line."""

import contextlib
import difflib
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxctrl._files.formats import choose_reader, read_variables
from jaxctrl._files.matrices import load_labels
from jaxctrl._files.names import choose, split_name
from jaxctrl._files.text.cells import counts, is_fraction, is_gap, is_number, is_word
from jaxctrl._files.text.labels import read_cells
from jaxctrl._files.text.options import HEADER, TableOptions

_RANGE = re.compile(r"(\d+)(?:\s*[-–]\s*(\d+))?", re.ASCII)
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


class Nodes(NamedTuple):
    """What a driver can be called. `first` is the index of the first node, if the user said."""

    size: int
    labels: Sequence[str]
    first: int | None


def read_drivers(text: str, nodes: Nodes, table: dict[str, Any]) -> dict[int, Any]:
    """The weight of each driven node, by its position."""
    path, name = split_name(text)
    if text and os.path.isfile(path):
        if text in nodes.labels or _RANGE.fullmatch(text):
            raise ValueError(f"--drivers {text} names nodes and a file; write ./{text} or {text},")
        return _from_file(path, name, nodes, TableOptions(**table))
    words = [text] if text in nodes.labels else text.strip("[]").split(",")
    cells = " ".join(words).split()
    if _is_weight_for_each(cells, nodes):
        return dict(enumerate(map(float, cells)))
    return _from_words(words, nodes)


def _is_weight_for_each(cells: Sequence[str], nodes: Nodes) -> bool:
    """Whether a typed list is a mask or has decimals, so that it cannot be one of indices."""
    if len(cells) != nodes.size or not all(map(_DECIMAL.fullmatch, cells)):
        return False
    is_mask = set(cells) <= {"0", "1"} and len(set(cells)) < len(cells)
    return is_mask or (any(map(is_fraction, cells)) and not set(cells) & set(nodes.labels))


def _from_file(path: Path, name: str | None, nodes: Nodes, options: TableOptions) -> dict[int, Any]:
    words, rows = None, [] if choose_reader(path) else read_cells(path)
    with contextlib.suppress(ValueError):
        words = load_labels(path, name)
        if " ".join(words) in nodes.labels:  # One line is split at its spaces.
            words = (" ".join(words),)

    def fits(shape: tuple[int, ...]) -> bool:
        return _is_vector(shape) and math.prod(shape) <= nodes.size

    try:
        variable = choose(path, read_variables(path, options), name, fits, "vectors")
        values = variable.read(options.missing)
    except ValueError:
        if words is None or all(map(is_number, words)) or (name is None and _has_weights(rows)):
            raise
        return _from_words(words, nodes)
    if not _is_vector(values.shape):
        raise ValueError(f"{path} has shape {values.shape}, but drivers are one row or column.")
    values = values.ravel()
    for labels in (variable.row_labels, variable.column_labels):
        if not labels or len(labels) != len(values):
            continue
        if set(labels) & set(nodes.labels):
            _require_all_named(path, rows, labels, nodes)
            positions = _once([_labelled(label, nodes) for label in labels], nodes)
            return dict(zip(positions, values, strict=True))
        # A part of a pandas series, or a sorted one, keeps its index.
        if len(labels) > 1 and all(map(str.isdigit, labels)) and not counts(labels):
            if _are_indices(values, nodes):
                raise ValueError(
                    f"{path} has two lists of whole numbers, and either may be the nodes; "
                    "give the indices alone, or a weight for each node in order."
                )
            return dict(zip(_from_words(labels, nodes), values, strict=True))
    if words and any(word in nodes.labels and not word.isdigit() for word in words):
        return _from_words(words, nodes)  # A name among indices is no title.
    _require_all_named(path, rows, [each for each in nodes.labels if not is_word(each)], nodes)
    return _from_numbers(values, nodes, path)


def _has_weights(rows: list[list[str]]) -> bool:
    """Whether a number follows some name. Then an unreadable one must not make them all 1."""
    named = [row for row in rows if len(row) > 1 and is_word(row[0])]
    return len(rows) > 1 and any(is_number(row[1]) or is_gap(row[1]) for row in named)


def _require_all_named(
    path: Path, rows: list[list[str]], found: Sequence[str], nodes: Nodes
) -> None:
    """A line that names a node must not pass for a header or a title."""
    for cell, *_ in filter(None, rows):
        # A file whose lines are unlike has not been split into cells.
        first = cell if cell in nodes.labels else re.split("[,;]", cell)[0]
        if first in nodes.labels and first not in found:
            raise ValueError(
                f"{path} names the node {first!r}, but not every line is a name and a weight; "
                "give each node a number."
            )


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(side != 1 for side in shape) <= 1


def _are_indices(values: np.ndarray, nodes: Nodes) -> bool:
    is_whole = np.isrealobj(values) and bool((values == np.round(values)).all())
    return is_whole and (len(values) != nodes.size or len(set(values)) == len(values))


def _from_numbers(values: np.ndarray, nodes: Nodes, path: Path) -> dict[int, Any]:
    if len(values) > nodes.size:
        cure = f"pass {HEADER} if the first is a header" if values[0] == 0 else "give fewer"
        raise ValueError(f"{path} has {len(values)} numbers for {nodes.size} nodes; {cure}.")
    if _are_indices(values, nodes):
        if nodes.size == 2 and set(values) == {0, 1}:
            raise ValueError(f"{path} could list both nodes or be a mask; type the list instead.")
        return _from_words([str(int(value)) for value in values], nodes)
    if len(values) != nodes.size:
        raise ValueError(
            f"{path} has {len(values)} numbers, not all whole; give indices, or a weight for each "
            f"of the {nodes.size} nodes."
        )
    return dict(enumerate(values))


def _from_words(words: Sequence[str], nodes: Nodes) -> dict[int, Any]:
    positions = []
    for word in filter(None, map(str.strip, words)):
        parts = word.split()
        is_list = word not in nodes.labels and all(map(_RANGE.fullmatch, parts))
        for part in parts if is_list else [word]:
            positions += _positions(part, nodes)
    return dict.fromkeys(_once(positions, nodes), 1.0)


def _positions(word: str, nodes: Nodes) -> list[int]:
    if not (match := _RANGE.fullmatch(word)):
        return [_labelled(word, nodes)]
    first = nodes.first or 0
    ends = match[1], match[2] or match[1]
    low, high = (int(end) - first for end in ends)
    if word in nodes.labels and (match[2] or not 0 <= low < nodes.size):
        return [_labelled(word, nodes)]
    if not 0 <= low <= high < nodes.size:
        cure = "; to count from 1, add --count-from 1" if high == nodes.size and not first else ""
        last = first + nodes.size - 1
        raise ValueError(f"--drivers has {word}, but indices rise from {first} to {last}{cure}.")
    for end in ends if nodes.first is None else ():
        if end in nodes.labels and nodes.labels[int(end)] != end:
            raise ValueError(
                f"In --drivers, {end} is the label of one node and the index of another; "
                "add --count-from 0 or --count-from 1 to mean indices."
            )
    return list(range(low, high + 1))


def _labelled(word: str, nodes: Nodes) -> int:
    for fold in (str, str.casefold):
        found = [index for index, label in enumerate(nodes.labels) if fold(label) == fold(word)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{len(found)} nodes have the label {word!r}; give indices instead.")
    cure = "give indices such as 0,4,10-19, or name the nodes with --node-labels"
    if nodes.labels:
        near = difflib.get_close_matches(word, nodes.labels, 1) or nodes.labels
        cure = f"give indices such as 0,4,10-19, or labels such as {near[0]!r}"
    raise ValueError(f"In --drivers, {word!r} is no index, range, label or file; {cure}.")


def _once(positions: list[int], nodes: Nodes) -> list[int]:
    if not positions:
        raise ValueError("--drivers picks no node; leave it out to drive them all.")
    if (repeats := np.bincount(positions)).max() > 1:
        index = int(repeats.argmax())
        node = repr(nodes.labels[index]) if nodes.labels else index + (nodes.first or 0)
        raise ValueError(f"--drivers has the node {node} more than once; name each once.")
    return positions
