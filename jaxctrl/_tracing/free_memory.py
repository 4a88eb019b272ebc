"""How much more memory this process may take, and which limit says so."""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

OVERRIDE = "JAXCTRL_FREE_GB"
# For each version of control groups: where it is mounted, and its files of the limit and the use.
_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
}


class Free(NamedTuple):
    """A number of bytes, and the words that end the sentence "So much is free …"."""

    size: float
    where: str


def free_memory(device: Any = None, root: Path = Path("/")) -> Free:
    """The tightest limit on a device, or on the host. It is infinite if none is known."""
    if text := os.environ.get(OVERRIDE):
        return Free(_read_gigabytes(text), f"according to {OVERRIDE}")
    if device is None or device.platform == "cpu":
        limits = [*_of_the_machine(root), *_of_the_groups(root), *_of_the_process(root)]
    else:
        limits = [*_of_the_device(device)]
    size, where = min(limits, default=(math.inf, ""))
    return Free(max(size, 0), where)


def _of_the_device(device: Any) -> Iterator[Free]:
    figures = device.memory_stats() or {}
    if figures.get("bytes_limit"):
        yield Free(figures["bytes_limit"] - figures.get("bytes_in_use", 0), f"on {device}")


def _of_the_machine(root: Path) -> Iterator[Free]:
    figures = _figures(root / "proc/meminfo")
    if "MemAvailable" in figures:
        yield Free(figures["MemAvailable"] + figures.get("SwapFree", 0), "on this machine")
    elif sys.platform == "darwin":
        # It makes room by compressing other programs, so only the total is a limit.
        yield Free(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "on this machine")


def _of_the_groups(root: Path) -> Iterator[Free]:
    """Containers and batch schedulers limit a control group, or any group above it."""
    for kinds, name in re.findall(r"^\d+:([^:]*):/(.*)$", _text(root / "proc/self/cgroup"), re.M):
        for mount, *files in (_GROUPS[kind] for kind in kinds.split(",") if kind in _GROUPS):
            for group in (PurePosixPath(name), *PurePosixPath(name).parents):
                folder = root / mount / group
                limit, used = (_text(folder / file).strip() for file in files)
                if limit.isdigit() and used.isdigit() and int(limit) < 2**60:
                    free = int(limit) - int(used) + _cached_files(folder)
                    yield Free(free, "under the limit of this container or job")


def _cached_files(group: Path) -> int:
    """They count as used, but give way. The first version has the subgroups in its totals only."""
    figures = _figures(group / "memory.stat")
    names = "active_file", "inactive_file"
    return sum(figures.get(f"total_{name}", figures.get(name, 0)) for name in names)


def _of_the_process(root: Path) -> Iterator[Free]:
    used, limits = _figures(root / "proc/self/status"), _text(root / "proc/self/limits")
    for name, use, flag in (("address space", "VmSize", "v"), ("data size", "VmData", "d")):
        if limit := re.search(rf"^Max {name}\s+(\d+)", limits, re.M):
            yield Free(int(limit[1]) - used.get(use, 0), f"under the limit of 'ulimit -{flag}'")


def _figures(file: Path) -> dict[str, int]:
    """The lines of a name and a size, in bytes."""
    lines = re.findall(r"^(\w+):?[ \t]+(\d+)( kB)?$", _text(file), re.M)
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def _read_gigabytes(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e9
    raise ValueError(f"{OVERRIDE} must be a number of gigabytes or inf, but is {text!r}.")
