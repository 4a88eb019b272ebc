"""`jaxctrl steer`: steer a model from a file."""

import argparse

import numpy as np

from jaxctrl._cli.inputs import add_model_arguments, files_among, read_model, read_vector
from jaxctrl._cli.results import check_results, print_json, print_saved, save_results
from jaxctrl._files.plans import check_table_size, summary
from jaxctrl._files.variables import as_path
from jaxctrl._plans.status import SteeringError
from jaxctrl._steering import steer
from jaxctrl._systems.base import System

NAME = "steer"
HELP = "Find the input of least energy that takes a model from one state to another."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    task = parser.add_argument_group(
        "task",
        "V is zeros, ones, a list such as -1,0,2, a file, or FILE:NAME for one variable. For a "
        "second-order model it is the position, and a list or file may go on with the velocity. "
        "A velocity left out is zero at the start and free at the end.",
    )
    task.add_argument("--x0", metavar="V", required=True, help="the start")
    task.add_argument("--x1", metavar="V", required=True, help="the target")
    task.add_argument(
        "-T",
        metavar="TIME",
        type=float,
        required=True,
        help="the horizon; a number of steps in discrete time",
    )
    task.add_argument("--output", action="store_true", help="aim at the model's output Cx")
    task.add_argument(
        "--scale",
        metavar="V",
        help="the typical size of each state, or one for all; for states in very different units",
    )
    results = parser.add_argument_group("results")
    results.add_argument(
        "--out", metavar="FILE", type=as_path, help="save t, u and x as .csv, .npz or .mat"
    )
    results.add_argument(
        "--samples", metavar="N", type=int, help="save N evenly spaced times in the --out file"
    )
    results.add_argument(
        "--plot", metavar="FILE", type=as_path, help="save a plot as .png, .pdf or .svg"
    )
    results.add_argument("--json", action="store_true", help="print the summary as JSON")


def run(arguments: argparse.Namespace) -> None:
    vectors = arguments.x0, arguments.x1, arguments.scale
    sources = files_among(arguments.model, arguments.B, *vectors)
    check_results(arguments.out, arguments.plot, sources)
    system = read_model(arguments)
    x0 = read_vector(arguments, "x0", system._size, system.order)
    x1 = read_vector(arguments, "x1", _target_size(system, arguments), system.order)
    scale = _read_scale(system, arguments)
    _check_samples(system, arguments)

    try:
        plan = steer(system, x0, x1, arguments.T, output=arguments.output or None, scale=scale)
    except SteeringError as error:
        error.args = (str(error).replace("scale=", "--scale"),)
        raise

    times = np.linspace(0, arguments.T, arguments.samples) if arguments.samples else None
    save_results(plan, arguments.out, arguments.plot, times)
    if arguments.json:
        print_json(summary(plan))
        return
    print(plan)
    print_saved({"plan": arguments.out, "plot": arguments.plot})


def _target_size(system: System, arguments: argparse.Namespace) -> int:
    if not arguments.output:
        return system._size
    if system.C is None:
        raise ValueError(
            f"--output needs an output y = Cx, but {arguments.model} has no C, or has "
            "feedthrough D as well; to aim at Cx and ignore D, add --use D=none."
        )
    return len(system.C)


def _read_scale(system: System, arguments: argparse.Namespace) -> np.ndarray | None:
    if arguments.scale is None:
        return None
    sizes = read_vector(arguments, "scale", system._size, system.order)
    return sizes.reshape(()) if sizes.size == 1 else sizes


def _check_samples(system: System, arguments: argparse.Namespace) -> None:
    if arguments.samples is None:
        return
    if arguments.out is None or system.discrete:
        raise ValueError("--samples applies only to the --out file of a continuous-time model.")
    if arguments.samples < 2:
        raise ValueError(f"--samples must be at least 2, but is {arguments.samples}.")
    check_table_size(system, arguments.samples)
