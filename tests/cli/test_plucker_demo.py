"""`jaxctrl demo plucker`."""

import re

from jaxctrl._cli import main


def test_the_demo_prints_both_matrices_and_saves_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "plucker"]) == 0
    _, first, second, saved = re.sub(" +", " ", capsys.readouterr().out).split("\n\n")
    assert "B = (0, 1): rank 5 of 5, controllable" in first
    assert "λ 2 1 0 -1 1 0" in first
    assert "share no root" in first
    assert "B = (1, 0): rank 4 of 5, not controllable" in second
    assert "λ 2 1 -1 1 0 0" in second
    assert "vanishes at λ = 1," in second
    assert "demo-plucker.png" in saved
    assert (tmp_path / "demo-plucker.png").read_bytes().startswith(b"\x89PNG")
