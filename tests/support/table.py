"""The tables of docs/support.md."""

import re
from pathlib import Path
from typing import NamedTuple

PAGE = Path(__file__).parents[2] / "docs" / "support.md"


class Row(NamedTuple):
    name: str
    # A function that takes no system has the one kind None.
    kinds: dict[str | None, str]
    jit_and_vmap: str
    grad: str


def rows():
    """A row for each function, also where several share a line."""
    for table in re.findall(r"^\| Function .*\n(?:\|.*\n)+", PAGE.read_text("utf-8"), re.MULTILINE):
        plain = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", table).replace("`", "")
        header, _, *lines = (line.strip("| ").split(" | ") for line in plain.splitlines())
        assert header[-2:] == ["jit, vmap", "grad"]
        for names, *cells, jit_and_vmap, grad in lines:
            kinds = dict(zip(header[1:-2], cells, strict=True)) or {None: "yes"}
            yield from (Row(name, kinds, jit_and_vmap, grad) for name in names.split(", "))


def host_only():
    sentence = re.search(r"[^.]* run on the host", PAGE.read_text("utf-8"))
    return re.findall(r"`(\w+)`", sentence[0])
