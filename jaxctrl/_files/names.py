"""Finding a variable by its name, or by its shape."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from jaxctrl._files.variables import Fits, Variable, as_path, printable

_MOST_LISTED = 12


def split_name(text: str) -> tuple[Path, str | None]:
    """The two parts of FILE:NAME. A colon in an existing path or after a drive is no divide."""
    if os.path.lexists(as_path(text)):
        return as_path(text), None
    divides = [place for place, letter in enumerate(text) if letter == ":" and place][::-1]
    # Without a file of that name, one letter and a colon are a drive.
    existing = [
        place
        for place in divides
        if os.path.exists(as_path(text[:place])) and not (place == 1 and os.name == "nt")
    ]
    for place in existing or [place for place in divides if place > 1]:
        name = text[place + 1 :]
        if "/" not in name and "\\" not in name:
            return as_path(text[:place]), name or None
    return as_path(text), None


def locate(path: str | os.PathLike[str], name: str | None) -> tuple[Path, str | None]:
    """The file and the variable, which may also be given as FILE:NAME."""
    if not isinstance(name, str | None):
        raise ValueError(f"name must be the name of a variable, but is {name!r}.")
    return split_name(str(as_path(path))) if name is None else (as_path(path), name)


def find(variables: Sequence[Variable], name: str, *, nested: bool = True) -> Variable | None:
    """The variable of that name: as spelt, or else in any letter case, or else in a struct."""
    folded = name.casefold()
    tests = [
        lambda each: name == each.name or (each.alias and name == each.alias),
        lambda each: folded in (each.name.casefold(), each.alias.casefold() or None),
        lambda each: each.name.endswith(f".{name}"),
        lambda each: each.name.casefold().endswith(f".{folded}"),
    ]
    for test in tests if nested else tests[:2]:
        found = [each for each in variables if test(each)]
        if len(found) == 1:
            return found[0]
        if found:
            raise _clash(found, name)
    return None


def inside(variables: Sequence[Variable], name: str) -> list[Variable]:
    """What a struct or cell array of that name holds, at any depth."""
    for fold in (str, str.casefold):
        starts = tuple(fold(name) + mark for mark in ".({")
        if found := [each for each in variables if fold(each.name).startswith(starts)]:
            return found
    return []


def choose(
    path: Path,
    variables: Sequence[Variable],
    name: str | None,
    fits: Fits | None = None,
    wanted: str = "arrays of numbers",
) -> Variable:
    """The variable that is named, or else the only array, or else the only one that fits."""
    if name is not None:
        if found := find(variables, name):
            return found.opened(fits)
        if not (members := inside(variables, name)):
            raise absent(path, variables, name)
        variables = members
    arrays = [each for each in variables if each.fetch or each.opener]
    if not arrays:
        if variables:
            variables[0].read()  # It says what it is instead.
        raise ValueError(f"{path} holds no variables.")
    # An empty array or a lone number, such as a count, is no rival to a matrix.
    for least in (2, 1):
        if larger := [each for each in arrays if each.opener or math.prod(each.shape) >= least]:
            arrays = larger
            break
    fitting = [each for each in arrays if each.opener or fits is None or fits(each.shape)]
    if len(fitting or arrays) == 1:
        return (fitting or arrays)[0].opened(fits)
    if not fitting:
        raise ValueError(f"{path} holds no {wanted}, only {list_names(arrays, shapes=True)}.")
    largest = max(fitting, key=lambda each: math.prod(each.shape))
    cure = pick(path, _spelling(largest))
    if path.suffix.lower() == ".json" and not largest.shape:
        cure += ", or save a data frame with to_json(orient='values') or to_csv"
    raise ValueError(f"{path} holds several {wanted}: {list_names(fitting, shapes=True)}; {cure}.")


def absent(path: Path, variables: Sequence[Variable], name: str) -> ValueError:
    if len(variables) == 1 and not variables[0].name:
        return ValueError(f"{path} holds one array without a name; leave out the name {name}.")
    return ValueError(f"{path} has no variable {name}; it holds {list_names(variables)}.")


def pick(path: Path, name: str) -> str:
    """The choice of a variable, as it is written in Python and on the command line."""
    name = printable(name)
    return f"pick one, as in name={name!r} ({path.name}:{name})"


def list_names(variables: Sequence[Variable], *, shapes: bool = False) -> str:
    """The names of a file's variables, for a message."""
    shown = [
        (printable(_spelling(each)) or "one array without a name")
        + (f" ({'×'.join(map(str, each.shape))})" if shapes and each.shape else "")
        for each in variables[:_MOST_LISTED]
    ]
    more = f" and {len(variables) - _MOST_LISTED} more" if len(variables) > _MOST_LISTED else ""
    return ", ".join(shown) + more if shown else "no variables"


def _spelling(variable: Variable) -> str:
    return variable.alias or variable.name


def _clash(found: list[Variable], name: str) -> ValueError:
    first = found[0]
    if len({_spelling(each) for each in found}) == 1:
        return ValueError(f"{first.path} holds {printable(first.name)} twice; remove one.")
    path = first.path.parent if first.alias else first.path
    return ValueError(
        f"In {path}, {name} may mean any of {list_names(found)}; "
        f"spell out the one that you mean, as in {printable(_spelling(first))!r}."
    )
