"""Driven nodes as they are given on the command line."""

import contextlib
import difflib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxctrl._files.formats import read_variables
from jaxctrl._files.matrices import load_labels, split_name
from jaxctrl._files.names import choose
from jaxctrl._files.text.options import TableOptions

_RANGE = re.compile(r"(\d+)(?:\s*[-–]\s*(\d+))?", re.ASCII)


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
    return _from_words(words, nodes)


def _from_file(path: Path, name: str | None, nodes: Nodes, options: TableOptions) -> dict[int, Any]:
    words = None
    with contextlib.suppress(ValueError):
        words = load_labels(path, name)
        if " ".join(words) in nodes.labels:  # One line is split at its spaces.
            words = (" ".join(words),)
    try:
        variable = choose(path, read_variables(path, options), name, _is_vector, "vectors")
        values = variable.read(options.missing)
    except ValueError:
        if words is None:
            raise
        return _from_words(words, nodes)
    if not _is_vector(values.shape):
        raise ValueError(f"{path} has shape {values.shape}, but drivers are one row or column.")
    values = values.ravel()
    for labels in (variable.row_labels, variable.column_labels):
        if labels and len(labels) == len(values) and set(labels) & set(nodes.labels):
            positions = _once([_labelled(label, nodes) for label in labels], nodes)
            return dict(zip(positions, values, strict=True))
    if words and any(word in nodes.labels and not word.isdigit() for word in words):
        return _from_words(words, nodes)  # A name among indices is no title.
    return _from_numbers(values, nodes, path)


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(side != 1 for side in shape) <= 1


def _from_numbers(values: np.ndarray, nodes: Nodes, path: Path) -> dict[int, Any]:
    is_whole = np.isrealobj(values) and (values == np.round(values)).all()
    if is_whole and (len(values) != nodes.size or len(set(values)) == len(values)):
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
    if (counts := np.bincount(positions)).max() > 1:
        index = int(counts.argmax())
        node = repr(nodes.labels[index]) if nodes.labels else index + (nodes.first or 0)
        raise ValueError(f"--drivers has the node {node} more than once; name each once.")
    return positions
