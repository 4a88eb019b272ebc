"""Models and vectors as they are given on the command line."""

import argparse
import os
import re
from pathlib import Path

import numpy as np

from jaxctrl._files.formats import read_array
from jaxctrl._files.models import MATRICES, load_system
from jaxctrl._files.text import parse_number, real_if_possible
from jaxctrl._files.variables import as_path
from jaxctrl._systems.base import System

_FILLS = {"zeros": 0.0, "ones": 1.0}


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument(
        "model",
        metavar="MODEL",
        type=as_path,
        help="a .mat or .npz file with A and any of B, C, E, or with K and any of M, D, B, C",
    )
    group.add_argument(
        "-B", metavar="MATRIX", help="the input matrix: a file, or a list for one input"
    )
    group.add_argument(
        "--use",
        metavar="MATRIX=NAME",
        type=_read_choice,
        action="append",
        default=[],
        help="take a matrix from another variable (D=C), or do without it (D=none); repeatable",
    )
    time = group.add_mutually_exclusive_group()
    time.add_argument(
        "--discrete", action="store_const", const=True, help="the model is in discrete time"
    )
    time.add_argument(
        "--continuous",
        action="store_const",
        const=False,
        dest="discrete",
        help="it is in continuous time, even if the file has a sampling time",
    )


def read_model(arguments: argparse.Namespace) -> System:
    matrices = dict(arguments.use)
    if arguments.B is not None:
        if "B" in matrices:
            raise ValueError("Give B with -B or with --use, not both.")
        matrices["B"] = _read_numbers(arguments.B, "B", "-B takes a list such as 0,1, or a file")
    return load_system(arguments.model, discrete=arguments.discrete, **matrices)


def read_vector(text: str, name: str, size: int) -> np.ndarray:
    """`zeros` or `ones` of the given size, a list of numbers, or a file."""
    if text in _FILLS:
        return np.full(size, _FILLS[text])
    return _read_numbers(
        text, name, f"--{name} takes zeros, ones, a list such as -1,0,2, or a file"
    )


def files_among(*texts: str | None) -> list[Path]:
    """The existing files that some arguments name."""
    return [as_path(text) for text in texts if text and os.path.isfile(as_path(text))]


def _read_numbers(text: str, name: str, usage: str) -> np.ndarray:
    cells = text.strip().removeprefix("[").removesuffix("]").strip()
    numbers = [parse_number(cell) for cell in re.split(r"\s*,\s*|\s+", cells)]
    if None not in numbers:
        return real_if_possible(np.array(numbers))
    if not text or not os.path.exists(as_path(text)):
        raise ValueError(f"{text!r} is neither a list of finite numbers nor a file; {usage}.")
    values = read_array(as_path(text), name)
    return values.astype(np.result_type(values, float))


def _read_choice(text: str) -> tuple[str, str | None]:
    role, _, name = text.partition("=")
    if role not in MATRICES or not name:
        raise argparse.ArgumentTypeError(
            f"{text!r} must be one of {', '.join(MATRICES)}, then '=', then a variable or 'none'"
        )
    return role, None if name.lower() == "none" else name
