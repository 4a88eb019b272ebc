"""`jaxctrl check`, as a user types it."""

import json
import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxctrl._cli import main


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("pair.npz", K=[[2.5, -1.5], [-1.5, 2.5]], B=[1, 1], C=[1, 0])
    np.savez("shift.npz", A=np.eye(3, k=-1))

    def check(arguments, status=0):
        assert main(["check", *shlex.split(arguments)]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in arguments else err if status else out

    return check


def test_an_uncontrollable_model_is_an_answer_and_not_an_error(check):
    summary = check("pair.npz")
    assert summary.startswith("Controllability: uncontrollable\n  rank       2 of 4")
    assert "0+2j" in summary


def test_json_holds_the_whole_report(check):
    report = check("pair.npz --json")
    assert_allclose(sorted(report.pop("uncontrollable_modes")), [[0, -2], [0, 2]], atol=1e-14)
    assert "out of reach" in report.pop("summary")
    assert report == {
        "verdict": "uncontrollable",
        "controllable": False,
        "rank": 2,
        "dimension": 4,
        "margin": 0,
        "method": "auto",
    }


def test_options_choose_the_inputs_the_method_the_horizon_and_the_question(check):
    assert check("pair.npz -B 1,0 --json")["controllable"] is True
    assert "by the PBH test" in check("pair.npz --method pbh")
    assert check("shift.npz -B 1,0,0 --discrete -T 2 --json")["rank"] == 2
    report = check("pair.npz --observability --json")
    assert (report["observable"], report["unobservable_modes"]) == (True, [])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("shift.npz", "give one with -B"),
        ("shift.npz --observability", "has no C"),
        ("pair.npz --method guess", "invalid choice"),
        ("pair.npz -T -1", "must be positive"),
        ("absent.npz", "absent.npz"),
    ],
)
def test_bad_input_gets_a_sentence_and_status_two(check, arguments, cause):
    assert cause in check(arguments, status=2)
