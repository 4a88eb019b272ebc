"""Verdicts hold under changes of units, and rounding does not make a system controllable."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import jaxctrl as jc

N = 10


def with_undriven_mode(kind, random):
    """A, B and the undriven eigenvalues."""
    A, B = random.normal(size=(N, N)), np.r_[np.ones(N - 1), 0]
    if kind == "diagonal":
        return np.diag(np.arange(1.0, N + 1)), B, [N]
    if kind == "ill conditioned":
        return 3 * np.triu(A, 1) + np.diag(np.linspace(0, 1, N)), B, [1]
    if kind == "end of a chain":
        return np.eye(N, k=1) + np.eye(N), np.eye(N)[-2], [1]
    A[-3:], B[-3:] = 0, 0
    A[-3:, -3:] = 2 * np.eye(3) + (kind == "defective") * np.eye(3, k=1)
    return A, B, [2, 2, 2]


def in_other_units(A, B, random, decades):
    states, inputs, time = (10 ** random.uniform(-decades, decades, k) for k in (*B.shape, 1))
    return jc.LinearSystem(time * A * states[:, None] / states, B * states[:, None] * inputs), time


@pytest.mark.parametrize(
    "kind", ["diagonal", "ill conditioned", "end of a chain", "defective", "repeated"]
)
def test_a_rotated_undriven_mode_is_marginal_and_is_named(kind):
    random = np.random.default_rng(0)
    for decades in [0, 6] * 5:
        A, B, modes = with_undriven_mode(kind, random)
        Q = np.linalg.qr(random.normal(size=(N, N)))[0]
        system, time = in_other_units(Q @ A @ Q.T, Q @ B[:, None], random, decades)
        report = jc.controllability(system)
        assert (report.verdict, report.rank, report.controllable) == ("marginal", N, False)
        assert report.margin < 1e-14
        assert_allclose(report.uncontrollable_modes / time, modes, rtol=1e-3)


@pytest.mark.parametrize(("n", "dtype"), [(10, np.float32), (80, np.float64)])
def test_rounding_is_judged_in_the_precision_of_the_system(n, dtype):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0].astype(dtype)
    A = Q * np.arange(n, dtype=dtype) @ Q.T
    assert jc.controllability(jc.LinearSystem(A, Q[:, 1:].sum(1))).verdict == "marginal"
    assert jc.controllability(jc.LinearSystem(A, Q.sum(1))).verdict == "controllable"


@pytest.mark.parametrize(("gap", "verdict"), [(1e-12, "controllable"), (1e-13, "marginal")])
def test_the_verdict_turns_at_the_level_of_rounding(gap, verdict):
    report = jc.controllability(jc.LinearSystem(np.diag([1, 1 + gap]), [1, 1]))
    assert report.verdict == verdict
    assert_allclose(report.margin, gap / 8**0.5, rtol=0.01)


@pytest.mark.parametrize(("coupling", "B"), [(0, np.ones(N)), (1, np.eye(N)[0])])
def test_units_do_not_change_the_verdict_on_states_coupled_one_way_or_not_at_all(coupling, B):
    A = np.diag(np.arange(1.0, N + 1)) + coupling * np.eye(N, k=-1)
    for decades in (-90, -20, 20, 90):
        units = np.logspace(0, decades, N)
        report = jc.controllability(jc.LinearSystem(A * units[:, None] / units, B * units))
        assert report.controllable
        assert decades > 0 or "rescaled" in str(report)


@pytest.mark.parametrize(("link", "verdict"), [(1e-10, "controllable"), (1e-13, "marginal")])
def test_a_lone_link_far_below_the_rest_is_taken_for_a_rounded_zero(link, verdict):
    A = np.diag(np.arange(1.0, N + 1)) + np.diag([1, 1, link, 1, 1e-6, 1, 1, 1, 1], k=-1)
    assert jc.controllability(jc.LinearSystem(A, np.eye(N)[0])).verdict == verdict


def test_units_do_not_change_the_verdict_on_the_jet_engine(data):
    system, random = jc.load_system(data / "ctdsx/j100.npz"), np.random.default_rng(0)
    A, B = np.asarray(system.A), np.asarray(system.B)
    assert all(jc.controllability(in_other_units(A, B, random, 8)[0]) for _ in range(6))


def test_an_actuator_at_a_node_is_not_mistaken_for_small_units():
    k = np.arange(1.0, 6)
    report = jc.controllability(jc.SecondOrderSystem(np.diag(k**4), np.sin(k * np.pi / 3)))
    assert report.verdict == "marginal"
    assert_allclose(report.uncontrollable_modes, [-9j, 9j], atol=1e-12)


@pytest.mark.parametrize("stray", [1e-16, 1e-11])
def test_a_weak_mode_or_a_magnified_error_does_not_hide_the_undriven_modes(stray):
    # B as an eigensolver leaves it in the modal form of a symmetric structure.
    B = [1, 2e-16, -0.7, stray, 1e-5, -3e-15, 0.4, 5e-17, 2, 1e-16]
    assert jc.controllability(jc.LinearSystem(np.diag(np.arange(1, 11)), B)).verdict == "marginal"


def test_balancing_does_not_make_couplings_of_rounded_zeros():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    chain = Q.T @ (Q @ np.eye(N, k=1) @ Q.T) @ Q
    assert jc.controllability(jc.LinearSystem(chain, np.eye(N)[4])).verdict == "marginal"
    assert jc.controllability(jc.LinearSystem(chain, np.eye(N)[-1]))
    level = jc.LinearSystem([[0, 1], [np.cos(np.pi / 2), 0]], [1, 0])
    assert jc.controllability(level).verdict == "marginal"
    assert jc.controllability(jc.LinearSystem([[0, 1], [-1e16, 0]], [0, 1])).margin > 0.1


def test_a_mode_at_zero_is_listed_as_zero():
    report = jc.controllability(jc.LinearSystem(np.zeros((2, 2)), [1, 1]))
    assert report.uncontrollable_modes.tolist() == [0]


def test_a_time_varying_system_is_judged_over_its_horizon():
    # B turns with the free motion, and so adds nothing new, until it stops at t = 1.
    def B(t):
        return jnp.stack([jnp.cos(jnp.minimum(t, 1)), jnp.sin(jnp.minimum(t, 1))])

    system = jc.TimeVaryingSystem([[0, -1], [1, 0]], B)
    early, late = jc.controllability(system, 1), jc.controllability(system, 2)
    assert (early.verdict, early.rank) == ("uncontrollable", 1)
    assert (late.verdict, late.rank) == ("controllable", 2)
    assert "From time 0 to 2" in str(late)
    with pytest.raises(ValueError, match="give the horizon"):
        jc.controllability(system)
    with pytest.raises(ValueError, match="needs constant matrices"):
        jc.controllability(system, 1, method="kalman")
    with pytest.raises(ValueError, match="has no pair"):
        jc.controllability_margin(system)


def test_a_semilinear_system_is_judged_by_its_linear_part():
    system = jc.SemilinearSystem(jc.SecondOrderSystem(0, 1, C=1), lambda t, x: -jnp.sin(x))
    for report in (jc.controllability(system), jc.observability(system)):
        assert (bool(report), report.rank) == (True, 2)
        assert "linear part" in " ".join(str(report).split())


@pytest.mark.parametrize(
    ("A", "verdict", "rank"),
    [
        ([[1, 1], [0, 2]], "nearly controllable", 2),
        ([[1, 0], [0, 1]], "uncontrollable", 1),
        ([[0, 1], [-1, 0]], "unknown", 2),
    ],
)
def test_a_bilinear_system_is_never_called_controllable(A, verdict, rank):
    report = jc.controllability(jc.BilinearSystem(A))
    assert (report.verdict, report.rank, report.controllable) == (verdict, rank, False)


def test_observability_names_the_modes_that_the_output_misses():
    # The output is the sum of the positions, which does not see the masses move apart.
    K = np.array([[2, -1], [-1, 2]]) + 1j * np.eye(2)
    report = jc.observability(jc.SecondOrderSystem(K, None, D=np.eye(2), C=[1, 1]))
    assert (report.verdict, report.observable, report.rank) == ("unobservable", False, 2)
    assert_allclose(report.unobservable_modes, np.sort(np.roots([1, 1, 3 + 1j])))
    assert "controllab" not in str(report).lower()


def test_observability_transposes_and_ignores_feedthrough():
    A = [[0, 1], [0, 0]]
    assert jc.observability(scipy.signal.StateSpace(A, [[0], [1]], [[1, 0]], 5)).observable
    assert jc.observability(jc.LinearSystem(A, C=[0, 1])).rank == 1
    with pytest.raises(ValueError, match="needs an output"):
        jc.observability(jc.LinearSystem(A, [0, 1]))


def test_a_system_without_inputs_has_every_mode_uncontrollable():
    report = pickle.loads(pickle.dumps(jc.controllability(jc.LinearSystem(np.diag([3, 1, 3])))))
    assert (report.rank, report.uncontrollable_modes.tolist()) == (0, [1, 3, 3])
    assert "3 (×2), 1" in str(report)


def test_what_cannot_be_judged_is_refused_with_the_cure():
    system = jc.LinearSystem(1, 1)
    with pytest.raises(ValueError, match="use jaxctrl.controllability_margin"):
        jax.jit(jc.controllability)(system)
    with pytest.raises(ValueError, match="must be one of auto, kalman"):
        jc.controllability(system, method="hautus")
    with pytest.raises(ValueError, match="must be positive"):
        jc.controllability(system, -1)
    with pytest.raises(ValueError, match="not finite"):
        jc.controllability(jax.tree.map(lambda M: np.nan * np.asarray(M), system))
