"""JAX's persistent compilation cache, so that a second run does not compile again.

JAX's own limit on the size is not used: it needs file locks, which network homes may lack, and it
stops caching for good once a run is killed between the two files of an entry.
"""

import atexit
import contextlib
import hashlib
import os
import platform
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

_MOST_BYTES = 256 * 10**6
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"
_FAILURE = re.compile(r"Error (reading|writing) persistent compilation cache")
# The lines of Linux's list that say which instructions a processor has, on x86, Arm and the rest.
_MODEL = re.compile(r"^(?:model name|flags|Features|CPU part|cpu|isa)\s*:.*", re.MULTILINE)


def enable_cache() -> None:
    """Keep compiled code on disk, so that the next run of a script or notebook starts sooner.

    It is the cache of the `jaxctrl` command, and holds all that JAX compiles from now until the
    process ends, your own functions included. A later process that also calls this reads what it
    needs for the same shapes, whatever its numbers. It still has to trace the functions.

    The folder is `jaxctrl` in the user's cache folder, such as `~/.cache/jaxctrl`, and is trimmed
    to 256 MB when the process ends. A folder that JAX has already been given, as by
    `JAX_COMPILATION_CACHE_DIR`, is used instead and is never trimmed. With
    `JAX_ENABLE_COMPILATION_CACHE=false` this does nothing. If the folder cannot be made, or other
    users can write to it, it warns and nothing is kept. A second call changes nothing.

    Example:
        >>> import jaxctrl as jc
        >>> jc.enable_cache()
        >>> print(f"{jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1).energy:.4f}")
        12.0000
    """
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if settings["jax_compilation_cache_dir"] is not None:
        # JAX's default of one second would leave out most of the package's programs.
        if settings[_LEAST_TIME] == 1 and _LEAST_TIME.upper() not in os.environ:
            jax.config.update(_LEAST_TIME, 0)
    elif _folder() is None:
        warnings.warn(
            "Compiled code will not be kept, since jaxctrl's cache folder cannot be made or other "
            "users can write to it; name another in JAX_COMPILATION_CACHE_DIR.",
            stacklevel=2,
        )
    else:
        until_exit = contextlib.ExitStack()
        until_exit.enter_context(compilation_cache())
        atexit.register(until_exit.close)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep compiled code in the user's cache folder, unless JAX has been told otherwise."""
    settings = jax.config.values
    is_chosen = settings["jax_compilation_cache_dir"] is not None
    folder = None if is_chosen or not settings["jax_enable_compilation_cache"] else _folder()
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # A command compiles many small programs, which JAX would not think worth keeping.
        jax.config.update(_LEAST_TIME, 0)
    failures, show = [], warnings.showwarning

    def divert(message: Warning | str, *details: object, **more: object) -> None:
        if failure := _FAILURE.match(str(message)):
            failures.append(failure[1])
        else:
            show(message, *details, **more)  # pyright: ignore[reportArgumentType]

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _FAILURE.pattern)
            warnings.showwarning = divert
            yield
    finally:
        # JAX compiles anew when an entry is damaged, but neither names nor replaces it.
        if folder is not None and "reading" in failures:
            _trim(folder.glob("*-cache"), 0)
        if folder is not None:
            _trim(folder.parent.glob("*/*-cache"), _MOST_BYTES)


def _folder() -> Path | None:
    """The folder for this processor, if it can be made and no other user can write to it."""
    try:
        root = platformdirs.user_cache_path("jaxctrl", appauthor=False)
        folder = root / _processor()
        for each in (root, folder):
            # Without a home, the path would be taken from the working folder.
            if not each.is_absolute():
                return None
            each.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(each):
                return None
    except (OSError, RuntimeError):
        return None
    return folder


def _is_private(folder: Path) -> bool:
    """Entries are machine code, so whoever can write one can run anything as this user."""
    if os.name == "nt":  # The profile's own access list covers it.
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _processor() -> str:
    """A name that differs between processors, as hosts that share a home may not share code."""
    lines = []
    with contextlib.suppress(OSError):
        lines = _MODEL.findall(Path("/proc/cpuinfo").read_text(errors="replace"))
    marks = sorted(set(lines)) or [platform.node(), platform.processor()]
    return f"{platform.machine()}-{hashlib.sha256(repr(marks).encode()).hexdigest()[:16]}"


def _trim(entries: Iterator[Path], most_bytes: int) -> None:
    """Keep the entries that were used last. Another run may be doing the same."""
    found = []
    with contextlib.suppress(OSError):
        for entry in entries:
            with contextlib.suppress(OSError):
                status = entry.stat()
                found.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    total = 0
    for _, size, entry in sorted(found, reverse=True):
        total += max(size, 1)
        if total > most_bytes:
            with contextlib.suppress(OSError):
                entry.unlink()
