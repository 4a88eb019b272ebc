"""Parse the command line, run a subcommand, and turn what goes wrong into a sentence."""

import argparse
import contextlib
import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

import jaxctrl
from jaxctrl._cli import check, demo, energies, steer
from jaxctrl._cli.results import print_json
from jaxctrl._files.plans import summary
from jaxctrl._files.signals import stop_on_signals
from jaxctrl._plans.status import SteeringError
from jaxctrl._tracing.cache import compilation_cache
from jaxctrl._tracing.memory import NotEnoughMemory

_COMMANDS = (demo, check, steer, energies)
_DONE, _FAILED, _BAD_INPUT, _INTERRUPTED = 0, 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later option shares its letters.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[0].upper()}{message[1:]}; see '{self.prog} --help'.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 if done, 1 if it could not steer, 2 for bad input."""
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        stop_on_signals()
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals without Unicode
    figures = {}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say(f"Warning: {message}")
            arguments = _parser().parse_args(_attach_negative_values(words))
            # The cache lasts as long as the process, so a caller in Python is left without it.
            with compilation_cache() if argv is None else contextlib.nullcontext():
                arguments.run(arguments)
        return _DONE
    except KeyboardInterrupt:
        status, message = _INTERRUPTED, "Interrupted."
    except SteeringError as error:
        status, message = _FAILED, str(error)
        figures = {} if error.plan is None else summary(error.plan)
    except (ValueError, OSError) as error:
        status, message = _BAD_INPUT, str(error)
    except Exception as error:
        status, message = _FAILED, _describe_unexpected(error)
    _say(message)
    if "--json" in words:
        print_json({**figures, "ok": False, "error": message})
    return status


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxctrl",
        description="Steer a dynamical system with the least energy.",
        epilog="Exit status: 0 done, 1 could not steer, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"jaxctrl {jaxctrl.__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in _COMMANDS:
        subparser = commands.add_parser(command.NAME, help=command.HELP, description=command.HELP)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def _attach_negative_values(words: list[str]) -> list[str]:
    """Turn `--x0 -1,0,2` into `--x0=-1,0,2`, or argparse takes the list for an option."""
    joined: list[str] = []
    for word in words:
        follows_option = joined and re.fullmatch(r"--?[A-Za-z][\w-]*", joined[-1])
        if follows_option and re.match(r"-([\d.]|inf|nan)", word, re.IGNORECASE):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _describe_unexpected(error: Exception) -> str:
    if isinstance(error, NotEnoughMemory):
        return str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Ran out of memory; use a smaller model, or fewer samples."
    detail = str(error).strip().partition("\n")[0].rstrip(".")
    return f"Stopped by a fault in jaxctrl ({type(error).__name__}: {detail}); please report it."


def _say(message: str) -> None:
    print("jaxctrl:", *message.splitlines(), file=sys.stderr)
