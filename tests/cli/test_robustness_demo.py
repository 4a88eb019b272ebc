"""`jaxctrl demo robustness`, against the same plants solved in closed form."""

import re

import numpy as np
import pytest
import scipy.linalg

from jaxctrl._cli import main


def dynamics(wall, link):
    return np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-wall - link, link, 0, 0], [link, -link, 0, 0]])


def driven_by_the_costate(A):
    """Where each first costate of the model takes the plant A from rest, in time 5."""
    block = np.block([[A, np.diag([0, 0, 1, 0])], [np.zeros((4, 4)), -dynamics(1, 1).T]])
    return scipy.linalg.expm(5 * block)[:4, 4:]


@pytest.mark.slow
def test_the_share_that_lands(tmp_path, capsys):
    assert main(["demo", "robustness", "--plot", str(tmp_path / "plants.png")]) == 0
    target = np.array([1, 1, 0, 0])
    costate = np.linalg.solve(driven_by_the_costate(dynamics(1, 1)), target)
    springs = 1 + 0.02 * np.random.default_rng(0).standard_normal((10_000, 2))
    ends = np.array([driven_by_the_costate(dynamics(*each)) @ costate for each in springs])
    share = np.mean(np.linalg.norm(ends - target, axis=1) <= 0.05 * np.sqrt(2))
    assert re.findall(r"([\d.]+%) land", capsys.readouterr().out) == [f"{share:.1%}"]
    assert (tmp_path / "plants.png").read_bytes().startswith(b"\x89PNG")
