"""`jaxctrl demo`: run a worked example."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxctrl import examples
from jaxctrl._cli.bilinear_demo import bilinear_demo
from jaxctrl._cli.constrained_demos import cartpole, draw_cartpole, draw_parking, parking
from jaxctrl._cli.plucker_demo import plucker_demo
from jaxctrl._cli.results import check_results, picture_writer, save_results
from jaxctrl._cli.robustness_demo import robustness_demo
from jaxctrl._files.variables import as_path
from jaxctrl._files.writing import write_files
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.verification import verify
from jaxctrl._semilinear.contraction.certificate import contraction
from jaxctrl._steering import refine, steer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAME = "demo"
HELP = "Run a worked example, print a summary and save a plot."


def _linear() -> Plan:
    problem = examples.sharma_george_linear()
    (position, velocity), target, T = problem[1:]
    print("Sharma and George, Example 6.1: x'' + Kx = Bu, with three positions and one input.")
    print(f"From x = {position} and x' = {velocity} to x = {target} in time {T:g}.\n", flush=True)
    return _checked(steer(*problem))


def _semilinear() -> Plan:
    problem = examples.sharma_george_semilinear()
    print("Sharma and George, Example 6.2: x'' + Kx = Bu + f(x), with Lipschitz constant 1/80.\n")
    print(contraction(problem.system, problem.T, lipschitz=1 / 80), end="\n\n", flush=True)
    return _checked(steer(*problem))


def _pendulum() -> Plan:
    print("Swing the pendulum x'' = u - sin x up to rest at the top, in time 3.", flush=True)
    plan = steer(*examples.pendulum())
    print(f"A first plan has energy {plan.energy:.7g}. Within |u| <= 1.7:\n", flush=True)
    return _checked(refine(plan, bounds=(-1.7, 1.7)))


def _satellite() -> Plan:
    print("Move a satellite 0.1 radians ahead in Remsing's linearised orbit, in one revolution.")
    print("x1 and x3 are the offsets in radius and angle; u is the thrust in each.\n", flush=True)
    return _checked(steer(*examples.satellite()))


def _checked(plan: Plan) -> Plan:
    print(plan, flush=True)
    check = verify(plan)
    print(
        f"\nIntegrating the input with an ODE solver gives energy {float(check.energy):.8g} "
        f"and miss {float(check.miss):.1e}."
    )
    if plan._constraints is not None:
        print(f"On the way, the violation of the limits is {float(check.violation):.1e}.")
    return plan


# Each prints its own account, and returns a plan to plot or a picture of its own.
_DEMOS: dict[str, Callable[[], "Plan | Figure"]] = {
    "linear": _linear,
    "semilinear": _semilinear,
    "pendulum": _pendulum,
    "cartpole": lambda: draw_cartpole(_checked(cartpole())),
    "parking": lambda: draw_parking(_checked(parking())),
    "satellite": _satellite,
    "bilinear": bilinear_demo,
    "plucker": plucker_demo,
    "robustness": robustness_demo,
}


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
    result = _DEMOS[arguments.name]()
    if isinstance(result, Plan):
        save_results(result, None, path)
    else:
        write_files({path: picture_writer(result, path)})
    print(f"Saved the plot to {path.absolute()}")
