"""Problems with published or closed-form answers. Misses come from the tests' own quadrature."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import jaxctrl as jc
from tests.reference import distance, integrate, rod, stiff_miss, true_miss

pytestmark = pytest.mark.optimized

COUPLED = [[-1, 0.5], [0.5, -1]]


def assert_lands(plan, energy, miss=1e-11):
    state, spent = integrate(plan)
    assert plan.ok
    assert plan.energy == pytest.approx(energy, rel=2e-8)
    assert spent.sum() == pytest.approx(float(plan.energy), rel=1e-11)
    assert distance(plan, state) <= miss


def test_sharma_and_george_example_6_1():
    system = jc.SecondOrderSystem([[5, -4, 2], [-4, 7, -2], [4, -4, 3]], [0, 0, 1])
    assert_lands(jc.steer(system, [[-1, 1, 0], [1, 1, -1]], [1, -1, 2], 2), 1673.5110958)


def test_the_double_integrator_has_a_linear_input():
    plan = jc.steer(jc.LinearSystem([[0, 1], [0, 0]], [0, 1]), [0, 0], [1, 0], 1)
    assert_lands(plan, 12)
    t = np.linspace(0, 1, 256)
    np.testing.assert_allclose(plan.u(t)[:, 0], 6 - 12 * t, atol=1e-14)
    np.testing.assert_allclose(plan.x(t).T, [3 * t**2 - 2 * t**3, 6 * t - 6 * t**2], atol=1e-14)


def test_a_long_horizon():
    assert_lands(jc.steer(jc.LinearSystem(COUPLED, np.eye(2)), [1, 0], [0, 1], 50), 2)


def test_an_input_that_drives_nothing_spends_nothing():
    plan = jc.steer(jc.LinearSystem(COUPLED, np.diag([1, 0])), [0, 0], [1, 1], 1)
    assert_lands(plan, 95.22286798)
    np.testing.assert_allclose(plan.input_energy, [95.22286798, 0], rtol=1e-9)


def test_an_uncontrollable_system_reaches_only_what_it_can():
    system = jc.LinearSystem(-np.eye(2), [1, 0])
    assert_lands(jc.steer(system, [0, 0], [1, 0], 1), 2 / (1 - np.exp(-2)))
    assert jc.steer(system, [0, 0], [0, 1], 1, throw=False).status == jc.Status.UNREACHABLE
    assert jc.minimum_energy(system, [0, 0], [0, 1], 1, throw=False) == np.inf


def test_an_inverted_pendulum():
    plan = jc.steer(jc.LinearSystem([[0, 1], [9.81, 0]], [0, 1]), [0.1, 0], [0, 1], 5)
    # The free response is 1e6, so one rounding of the input already misses by 1e-10.
    assert_lands(plan, 6.8787197694, miss=1e6 * np.finfo(float).eps)


def test_one_discrete_step():
    A, x0, x1 = np.array(COUPLED), np.array([1.0, 2.0]), np.array([-3.0, 0.5])
    plan = jc.steer(jc.LinearSystem(A, np.eye(2), discrete=True), x0, x1, 1)
    np.testing.assert_allclose(plan.u(0), x1 - A @ x0, rtol=1e-15)


@pytest.mark.parametrize(
    ("n", "energy", "miss"), [(10, 6.0531406668e13, 6e-9), (12, 8.554830583e17, 6e-7)]
)
def test_a_rod_heated_at_one_end(n, energy, miss):
    assert_lands(jc.steer(jc.LinearSystem(*rod(n)), np.zeros(n), np.ones(n), 4), energy, miss)


def test_a_longer_rod_is_beyond_double_precision():
    with pytest.raises(jc.SteeringError, match="beyond double precision"):
        jc.steer(jc.LinearSystem(*rod(20)), np.zeros(20), np.ones(20), 4)


def test_the_longer_rod_still_reaches_what_a_mild_input_reaches():
    A, B = rod(20)
    # Where a constant unit input leads, with rounding noise in the states that it hardly moves.
    rates, modes = np.linalg.eigh(A)
    target = modes @ (np.expm1(4 * rates) / rates * (modes.T @ B[:, 0]))
    plan = jc.steer(jc.LinearSystem(A, B), np.zeros(20), target, 4)
    assert 3.9 < plan.energy < 4.001
    assert true_miss(plan) < 1e-11


@pytest.mark.parametrize("T", [0.1, 0.5])
def test_the_last_bits_of_a_free_response_cost_nothing(T):
    A, B = rod(12)
    free = scipy.linalg.expm(A * T) @ np.ones(12)
    assert jc.steer(jc.LinearSystem(A, B), np.ones(12), free, T).energy < 1e-12


@pytest.mark.parametrize(
    ("name", "T", "energy", "miss"),
    [
        ("l1011", 2, 47.423036602, 1e-11),
        ("ammonia_reactor", 1, 1268204.5254, 1e-11),
        ("j100", 2, 5.0843613633e11, 1.2e-6),
        ("drum_boiler", 0.1, 3.1865507484e17, 1.8e-6),
    ],
)
def test_industrial_plants(data, name, T, energy, miss):
    model = np.load(data / "ctdsx" / f"{name}.npz")
    n = len(model["A"])
    plan = jc.steer(jc.LinearSystem(model["A"], model["B"]), np.zeros(n), np.ones(n), T)
    assert_lands(plan, energy, miss)


@pytest.mark.parametrize(
    ("name", "output", "T", "energy", "miss"),
    [
        pytest.param("build", False, 5, 1.26910168e14, 2.1e-10, marks=pytest.mark.slow),
        ("iss", True, 20, 3.50094654e5, 1e-11),
        pytest.param("heat-cont", True, 10, 1.12938690e4, 1e-11, marks=pytest.mark.slow),
    ],
)
def test_large_models(data, name, output, T, energy, miss):
    model = scipy.io.loadmat(data / "slicot_mor" / f"{name}.mat")
    system = jc.LinearSystem(model["A"], model["B"], model["C"])
    target = np.ones(len(system.C if output else system.A))
    assert_lands(jc.steer(system, np.zeros(len(system.A)), target, T, output=output), energy, miss)


@pytest.mark.slow
def test_a_hospital_moves_from_rest_to_rest(data):
    model = scipy.io.loadmat(data / "nlevp" / "hospital_KD.mat")
    system = jc.SecondOrderSystem(model["K"], np.eye(24)[:, ::6], D=model["D"])
    assert_lands(jc.steer(system, np.zeros(24), [np.ones(24), np.zeros(24)], 5), 1.60030435e7)


@pytest.mark.slow
def test_a_very_stiff_beam(data):
    model = scipy.io.loadmat(data / "oberwolfach_lf10" / "LF10.mat")
    system = jc.SecondOrderSystem(model["K"], model["B"], M=model["M"], D=model["D"], C=model["C"])
    plan = jc.steer(system, np.zeros(18), 1e-3, 0.01, output=True)
    assert plan.energy == pytest.approx(0.0054509117, rel=2e-8)
    assert stiff_miss(plan) < 1e-11
    assert jc.steer(system, np.zeros(18), 1e-3, 10, output=True).ok


def normalised(adjacency):
    radius = abs(np.linalg.eigvals(adjacency)).max()
    return adjacency / (1 + radius) - np.eye(len(adjacency))


def test_a_connectome_with_every_fourth_node_driven(data):
    A = normalised(np.loadtxt(data / "enigma" / "strucMatrix_ctx_schaefer_100.csv", delimiter=","))
    plan = jc.steer(jc.LinearSystem(A, np.eye(100)[:, ::4]), np.zeros(100), np.ones(100), 1)
    assert_lands(plan, 2.7093219e14, 1.2e-8)


@pytest.mark.slow
def test_transitions_between_brain_states(data):
    folder = data / "luppi_control"
    A = normalised(scipy.io.loadmat(folder / "structural_connectome_DesikanKilliany68.mat")["SC"])
    maps = scipy.io.loadmat(folder / "NeuroSynth_maps_and_terms_DesikanKilliany68.mat")
    system, (first, second) = jc.LinearSystem(A, np.eye(68)), maps["neurosynth_maps"].T[:2]
    assert jc.minimum_energy(system, first, second, 1) == pytest.approx(68.0290134, rel=1e-8)
    assert jc.minimum_energy(system, second, first, 1) == pytest.approx(134.3836417, rel=1e-8)
