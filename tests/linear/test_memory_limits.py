"""A large problem is answered by the direct method, or refused with its figure."""

import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._cli import main
from jaxctrl._linear import steering
from jaxctrl._tracing.free_memory import OVERRIDE

N = 400
I = np.eye(N)
CHAIN = np.eye(N, k=1) + np.eye(N, k=-1) - 2 * I
HEATED = jc.LinearSystem(CHAIN, I[:, :1], I[1:2])


@pytest.fixture(autouse=True)
def _too_little_for_the_square_root_method(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "0.3")


def test_what_the_direct_method_can_answer_is_not_refused():
    rates, modes = np.linalg.eigh(CHAIN)
    weights, sums = modes[0] * modes[1], rates[:, None] + rates
    gramian = weights @ (np.expm1(5 * sums) / sums) @ weights
    plan = jc.steer(HEATED, np.zeros(N), [1], 5, output=True)
    assert plan.energy == pytest.approx(1 / gramian, rel=1e-11)


@pytest.mark.parametrize("task", ["--x1 ones -T 100 --output", "--x1 ones -T 1"])
def test_a_plan_beyond_the_direct_method_is_refused_before_it_is_tried(
    tmp_path, monkeypatch, capsys, task
):
    np.savez(model := tmp_path / "chain.npz", A=CHAIN, B=HEATED.B, C=HEATED.C)
    monkeypatch.setattr(steering, "_direct_plan", lambda *_, **__: pytest.fail("Tried"))
    assert main(["steer", str(model), "--x0", "zeros", *task.split()]) == 1
    assert "MB of memory, but only 300 MB is free" in capsys.readouterr().err


def test_a_table_too_large_to_hold_is_refused():
    states = np.random.default_rng(0).normal(size=(10_000, 2))
    with pytest.raises(MemoryError, match=r"needs at least \d\.\d GB"):
        jc.networks.transition_energies(jc.LinearSystem(-np.eye(2), np.eye(2)), states, 1)
