"""The sizes of the states, and the length of a step, on the command line."""

import json

import numpy as np
import pytest
import scipy.signal

import jaxctrl as jc
from jaxctrl._cli import main


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_failure_suggests_the_option_that_cures_it(capsys):
    # The fourth-order Padé delay of 1 ms, from rest to its steady state under u = 1.
    poles = np.array([1, 20, 180, 840, 1680]) * 1e3 ** np.arange(5)
    A, B, *_ = scipy.signal.tf2ss([1], poles)
    scale = 1e3 ** np.arange(3, -1, -1) / poles[-1]
    np.savez("delay.npz", A=A, B=B, x1=-np.linalg.solve(A, B), scale=scale)
    command = ["steer", "delay.npz", "--x0", "zeros", "--x1", "delay.npz", "-T", "0.005", "--json"]
    assert main(command) == 1
    assert "--scale" in capsys.readouterr().err
    assert main([*command, "--scale", "delay.npz"]) == 0
    assert json.loads(capsys.readouterr().out)["energy"] == pytest.approx(0.001, rel=1e-6)


@pytest.mark.parametrize(
    ("scale", "status", "words"),
    [
        ("5", 0, "energy     12"),
        ("5,0.1", 0, "energy     12"),
        ("zeros", 2, "above 0"),
        ("-1,1", 2, "above 0"),
        ("1,2,3", 2, "scale"),
        ("large", 2, "--scale takes"),
    ],
)
def test_the_forms_of_a_scale(capsys, scale, status, words):
    np.savez("cart.npz", K=0, B=1)
    assert main(f"steer cart.npz --x0 zeros --x1 1,0 -T 1 --scale {scale}".split()) == status
    assert words in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("extra", "dt"),
    [
        ({"Ts": 0.25}, 0.25),
        ({"dt": 2, "E": 2}, 2),
        ({}, None),
        ({"Ts": -1}, None),
        ({"Ts": np.nan}, None),
        ({"Ts": 0.25, "dt": 0.5}, None),
    ],
)
def test_a_discrete_model_keeps_a_sampling_time_that_is_beyond_doubt(extra, dt):
    np.savez("model.npz", A=0.5, B=1, **extra)
    assert jc.load_system("model.npz", discrete=True).dt == dt
