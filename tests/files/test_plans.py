"""Saved plans hold what the plan does."""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc


@pytest.fixture(scope="module")
def plan():
    """Rest at 0 to rest at 1 by x'' = u, so u = 6 - 12t and x = 3t² - 2t³."""
    return jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1)


def ring(T):
    A, B, C = 0.9j * np.roll(np.eye(12), 1, 0), np.eye(12, 1), np.eye(2, 12)
    system = jc.LinearSystem(A, B, C, discrete=True)
    return jc.steer(system, np.ones(12), [1j, 2], T, output=True)


def read_csv(path):
    return path.read_text().partition("\n")[0], np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def test_the_formats_agree_to_the_last_bit_and_with_the_closed_form(plan, tmp_path):
    for name in ("plan.csv", "plan.npz", "plan.MAT"):
        jc.save_plan(plan, tmp_path / name)
    header, table = read_csv(tmp_path / "plan.csv")
    t = np.linspace(0, 1, 1001)
    assert header == "t,u1,x1"
    assert_allclose(table.T, [t, 6 - 12 * t, 3 * t**2 - 2 * t**3], rtol=0, atol=1e-13)
    for saved in (np.load(tmp_path / "plan.npz"), scipy.io.loadmat(tmp_path / "plan.MAT")):
        assert_array_equal(np.column_stack([saved["t"], saved["u"], saved["x"]]), table)
        figures = {"format_version": 1, "ok": True, "status": "ok", "discrete": False, "T": 1}
        figures |= {name: getattr(plan, name) for name in ("energy", "miss", "tol", "condition")}
        assert {name: saved[name].item() for name in figures} == figures
        assert saved["input_energy"].item() == pytest.approx(12, rel=1e-13)


def test_a_table_replayed_by_scipy_lands(plan, tmp_path):
    jc.save_plan(plan, tmp_path / "plan.csv")
    t, u, _ = read_csv(tmp_path / "plan.csv")[1].T
    assert scipy.signal.lsim(([1], [1, 0, 0]), u, t)[1][-1] == pytest.approx(1, rel=1e-12)


def test_a_complex_discrete_table_obeys_the_recurrence(tmp_path):
    plan = ring(5)
    jc.save_plan(plan, tmp_path / "plan.csv")
    header, table = read_csv(tmp_path / "plan.csv")
    assert header.startswith("t,u1_real,u1_imag,x1_real,x1_imag,x2_real,")
    assert_array_equal(table[:, 0], np.arange(6))
    u, x = np.split(table[:, 1::2] + 1j * table[:, 2::2], [1], axis=1)
    assert_allclose(x[1:], x[:-1] @ plan.system.A.T + u[:-1] @ plan.system.B.T, atol=1e-14)
    assert_allclose(x[-1, :2], [1j, 2], atol=1e-14)
    assert u[-1] == 0
    with pytest.raises(ValueError, match="whole steps"):
        jc.save_plan(plan, tmp_path / "plan.csv", times=[0.5])


def test_a_long_discrete_plan_keeps_every_step_or_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxctrl._files.samples._MOST_INTERVALS", 300)
    jc.save_plan(ring(301), tmp_path / "plan.npz")
    assert_array_equal(np.load(tmp_path / "plan.npz")["t"], np.arange(302))
    with pytest.raises(ValueError, match="1,000,000,001 rows is over the limit"):
        jc.save_plan(ring(10**9), tmp_path / "plan.npz")


def test_a_plan_too_fast_for_its_table_warns(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxctrl._files.samples._MOST_INTERVALS", 4000)
    with pytest.warns(UserWarning, match="too fast for the .* samples"):
        jc.save_plan(jc.steer(jc.SecondOrderSystem(1e10, 1), 0, [1, 0], 1), tmp_path / "plan.npz")


def test_chosen_times_are_kept_in_their_order(plan, tmp_path):
    jc.save_plan(plan, tmp_path / "plan.csv", times=[1, 0.5])
    assert_allclose(read_csv(tmp_path / "plan.csv")[1], [[1, -6, 1], [0.5, 0, 0.5]], atol=1e-13)
    for times, cause in (([], "empty"), ([2], "between 0 and T"), ([[0, 1]], "1-D")):
        with pytest.raises(ValueError, match=cause):
            jc.save_plan(plan, tmp_path / "plan.csv", times=times)
    assert len(read_csv(tmp_path / "plan.csv")[1]) == 2


def test_a_failed_plan_goes_only_where_it_is_marked(tmp_path):
    failed = jc.steer(jc.SecondOrderSystem(0, 0), 0, [1, 0], 1, throw=False)
    with pytest.raises(ValueError, match="failed"):
        jc.save_plan(failed, tmp_path / "plan.csv")
    jc.save_plan(failed, tmp_path / "plan.npz")
    saved = np.load(tmp_path / "plan.npz")
    assert (saved["ok"], saved["status"], saved["energy"]) == (False, "unreachable", np.inf)


def test_only_a_single_plan_is_saved(plan, tmp_path):
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), plan)
    with pytest.raises(ValueError, match="batch"):
        jc.save_plan(batch, tmp_path / "plan.npz")
    with pytest.raises(ValueError, match="needs a plan"):
        jc.save_plan(tmp_path / "plan.npz", plan)


def test_a_traced_plan_cannot_be_saved(plan, tmp_path):
    with pytest.raises(ValueError, match="only outside jit"):
        jax.eval_shape(lambda plan: jc.save_plan(plan, tmp_path / "plan.npz"), plan)
