"""Which matrix each file of a folder stands for."""

import re
from pathlib import Path

from jaxctrl._files.text.market import BANNER
from jaxctrl._files.variables import explain

_ENDINGS = [".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".mtx", ".mm", ".json"]
_ENDINGS += [".npy", ".npz", ".mat"]
# These cannot be read, but an E.xlsx must be refused and not passed over.
_ENDINGS += [".xlsx", ".xls", ".ods", ".h5", ".pkl"]
_ROLE = "[ABCDEKM]|ts|dt|discrete"
_WITH_ROLE = rf"(.+\.)?({_ROLE})"
_PREFIXED = re.compile(rf"(.+)[-_. ]({_ROLE})", re.IGNORECASE)
_SUFFIXED = re.compile(rf"({_ROLE})[-_. ]?(?:mat|matrix)", re.IGNORECASE)


def list_folder(folder: Path) -> list[tuple[Path, str]]:
    """The files that may hold a matrix, each with its name. model_A.mtx is named model.A."""
    try:
        files = sorted(file for file in folder.iterdir() if not file.is_dir())
    except OSError as error:
        raise explain(error, f"Cannot read {folder}") from None
    return [(file, name) for file in files if (name := _name(file))]


def matrix_files(folder: Path) -> list[Path]:
    """The files that are named for a part of a model."""
    named = list_folder(folder)
    return [file for file, name in named if re.fullmatch(_WITH_ROLE, name, re.IGNORECASE)]


def _name(file: Path) -> str | None:
    if file.name.startswith((".", "~$")):  # Hidden files, and the locks of open spreadsheets.
        return None
    if re.match(r"readme|licen[cs]e", file.name, re.IGNORECASE):
        return None
    bare = Path(re.sub(r"(?i)\.gz$", "", file.name))
    if bare.suffix.lower() in _ENDINGS:
        stem = bare.stem
    elif re.fullmatch(_WITH_ROLE, bare.name) or _is_market(file):
        stem = bare.name  # Not so model.m or main.c, which are programs.
    else:
        return None
    if match := _SUFFIXED.fullmatch(stem):
        return match[1]
    match = _PREFIXED.fullmatch(stem)
    return f"{match[1]}.{match[2]}" if match else stem


def _is_market(file: Path) -> bool:
    if not re.fullmatch(_WITH_ROLE, file.name, re.IGNORECASE) or not file.is_file():
        return False
    with file.open("rb") as stream:
        return BANNER.match(stream.read(64).decode("latin-1")) is not None
