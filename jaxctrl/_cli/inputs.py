"""Models and vectors as they are given on the command line."""

import argparse
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxctrl._files.folders import matrix_files
from jaxctrl._files.formats import read_variables
from jaxctrl._files.models import MATRICES, load_system
from jaxctrl._files.names import choose, find, split_name
from jaxctrl._files.text.cells import parse_number, real_if_possible
from jaxctrl._files.text.options import TableOptions
from jaxctrl._files.variables import Fits
from jaxctrl._systems.base import System

_FILLS = {"zeros": 0.0, "ones": 1.0}
_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """The model, and the options of the text tables that it may come in."""
    group = parser.add_argument_group("model")
    group.add_argument(
        "model",
        metavar="MODEL",
        help="a .mat, .npz or .json file, or a folder of files, with A and any of B, C, E, or with "
        "K and any of M, D, B, C; FILE:NAME picks a struct",
    )
    group.add_argument(
        "-B", metavar="MATRIX", help="the input matrix: FILE[:NAME], or a list for one input"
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
    add_table_arguments(parser)


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "text tables", "Needed only when a message asks. They apply to every table that is read."
    )
    group.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a first row of numbers is a header",
    )
    group.add_argument(
        "--index",
        action=argparse.BooleanOptionalAction,
        help="whether a first column of numbers holds labels",
    )
    group.add_argument(
        "--decimal", choices=_DECIMAL_MARKS, metavar="{point,comma}", help="the decimal mark"
    )
    group.add_argument(
        "--missing", metavar="NUMBER", type=float, help="what an empty cell or NaN stands for"
    )


def table_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """What `add_table_arguments` has read, as keywords of the loaders."""
    options = {name: getattr(arguments, name) for name in ("header", "index", "missing")}
    return options | {"decimal": _DECIMAL_MARKS.get(arguments.decimal)}


def read_model(arguments: argparse.Namespace, *, needs_inputs: bool = True) -> System:
    matrices: dict[str, Any] = dict(arguments.use)
    options = table_options(arguments)
    if arguments.B is not None:
        if "B" in matrices:
            raise ValueError("Give B with -B or with --use, not both.")
        usage = "-B takes a list such as 0,1, or a file"
        matrices["B"] = _read_numbers(arguments.B, "B", usage, options)
    system = load_system(arguments.model, discrete=arguments.discrete, **options, **matrices)
    if needs_inputs and system._inputs == 0:
        raise ValueError(f"{arguments.model} has no input matrix B; give one with -B.")
    return system


def read_vector(arguments: argparse.Namespace, name: str, size: int, order: int) -> np.ndarray:
    """`zeros` or `ones` of the given size, a list, or a file, with up to `order` rows."""
    text = getattr(arguments, name)
    if text in _FILLS:
        return np.full(size, _FILLS[text])

    def fits(shape: tuple[int, ...]) -> bool:
        return math.prod(shape) in range(size, order * size + 1, size)

    usage = f"--{name} takes zeros, ones, a list such as -1,0,2, or a file"
    return _read_numbers(text, name, usage, table_options(arguments), fits)


def in_double(values: np.ndarray) -> np.ndarray:
    return values.astype(np.result_type(values, np.float64), copy=False)


def files_among(*texts: str | os.PathLike[str] | None) -> list[Path]:
    """The existing files that some arguments name, as FILE, FILE:NAME or a folder of matrices."""
    files = []
    for path, _ in (split_name(os.fspath(text)) for text in texts if text):
        files += matrix_files(path) if os.path.isdir(path) else [path]
    return [file for file in files if os.path.isfile(file)]


def _read_numbers(
    text: str, role: str, usage: str, options: dict[str, Any], fits: Fits | None = None
) -> np.ndarray:
    cells = text.strip().removeprefix("[").removesuffix("]").strip()
    numbers = [parse_number(cell) for cell in re.split(r"\s*,\s*|\s+", cells)]
    if None not in numbers:
        return real_if_possible(np.array(numbers))
    path, name = split_name(text)
    if not text or not os.path.exists(path):
        raise ValueError(f"{text!r} is neither a list of finite numbers nor a file; {usage}.")
    variables = read_variables(path, TableOptions(**options))
    # Among several variables, the one that is named like the option is meant.
    if name is None and find(variables, role):
        name = role
    # Shape may settle how a table is read, but a start or target is never chosen by it.
    variable = choose(path, variables, name, fits if name or len(variables) == 1 else None)
    return in_double(variable.read(options["missing"]))


def _read_choice(text: str) -> tuple[str, str | None]:
    role, _, name = text.partition("=")
    role = role.upper()
    if role not in MATRICES or not name:
        raise argparse.ArgumentTypeError(
            f"{text!r} must be one of {', '.join(MATRICES)}, then '=', then a variable or 'none'"
        )
    return role, None if name.lower() == "none" else name
