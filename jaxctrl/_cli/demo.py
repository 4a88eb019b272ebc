"""`jaxctrl demo`: steer a worked example."""

import argparse
from collections.abc import Callable
from pathlib import Path

from jaxctrl import examples
from jaxctrl._cli.results import check_results, save_results
from jaxctrl._files.variables import as_path
from jaxctrl._steering.plan import Plan
from jaxctrl._steering.verbs import steer
from jaxctrl._steering.verification import verify

NAME = "demo"
HELP = "Steer a worked example, print a summary and save a plot."


def _linear() -> Plan:
    problem = examples.sharma_george_linear()
    (position, velocity), target, T = problem[1:]
    print("Sharma and George, Example 6.1: x'' + Kx = Bu, with three positions and one input.")
    print(f"From x = {position} and x' = {velocity} to x = {target} in time {T:g}.\n", flush=True)
    plan = steer(*problem)
    print(plan, flush=True)
    check = verify(plan)
    print(
        f"\nIntegrating the input with an ODE solver gives energy {float(check.energy):.8g} "
        f"and miss {float(check.miss):.1e}."
    )
    return plan


# Each prints its own account, and returns what to plot.
_DEMOS: dict[str, Callable[[], Plan]] = {"linear": _linear}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        metavar="NAME",
        nargs="?",
        choices=list(_DEMOS),
        default="linear",
        help="one of: %(choices)s (default: %(default)s)",
    )
    parser.add_argument(
        "--plot", metavar="FILE", type=as_path, help="where to save it (default: demo-NAME.png)"
    )


def run(arguments: argparse.Namespace) -> None:
    path = arguments.plot or Path(f"demo-{arguments.name}.png")
    check_results(None, path)
    save_results(_DEMOS[arguments.name](), None, path)
    print(f"Saved the plot to {path.absolute()}")
