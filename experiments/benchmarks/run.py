"""Run every benchmark, each in a process of its own, and sum up how the targets are met.

`python experiments/benchmarks/run.py [NAME ...]` runs on JAX's default device, which is a GPU if
there is one. It leaves its records and work-precision plots in build/bench.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import scipy
from plots import draw_work_precision
from timing import RECORDS, Row

NAMES = (
    "expm",
    "batches",
    "energy",
    "gramian",
    "semilinear",
    "optimal_control",
    "first_call",
    "networks",
    "state_cost",
    "controllability",
    "horizon",
    "sweep",
)
FOLDER = Path("build", "bench")


def print_summary(records: list[dict[str, Any]]) -> None:
    width = max(len(record["title"]) for record in records)
    print(f"\n{'Job':{width}}  {'Fastest peer':24}    ratio  target")
    for record in records:
        (_, ours), *others = record["rows"].items()
        for start, target in record["targets"].items():
            peers = {name: row for name, row in others if name.startswith(start)}
            name = min(peers, key=lambda name: peers[name].time)
            ratio = peers[name].time / ours.time
            verdict = "met" if ratio >= target else "missed"
            print(f"{record['title']:{width}}  {name:24}  {ratio:7.2f}  {target:6g}  {verdict}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"There is no benchmark {min(unknown)}; choose from {', '.join(NAMES)}.")
    FOLDER.mkdir(parents=True, exist_ok=True)
    path = FOLDER / "records.jsonl"
    path.write_text("")
    # Several processes share a GPU, and a cache would hide the time that compiling takes.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = os.environ["JAX_ENABLE_COMPILATION_CACHE"] = (
        "false"
    )
    os.environ[RECORDS] = str(path)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, SciPy {scipy.__version__}")
    for name in names:
        sys.stdout.flush()
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
    records = [json.loads(line) for line in path.read_text().splitlines()]
    for record in records:
        record["rows"] = {name: Row(*row) for name, row in record["rows"].items()}
    if records:
        print_summary(records)
        draw_work_precision(records, FOLDER / "work_precision.png")


if __name__ == "__main__":
    main()
