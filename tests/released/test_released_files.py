"""The files that release 0.1.0 wrote, in format version 1, load whole, and today's match them.

`cart.*` is the double integrator from rest at 0 to rest at 1 in T = 1, and `complex.csv` is
x' = ix + u from 0 to 1. `energies.*` is a table of two states. None is ever rewritten.
"""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxctrl as jc
from jaxctrl._files.matrices import load_network

HERE = Path(__file__).parent
t = np.linspace(0, 1, 11)[:, None]
CART = {"t": t, "u": 6 - 12 * t, "x": np.hstack([3 * t**2 - 2 * t**3, 6 * t - 6 * t**2])}
# W = [[1/3, 1/2], [1/2, 1]] has the eigenvalues (4 ± √13)/6.
FIGURES = {
    "T": 1,
    "energy": 12,
    "input_energy": 12,
    "miss": 0,
    "tol": 1e-6,
    "condition": (4 + 13**0.5) / (4 - 13**0.5),
    "iterations": 0,
    "ok": 1,
    "discrete": 0,
    "format_version": 1,
}
ENERGIES = np.array([[0, 4.820025749974541], [0.8200257499745426, 2.3663764217668852]])


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-14)


def contents(path):
    """Every entry of a file, as NumPy or SciPy reads it."""
    entries = np.load(path) if path.suffix == ".npz" else scipy.io.loadmat(path)
    return {name: entries[name] for name in entries if not name.startswith("__")}


def test_plans_in_text_load():
    assert_close(jc.load_matrix(HERE / "cart.csv"), np.hstack(list(CART.values())))
    u = np.exp(1j * (t - 1))
    expected = np.hstack([t, u.real, u.imag, t * u.real, t * u.imag])
    assert_close(jc.load_matrix(HERE / "complex.csv"), expected)


@pytest.mark.parametrize("name", ["cart.npz", "cart.mat"])
def test_plans_in_arrays_load_with_every_figure(name):
    entries = contents(HERE / name)
    assert set(entries) == {*CART, *FIGURES, "status"}
    assert entries["status"].item() == "ok"
    for key, expected in CART.items():
        assert_close(jc.load_matrix(HERE / name, key).reshape(11, -1), expected)
    for key, expected in FIGURES.items():
        assert_close(jc.load_matrix(HERE / name, key).item(), expected)


# In text, an apostrophe keeps a spreadsheet from running the label.
@pytest.mark.parametrize(
    ("name", "label"),
    [("energies.csv", "'=task"), ("energies.npz", "=task"), ("energies.mat", "=task")],
)
def test_tables_of_energies_load_with_every_digit_and_label(name, label):
    np.testing.assert_array_equal(jc.load_matrix(HERE / name), ENERGIES)
    table = load_network(HERE / name)
    assert table.row_labels == table.column_labels == ("rest", label)


@pytest.mark.parametrize("name", ["cart.npz", "cart.mat"])
def test_a_plan_saved_today_has_all_that_the_release_saved(name, tmp_path):
    plan = jc.steer(jc.LinearSystem([[0, 1], [0, 0]], [0, 1]), [0, 0], [1, 0], 1)
    jc.save_plan(plan, tmp_path / name, times=t.ravel())
    today = contents(tmp_path / name)
    for key, value in contents(HERE / name).items():
        assert (today[key].shape, today[key].dtype) == (value.shape, value.dtype), key
