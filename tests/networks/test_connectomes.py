"""Agreement with nctpy on a human connectome, with every node driven."""

import numpy as np
import pytest
import scipy.io
from nctpy.energies import get_control_inputs, integrate_u, minimum_energy_fast
from nctpy.metrics import ave_control, modal_control
from nctpy.utils import matrix_normalization
from numpy.testing import assert_allclose

import jaxctrl as jc
from tests.reference import relative_error


@pytest.fixture(scope="module")
def brain(data):
    folder = data / "luppi_control"
    adjacency = scipy.io.loadmat(folder / "structural_connectome_DesikanKilliany68.mat")["SC"]
    maps = scipy.io.loadmat(folder / "NeuroSynth_maps_and_terms_DesikanKilliany68.mat")
    return adjacency, maps["neurosynth_maps"].T


def test_the_table_has_the_known_figures_and_agrees_with_nctpy(brain):
    adjacency, states = brain
    table = np.asarray(jc.networks.transition_energies(jc.networks.system(adjacency), states, 1))
    figures = table[0, 1], table[1, 0], table.mean()
    assert_allclose(figures, [68.0290134, 134.3836417, 88.3966254], rtol=0, atol=5e-8)
    starts, targets = states[np.indices(table.shape).reshape(2, -1)]
    A = matrix_normalization(adjacency, "continuous")
    theirs = minimum_energy_fast(A, 1, np.eye(len(A)), starts.T, targets.T).sum(axis=0)
    assert_allclose(table.ravel(), theirs, rtol=1e-10)


def test_a_state_cost_gives_the_known_figures_and_nctpys_energy_for_each_node(brain):
    def table(**cost):
        options = {"cost": jc.QuadraticCost(state=1, **cost), "per_input": True}
        return np.asarray(jc.networks.transition_energies(network, states, 1, **options))

    network, states = jc.networks.system(brain[0]), brain[1][:7]
    others = table(reference="target"), table(reference="midpoint"), table(input=0.1)
    figures = [each[0, 1].sum() for each in (table(), *others)] + [table().sum(axis=2).mean()]
    expected = [69.1639503, 69.3585648, 68.1389818, 109.3699281, 63.6008124]
    assert_allclose(figures, expected, rtol=0, atol=5e-8)
    A = matrix_normalization(brain[0], "continuous")
    u = get_control_inputs(A, 1, np.eye(len(A)), states[5], states[2], "continuous", xr="xf")[1]
    assert_allclose(others[0][5, 2], integrate_u(u) / 1000, rtol=1e-10)


@pytest.mark.parametrize(
    ("time", "T"), [("continuous", 1), pytest.param("discrete", 6, marks=pytest.mark.slow)]
)
def test_a_plan_agrees_with_nctpy(brain, time, T):
    (adjacency, states), discrete = brain, time == "discrete"
    A, eye = matrix_normalization(adjacency, time), np.eye(len(adjacency))
    x, u, _ = get_control_inputs(A, T, eye, states[0], states[1], time, S=0 * eye)
    plan = jc.steer(jc.networks.system(adjacency, discrete=discrete), states[0], states[1], T)
    times = np.linspace(0, T, len(x))
    assert relative_error(plan.x(times), x) < 1e-10
    assert relative_error(plan.u(times[: len(u)]), u) < 1e-10
    assert_allclose(plan.energy, np.sum(u**2) if discrete else integrate_u(u).sum() / 1000, 1e-10)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_the_node_metrics_agree_with_nctpy(brain, time):
    A = matrix_normalization(brain[0], time)
    network = jc.networks.system(brain[0], discrete=time == "discrete")
    assert_allclose(jc.networks.average_controllability(network), ave_control(A, time), 1e-10)
    assert_allclose(jc.networks.modal_controllability(network), modal_control(A), 1e-10)
