"""What the readers of all formats share: named arrays that are read only on demand."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

# 10 000 × 10 000, or 800 MB in double precision. Matrices are dense once loaded, and a sparse
# or compressed file of a few hundred bytes can declare one that fits in no memory.
MOST_ENTRIES = 10**8


class Variable(NamedTuple):
    """An array in a file."""

    path: Path
    name: str
    shape: tuple[int, ...]
    # Gives a NumPy or SciPy sparse array. None for text, structs and Python objects.
    fetch: Callable[[], Any] | None

    def read(self) -> np.ndarray:
        """The numbers as a dense floating-point array."""
        if self.fetch is None:
            raise ValueError(
                f"{self.name} in {self.path} is not a plain array of numbers; "
                "save it as one, or leave it out."
            )
        if math.prod(max(side, 1) for side in self.shape) > MOST_ENTRIES:
            raise ValueError(
                f"{self.name} in {self.path} has shape {self.shape}, over the limit of "
                f"{MOST_ENTRIES:,} entries in a dense matrix; reduce the model first."
            )
        with decoding(self.path):
            stored = self.fetch()
            values = stored if isinstance(stored, np.ndarray) else _densify(stored)
            # MATLAB stores whole-numbered doubles as small integers, where -A would wrap round.
            return values if values.dtype.kind in "fc" else values.astype(float)


def open_file(path: Path) -> BinaryIO:
    """Open a file that has something in it."""
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "It is a folder, not a file")
        stream = path.open("rb")
    except OSError as error:
        raise explain(error, f"Cannot read {path}") from None
    if not stream.peek(1):
        stream.close()
        raise ValueError(f"{path} is empty; save or copy it again.")
    return stream


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Report any failure of a decoder as damage to the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            # The decoders merely warn of some kinds of damage, and go on.
            warnings.simplefilter("error", RuntimeWarning)
            warnings.filterwarnings("error", category=UserWarning, module="scipy")
            yield
    except MemoryError:
        raise
    # Bad bytes surface as a dozen unrelated types, from zlib.error to IndexError.
    except Exception as error:
        raise ValueError(
            f"{path} is cut off, damaged or not a {path.suffix} file; save or copy it again."
        ) from error


def explain(error: OSError, action: str) -> OSError:
    """The same kind of error, as a sentence."""
    cause = error.strerror or str(error) or type(error).__name__
    return type(error)(f"{action}: {cause[0].lower()}{cause[1:]}.")


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, but is a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def list_names(names: Iterable[str], most: int = 12) -> str:
    """The names of a file's variables, for a message."""
    shown = [name if name.isprintable() else repr(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more if shown else "no variables"


def _densify(sparse: Any) -> np.ndarray:
    # SciPy trusts the indices, and would write outside the dense array.
    if sparse.format == "csc":
        sparse.check_format(full_check=True)
        if (np.diff(sparse.indptr.astype(np.int64)) < 0).any():
            raise ValueError("The columns of a sparse matrix overlap.")
    return sparse.toarray()
