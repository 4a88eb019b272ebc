"""The shell examples of the README and the manual work as they are typed."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxctrl as jc
from jaxctrl._cli import main, program

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = "\n".join(page.read_text("utf-8") for page in PAGES)
SHELL = "".join(re.findall(r"(?ms)^```(?:sh|bash|console)\n(.*?)^```", TEXT))
COMMANDS = sorted(set(re.findall(r"(?m)^(?:\S*/)?jaxctrl (\w.*)", SHELL)))


def test_every_command_has_an_example_and_every_option_a_line():
    assert {each.split()[0] for each in COMMANDS} == {each.NAME for each in program._COMMANDS}
    page = (ROOT / "docs/command-line.md").read_text("utf-8")
    for command in program._COMMANDS:
        command.add_arguments(parser := program._Parser())
        options = re.findall(r"(?<![\w-])--?[A-Za-z][\w-]*", parser.format_usage())
        for option in set(options) - {"-h"}:
            assert re.search(rf"[` ]{option}[` ]", page), option


def test_no_example_stands_outside_a_block_that_is_run():
    assert not re.findall(r"(?m)^(?: {4,}|\t|\$ )(?:python -m )?jaxctrl \w.*", TEXT)


@pytest.mark.parametrize("command", COMMANDS)
def test_an_example_runs_and_writes_its_files(command, tmp_path, monkeypatch, capsys):
    words = shlex.split(command, comments=True)
    if words[0] == "demo":  # Each has a test of its own.
        assert program._parser().parse_args(words).run
        return
    monkeypatch.chdir(tmp_path)
    # The shapes of the other tests of the commands, so that little is compiled again.
    system = jc.examples.sharma_george_linear().system
    scipy.io.savemat("model.mat", {"K": system.K, "B": system.B})
    random = np.random.default_rng(0)
    np.savetxt("connectome.csv", random.random((12, 12)), delimiter=",")
    np.savetxt("maps.csv", random.normal(size=(4, 12)), delimiter=",")
    assert main(words) == 0
    out, err = capsys.readouterr()
    assert (bool(out), err) == (True, "")
    for option in {"--out", "--plot"} & set(words):
        assert Path(words[words.index(option) + 1]).stat().st_size
