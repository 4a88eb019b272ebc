"""Time rival implementations of one job in the same run, and print how they compare."""

import ctypes
import json
import os
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

# If this variable names a file, each comparison is added to it as a line of JSON.
RECORDS = "JAXCTRL_BENCHMARK_RECORDS"


class Row(NamedTuple):
    """What one rival took. Times are in seconds, and memory in bytes beyond what was in use."""

    time: float
    compilation: float
    error: float
    memory: float


def compare(
    title: str,
    calls: Mapping[str, Callable[[], Any]],
    error: Callable[[Any], float],
    *,
    targets: Mapping[str, float] | None = None,
    rounds: int = 15,
    budget: float = 3.0,
) -> None:
    """Run the calls in turn, `rounds` times, so that a busy spell slows all of them alike.

    The first call is ours. Each key of `targets` is how the names of some peers start, and its
    value how many times faster than the fastest of those we aim to be. A call sits out the
    remaining rounds once it has used `budget` seconds after its first run.
    """
    first = {name: _timed(call) for name, call in calls.items()}
    errors = {name: float(error(result)) for name, (_, result) in first.items()}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            if sum(times[name]) < budget:
                # Worker threads keep spinning for a while, and would slow the next rival.
                time.sleep(0.15)
                times[name] += [_timed(call)[0] for _ in range(3)]
    best = {name: min(times[name]) for name in calls}
    rows = {
        name: Row(best[name], max(first[name][0] - best[name], 0), errors[name], _memory(call))
        for name, call in calls.items()
    }
    report(title, rows, targets)


def cold_rows(script: str, arguments: Mapping[str, list[str]], rounds: int = 5) -> dict[str, Row]:
    """The best of some runs of each rival, by a script that ends in `time_first_call`."""
    runs: dict[str, list[Row]] = {name: [] for name in arguments}
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for _ in range(rounds):
        for name, rows in runs.items():
            command = [sys.executable, script, *arguments[name]]
            rows.append(Row(*json.loads(subprocess.check_output(command, env=environment))))
    return {name: min(rows) for name, rows in runs.items()}


def time_first_call(call: Callable[[], Any], error: Callable[[Any], float]) -> None:
    """Print the row of a process whose imports are done. Its memory is the whole process's."""
    jax.config.update("jax_enable_x64", True)
    jax.numpy.ones(1).block_until_ready()
    first, result = _timed(call)
    memory, second = peak_of_process(), _timed(call)[0]
    print(json.dumps(Row(first, max(first - second, 0), float(error(result)), memory)))


def report(title: str, rows: Mapping[str, Row], targets: Mapping[str, float] | None = None) -> None:
    ours, width = next(iter(rows.values())), max(map(len, rows))
    print(f"\n{title}\n  {'':{width}}   time (ms)    ratio    error  compile (s)  peak (MB)")
    for name, row in rows.items():
        print(
            f"  {name:{width}}  {1e3 * row.time:10.2f}  {row.time / ours.time:7.2f}  "
            f"{row.error:7.0e}  {row.compilation:11.1f}  {row.memory / 1e6:9.1f}",
            flush=True,
        )
    if path := os.environ.get(RECORDS):
        with open(path, "a") as file:
            print(json.dumps({"title": title, "rows": rows, "targets": targets or {}}), file=file)


def peak_of_process() -> float:
    """The most resident memory so far, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _memory(call: Callable[[], Any]) -> float:
    """How far one call raises the host's resident memory. It is NaN except on Linux with glibc."""
    process = Path("/proc/self")
    try:
        ctypes.CDLL(None).malloc_trim(0)
        (process / "clear_refs").write_text("5")
    except (AttributeError, OSError):
        return np.nan

    def peak() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", (process / "status").read_text())[0])

    before = peak()
    _timed(call)
    return peak() - before
