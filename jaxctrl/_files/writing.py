"""Write files so that a failure leaves the old ones as they were."""

import contextlib
import os
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxctrl._files.signals import draft_folder, uninterrupted
from jaxctrl._files.variables import explain

Writer = Callable[[BinaryIO], object]
# The formats of saved numbers.
TABLE_ENDINGS = (".csv", ".npz", ".mat")


def array_writer(arrays: Mapping[str, Any], path: Path) -> Writer:
    """What writes named arrays in the format of `path`, which is .npz or .mat."""
    if path.suffix.lower() == ".npz":
        return lambda stream: np.savez(stream, **arrays)
    from scipy.io import savemat

    return lambda stream: savemat(stream, arrays, oned_as="column")


def check_destination(path: Path, endings: Collection[str]) -> None:
    """Refuse a path that could not be written, before any work is spent on its contents."""
    if path.suffix.lower() not in endings:
        raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(endings)}.")
    with _reporting(path):
        target = _follow_links(path)
        if not target.parent.is_dir():
            raise FileNotFoundError(0, f"There is no folder {path.parent}")
        if target.exists() and not target.is_file():
            raise FileExistsError(0, "It is a folder or a device, not a file")
        # Renaming would replace a read-only file without complaint.
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(0, "The file is read-only")
        with draft_folder(target.parent):
            pass


def write_files(writers: Mapping[Path, Writer]) -> None:
    """Write all of the files, or none."""
    with contextlib.ExitStack() as workspaces:
        drafts = {}
        for path, write in writers.items():
            with _reporting(path):
                # Beside the target, since renaming is atomic only within one file system.
                folder = workspaces.enter_context(draft_folder(_follow_links(path).parent))
                drafts[path] = folder / "new"
                with uninterrupted:
                    stream = drafts[path].open("wb")
                with stream:
                    write(stream)
                    stream.flush()
                    os.fsync(stream.fileno())
        with uninterrupted, contextlib.ExitStack() as undo:
            for path, draft in drafts.items():
                with _reporting(path):
                    undo.callback(_replace(_follow_links(path), draft))
            undo.pop_all()


def _replace(target: Path, draft: Path) -> Callable[[], object]:
    """Move a draft into place, and return the way to take that back."""
    if not target.exists():
        os.replace(draft, target)
        return target.unlink
    old = draft.with_name("old")
    try:
        os.link(target, old)
    except OSError:  # Some file systems have no hard links.
        shutil.copy2(target, old)
    shutil.copymode(target, draft)
    os.replace(draft, target)
    return lambda: os.replace(old, target)


def _follow_links(path: Path) -> Path:
    return Path(os.path.realpath(path))


@contextlib.contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise explain(error, f"Cannot write {path}") from error
