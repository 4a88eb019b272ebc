"""Time rival implementations of one job in the same run, and print how they compare."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    first: float  # seconds for the first call, which includes compilation
    best: float  # seconds for the fastest later call
    result: Any


def time_interleaved(
    calls: Mapping[str, Callable[[], Any]], *, rounds: int = 15, budget: float = 3.0
) -> dict[str, Timing]:
    """Run the calls in turn, `rounds` times, so that a busy spell slows all of them alike.

    A call sits out the remaining rounds once it has used `budget` seconds after its first run.
    """
    timings, spent = {}, dict.fromkeys(calls, 0.0)
    for name, call in calls.items():
        seconds, result = _timed(call)
        timings[name] = Timing(seconds, np.inf, result)
    for _ in range(rounds):
        for name, call in calls.items():
            if spent[name] > budget:
                continue
            # Worker threads keep spinning for a while after a call, and would slow the next rival.
            time.sleep(0.15)
            times = [_timed(call)[0] for _ in range(2)]
            spent[name] += sum(times)
            timings[name] = timings[name]._replace(best=min(timings[name].best, *times))
    return timings


def compare(
    title: str,
    calls: Mapping[str, Callable[[], Any]],
    error: Callable[[Any], float],
    *,
    rounds: int = 15,
) -> float:
    """Print a table of times, ratios to the first call in `calls`, and each result's `error`.

    Returns how many times faster that first call is than the fastest of the others.
    """
    timings = time_interleaved(calls, rounds=rounds)
    ours, *peers = (timing.best for timing in timings.values())
    width = max(map(len, timings))
    print(f"\n{title}")
    print(f"  {'':{width}}  {'time (ms)':>10}  {'ratio':>7}  {'error':>7}  {'first call (s)':>14}")
    for name, (first, best, result) in timings.items():
        print(
            f"  {name:{width}}  {1e3 * best:10.2f}  {best / ours:7.2f}  "
            f"{error(result):7.0e}  {first:14.2f}"
        )
    return min(peers) / ours


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result
