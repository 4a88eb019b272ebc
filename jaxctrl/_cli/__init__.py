"""The `jaxctrl` command: one module for each subcommand."""

from jaxctrl._cli.program import main

__all__ = ["main"]
