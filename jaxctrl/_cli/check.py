"""`jaxctrl check`: tell whether a model from a file can be steered."""

import argparse
import contextlib

from jaxctrl._cli.inputs import add_model_arguments, read_model
from jaxctrl._cli.results import print_json
from jaxctrl._controllability.verbs import METHODS, controllability, observability
from jaxctrl._files.signals import stopped_by_the_system
from jaxctrl._systems.base import System

NAME = "check"
HELP = "Tell whether a model is controllable, and which of its modes are not."
# SciPy's Schur form holds the interpreter, and above this many states it takes too long to await.
_LARGE = 700


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    test = parser.add_argument_group("test", "The exit status is 0 whatever the verdict.")
    test.add_argument(
        "--method",
        choices=METHODS,
        default="auto",
        help="a textbook test, in place of the rank without rounding",
    )
    test.add_argument(
        "-T",
        metavar="TIME",
        type=float,
        help="the most steps in discrete time, or the horizon of --method gramian",
    )
    test.add_argument(
        "--observability", action="store_true", help="ask whether the output Cx shows the state"
    )
    test.add_argument("--json", action="store_true", help="print the summary as JSON")


def run(arguments: argparse.Namespace) -> None:
    system = read_model(arguments, needs_inputs=not arguments.observability)
    if arguments.observability and system.C is None:
        raise ValueError(
            f"--observability needs an output y = Cx, but {arguments.model} has no C, or has "
            "feedthrough D as well; D does not change the answer, so add --use D=none."
        )

    is_large = system.order * system._size > _LARGE
    with stopped_by_the_system() if is_large else contextlib.nullcontext():
        _report(system, arguments)


def _report(system: System, arguments: argparse.Namespace) -> None:
    verb, quality = controllability, "controllable"
    if arguments.observability:
        verb, quality = observability, "observable"
    report = verb(system, arguments.T, method=arguments.method)

    if not arguments.json:
        print(report)
        return
    modes = getattr(report, f"un{quality}_modes")
    print_json(
        {
            "verdict": report.verdict,
            quality: bool(report),
            "rank": report.rank,
            "dimension": report.dimension,
            "margin": report.margin,
            f"un{quality}_modes": [[mode.real, mode.imag] for mode in modes.tolist()],
            "method": arguments.method,
            "summary": report._explanation,
        }
    )
