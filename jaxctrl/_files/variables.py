"""What the readers of all formats share: named arrays that are read only on demand."""

import contextlib
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

# 10 000 × 10 000, or 800 MB in double precision. Matrices are dense once loaded, and a sparse
# or compressed file of a few hundred bytes can declare one that fits in no memory.
MOST_STATES = 10**4
MOST_ENTRIES = MOST_STATES**2
# A complex sparse entry takes two doubles and an index.
MOST_BYTES = 24 * MOST_ENTRIES
MOST_VARIABLES = 10**5

Shape = tuple[int, ...]
Labels = tuple[str, ...]
# Whether the caller could use an array of some shape.
Fits = Callable[[Shape], bool]


class Refusal(ValueError):
    """An error that already names its cause, so `decoding` does not report it as damage."""


class Labelled(NamedTuple):
    """A matrix, with the names of its rows and columns where the file gives them."""

    values: np.ndarray
    row_labels: Labels | None = None
    column_labels: Labels | None = None


class Variable(NamedTuple):
    """Something that a file holds. A field of a struct has a name such as `sys.A`."""

    path: Path
    name: str
    shape: Shape = ()
    # Gives a NumPy or SciPy sparse array. None for anything but numbers.
    fetch: Callable[[], Any] | None = None
    # Gives the entries of a list of strings.
    strings: Callable[[], Labels] | None = None
    # What a variable without numbers is, and the cure.
    problem: str = "is not a plain array of numbers; save it as one, or leave it out"
    row_labels: Labels | None = None
    column_labels: Labels | None = None
    # Stands for all of the above where only parsing a whole file would tell.
    opener: Callable[[Fits | None], "Variable"] | None = None
    # In a folder, the name of the file, which tells A.csv from A.txt.
    alias: str = ""

    def opened(self, fits: Fits | None = None) -> "Variable":
        """The variable with its shape known. `fits` may settle whether a table has a header."""
        return self.opener(fits) if self.opener else self

    @property
    def title(self) -> str:
        """The subject of a sentence about it."""
        return f"{printable(self.name)} in {self.path}" if self.name else str(self.path)

    def read(self, missing: float | None = None) -> np.ndarray:
        """The numbers as a dense floating-point array, with `missing` in place of NaN."""
        if self.fetch is None:
            raise ValueError(f"{self.title} {self.problem}.")
        require_small(self.shape, self.title)
        with decoding(self.path):
            stored = self.fetch()
            values = _floating(stored if isinstance(stored, np.ndarray) else _densify(stored))
        unusable = ~np.isfinite(values) if missing is None else np.isinf(values)
        if unusable.any():
            index = np.unravel_index(unusable.argmax(), values.shape)
            where = f" at index {[int(each) for each in index]}" if index else ""
            cure = f", so {FILL_GAPS}" if np.isnan(values[index]) and missing is None else ""
            raise ValueError(
                f"{self.title} has {values[index]}{where}; every entry must be finite{cure}."
            )
        if missing is not None:
            values[np.isnan(values)] = missing
        return values

    def read_strings(self) -> Labels:
        if self.strings is None:
            raise ValueError(f"{self.title} is not a list of strings.")
        with decoding(self.path):
            return self.strings()


FILL_GAPS = "say what a gap stands for, as in missing=0 (--missing 0)"
IS_TEXT = "is text, not a plain array of numbers; choose another variable"


def collect(path: Path, variables: Iterable[Variable]) -> list[Variable]:
    """List variables, but not without end."""
    listed = list(itertools.islice(variables, MOST_VARIABLES + 1))
    if len(listed) > MOST_VARIABLES:
        raise Refusal(
            f"{path} is over the limit of {MOST_VARIABLES:,} variables, fields and cells; "
            "save the matrices that you need in a file of their own."
        )
    return listed


def is_square(shape: Shape) -> bool:
    return shape in ((), (1,)) or (len(shape) == 2 and shape[0] == shape[1] > 0)


def require_small(shape: Shape, title: str) -> None:
    """Refuse an array that would be too large once dense."""
    if math.prod(max(side, 1) for side in shape) > MOST_ENTRIES:
        raise Refusal(
            f"{title} is too large: it has shape {shape}, over the limit of {MOST_ENTRIES:,} "
            f"entries in a dense matrix, or {MOST_STATES:,} states; reduce the model first."
        )


def require_few_bytes(count: int, most: int, title: object) -> None:
    if count > most:
        raise Refusal(
            f"{title} is too large: it is over the limit of {most / 1e9:g} GB; "
            "save each matrix that you need as a .npy file of its own."
        )


def open_file(path: Path) -> BinaryIO:
    """Open a file that has something in it."""
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "It is a folder, not a file")
        # Opening a pipe may wait for ever, and the readers open a file more than once.
        if path.exists() and not path.is_file():
            raise OSError(0, "It is a pipe or a device, not a file")
        stream = path.open("rb")
    except OSError as error:
        raise explain(error, f"Cannot read {path}") from None
    if not stream.peek(1):
        stream.close()
        raise Refusal(f"{path} is empty; save or copy it again.")
    return stream


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Report any failure of a decoder as damage to the file."""
    try:
        # NumPy would merely warn of a damaged size or index, and go on.
        with np.errstate(all="raise", under="ignore"):
            yield
    except (MemoryError, Refusal):
        raise
    # Bad bytes surface as a dozen unrelated types, from zlib.error to IndexError.
    except Exception as error:
        kind = f"a {path.suffix} file" if path.suffix else "a file of numbers"
        raise Refusal(
            f"{path} is cut off, damaged or not {kind}; save or copy it again."
        ) from error


def explain(error: OSError, action: str) -> OSError:
    """The same kind of error, as a sentence."""
    cause = error.strerror or str(error) or type(error).__name__
    return type(error)(f"{action}: {cause[0].lower()}{cause[1:]}.")


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, but is a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def printable(name: str) -> str:
    """A name from a file, made fit for a message of one line."""
    return name[:80] if name.isprintable() else repr(name[:80])


def _floating(values: np.ndarray) -> np.ndarray:
    """A writable array in a type that JAX has."""
    # MATLAB stores whole-numbered doubles as small integers, where -A would wrap round.
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind == "c":
        dtype = np.complex64 if size == 8 else np.complex128
    else:
        dtype = np.float32 if kind == "f" and size <= 4 else np.float64
    return np.require(values, dtype, ["W", "A"])


def _densify(sparse: Any) -> np.ndarray:
    # SciPy trusts the indices, and would write outside the dense array.
    if sparse.format in ("csc", "csr", "bsr"):
        sparse.check_format(full_check=True)
        if (np.diff(sparse.indptr.astype(np.int64)) < 0).any():
            raise ValueError("The columns of a sparse matrix overlap.")
    return sparse.toarray()
