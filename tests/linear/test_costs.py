"""Plans of least quadratic cost, against mpmath, Riccati's equation, quadrature and nctpy.

Compiling takes most of the time, so nearly all systems here have two states and one input.
"""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg

import jaxctrl as jc
from jaxctrl._systems.cost import dense_weights
from tests.linear.optimal import optimal_motion
from tests.reference import distance, integrate, relative_error, sample, true_miss

CART, PUSH = np.eye(2, k=1), np.array([[0.0], [1]])
IDENTITY, ZERO = np.eye(2), np.zeros(2)


def steer(A, B, x0, x1, T, S=IDENTITY, R=1.0, xr=ZERO):
    cost = jc.QuadraticCost(S, R, xr)
    return jc.steer(jc.LinearSystem(A, B), x0, x1, T, cost=cost, throw=False)


def at(function, t):
    return sample(function, np.array([t], float))[0]


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_the_motion_is_that_of_pontryagins_conditions(rank):
    rng = np.random.default_rng(rank)
    A, F, (B, xr, x0, x1) = (rng.normal(size=(rows, 2)) for rows in (2, rank, 4))
    plan = steer(A, B, x0, x1, 2.5, F.T @ F, 0.3, xr)
    cost, u, x = optimal_motion(A, B, F.T @ F, [[0.3]], xr, x0, x1, 2.5, 0.9)
    end, energies = integrate(plan)
    assert plan.cost == pytest.approx(cost, rel=1e-13)
    assert relative_error(at(plan.u, 0.9), u) < 1e-13
    assert relative_error(at(plan.x, 0.9), x) < 1e-13
    assert relative_error(plan.energy, energies.sum()) < 1e-13
    assert distance(plan, end) < 1e-13


def test_discrete_complex_single_precision_with_an_output_target():
    rng = np.random.default_rng(0)
    A, B, F, G, C, (xr, x0), (x1,) = (
        (rng.normal(size=(*shape, 2)) @ [0.4, 0.4j]).astype(np.complex64)
        for shape in [(3, 3), (3, 2), (2, 3), (2, 2), (2, 3), (2, 3), (1, 2)]
    )
    S, R = F.conj().T @ F, G.conj().T @ G + np.eye(2)
    system, cost = jc.LinearSystem(A, B, discrete=True), jc.QuadraticCost(S, R, xr)
    plan = jc.steer(system, x0, x1, 11, output=C, cost=cost)
    least, u, _ = optimal_motion(A, B, S, R, xr, x0, x1, 11, 4, output=C, discrete=True)
    end, energies = integrate(plan)
    assert plan.cost.dtype == np.float32
    assert plan.cost == pytest.approx(least, rel=1e-5)
    assert relative_error(at(plan.u, 4), u) < 1e-5
    assert relative_error(plan.input_energy, energies) < 1e-5
    assert distance(plan, end) < 1e-5


@pytest.mark.parametrize(
    ("A", "T"), [(CART, 50), (CART, 1e4), ([[-1, 1], [0, -2]], 1e8), ([[-1e6, 1e6], [0, -1]], 50)]
)
def test_long_and_stiff_problems_cost_what_the_regulator_does(A, T):
    P = scipy.linalg.solve_continuous_are(np.array(A), PUSH, IDENTITY, 1)
    plan = steer(A, PUSH, [1, 1], ZERO, T)
    assert plan.cost == pytest.approx(P.sum(), rel=1e-9)
    assert at(plan.u, 0) == pytest.approx(-P[1].sum(), rel=1e-9)


def test_a_long_stay_at_the_reference_lands():
    plan = steer(CART, PUSH, [0, 0], [2, 0], 1e3, xr=[1.0, 0])
    assert plan.cost == pytest.approx(2 * np.sqrt(3), rel=1e-13)
    assert true_miss(plan) <= plan.miss < 1e-9


def test_an_offset_of_the_states_and_the_reference_leaves_the_energy():
    plan = steer(CART, PUSH, [1e6, 0], [1e6 + 1, 0], 50, xr=[1e6 + 1, 0])
    assert plan.energy == pytest.approx(12**-0.5, rel=1e-8)


def test_it_lands_where_the_gramian_has_no_digits():
    A, B = np.diag([-1, -1 - 1e-8]), [1, 1]
    plan = steer(A, B, ZERO, [1, 0], 2)
    least = optimal_motion(A, B, IDENTITY, [[1]], ZERO, ZERO, [1, 0], 2, 0)[0]
    assert plan.condition > 1e17
    assert plan.cost == pytest.approx(least, rel=1e-11)
    assert true_miss(plan) < 1e-6


def test_the_promise_on_random_problems():
    rng, landed = np.random.default_rng(0), 0
    for _ in range(60):
        basis, F = np.linalg.qr(rng.normal(size=(2, 2)))[0], rng.normal(size=(rng.integers(3), 2))
        A = basis @ np.triu(rng.normal(size=(2, 2))) @ basis.T
        B = basis @ [1, 10 ** rng.uniform(-12, 0)]
        x0, x1, xr = rng.normal(size=(3, 2))
        plan = steer(A, B, x0, x1, 10 ** rng.uniform(-1, 1.5), F.T @ F, 1.0, xr)
        assert plan.ok == (plan.miss <= 1e-6) == np.isfinite(plan.energy) == np.isfinite(plan.cost)
        if plan.ok:
            assert true_miss(plan) <= 10 * float(plan.miss)
            landed += 1
    assert 20 < landed < 55


def test_an_undriven_state_is_paid_for_and_cannot_be_moved():
    driven = optimal_motion([[-1]], [1], [[1]], [[1]], [0], [0], [1], 1, 0)[0]
    plan = steer(-IDENTITY, [1, 0], [0, 1], [1, np.exp(-1)], 1)
    assert plan.cost == pytest.approx(driven + (1 - np.exp(-2)) / 2, rel=1e-13)
    plan = steer(-IDENTITY, [1, 0], ZERO, [0, 1], 1)
    assert plan.status == jc.Status.UNREACHABLE
    assert plan.cost == plan.energy == np.inf


@pytest.mark.parametrize(("T", "status"), [(5, "OK"), (12, "ILL_CONDITIONED"), (1e4, "OVERFLOW")])
def test_growth_is_refused_although_the_cost_holds_the_state(T, status):
    assert steer([[0, 1], [9.81, 0]], PUSH, [0.1, 0], [0, 1], T).status == jc.Status[status]


def figure(*problem):
    plan = steer(*problem)
    return plan.cost + 0.7 * plan.energy + plan.u(0.7)[0]


def value(*problem):
    """`figure` from what is compiled already."""
    plan = steer(*problem)
    return float(plan.cost) + 0.7 * float(plan.energy) + at(plan.u, 0.7)[0]


gradient = jax.jit(jax.grad(figure, range(8)))


@pytest.mark.slow
def test_a_gradient_keeps_its_digits_where_the_gramian_has_none():
    problem = np.diag([-1, -1 - 1e-8]), np.ones(2), ZERO, IDENTITY[0], 2.0, IDENTITY
    expected = (value(*problem, 0.6001, ZERO) - value(*problem, 0.5999, ZERO)) / 2e-4
    assert gradient(*problem, 0.6, ZERO)[6] == pytest.approx(expected, rel=1e-6)


def reverse_slope(problem, changes):
    return sum(map(np.vdot, gradient(*problem), changes))


forward_slope = jax.jit(lambda problem, changes: jax.jvp(figure, problem, changes)[1])


@pytest.mark.parametrize(
    "slope", [forward_slope, pytest.param(reverse_slope, marks=pytest.mark.slow)]
)
def test_derivatives_match_differences(slope):
    rng = np.random.default_rng(0)
    for S in 0 * IDENTITY, np.ones((2, 2)), IDENTITY:
        x0, x1, xr = rng.normal(size=(3, 2))
        problem = [np.array([[0.2, 1], [-0.8, -0.5]]), np.array([0.3, 1]), x0, x1, 1.7, S, 0.6, xr]
        for k, part in enumerate(problem):
            changes = [np.zeros_like(each) for each in problem]
            # S may only grow where it is singular, so the difference is one-sided.
            changes[k] += np.array([[2, 1], [1, 1]]) if k == 5 else rng.normal(size=np.shape(part))
            values = [
                value(*problem[:k], part + h * changes[k], *problem[k + 1 :])
                for h in (0, 1e-6, 2e-6)
            ]
            expected = np.dot([-1.5, 2, -0.5], values) / 1e-6
            assert slope(problem, changes) == pytest.approx(expected, abs=1e-7 * abs(values[0]))


@pytest.mark.slow
def test_a_bad_weight_that_a_trace_hides_leaves_no_nan_in_a_gradient():
    slopes = gradient(CART, np.ones(2), ZERO, IDENTITY[0], 1.7, -IDENTITY, 0.6, ZERO)
    assert all(np.isfinite(slope).all() for slope in slopes)


@pytest.mark.parametrize(
    ("field", "bad"),
    [("state", -IDENTITY), ("state", CART), ("input", 0.0), ("reference", [np.nan, 0])],
)
def test_a_bad_weight_that_escapes_the_constructor_is_invalid_input(field, bad):
    leaves = {"state": IDENTITY, "input": 1.0, "reference": ZERO, field: bad}
    structure = jax.tree.structure(jc.QuadraticCost(1, 1, 0))
    cost = structure.unflatten([np.array(leaf) for leaf in leaves.values()])
    plan = jc.steer(jc.LinearSystem(CART, PUSH), [1, 0], ZERO, 1, cost=cost, throw=False)
    assert plan.status == jc.Status.INVALID_INPUT
    assert plan.cost == np.inf


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ({"state": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"state": [1, -1e-30]}, "semidefinite"),
        ({"state": [[1, 1j], [1j, 1]]}, "Hermitian"),
        ({"state": np.ones((2, 3))}, "square matrix"),
        ({"state": np.eye(3)}, "size 2"),
        ({"input": 0}, "positive definite"),
        ({"input": np.ones((2, 2))}, "positive definite"),
        ({"input": [1, 1]}, "size 1"),
        ({"reference": [1, 2, 3]}, "reference must have 2"),
        ({"reference": [1, np.inf]}, "finite"),
    ],
)
def test_bad_costs_are_refused(cost, message):
    with pytest.raises(ValueError, match=message):
        jc.steer(jc.LinearSystem(CART, PUSH), [1, 0], ZERO, 1, cost=jc.QuadraticCost(**cost))


def test_an_endless_horizon_is_refused():
    with pytest.raises(ValueError, match="must be finite"):
        jc.steer(jc.LinearSystem(CART, PUSH), [1, 0], ZERO, np.inf, cost=jc.QuadraticCost(1))


@pytest.mark.slow
def test_the_optimiser_finds_the_same_cost_for_another_kind_of_system():
    systems = jc.LinearSystem(CART, PUSH), jc.TimeVaryingSystem(CART, PUSH)
    exact, found = (jc.steer(each, [1, 0], ZERO, 1, cost=jc.QuadraticCost(1)) for each in systems)
    assert float(found.cost) == pytest.approx(float(exact.cost), rel=1e-9)


@pytest.mark.parametrize(("state", "expected"), [(3, [3, 0]), ([3, 4], [3, 4])])
def test_above_order_one_a_weight_is_on_the_position_or_the_whole_state(state, expected):
    cost, system = jc.QuadraticCost(state, reference=5), jc.SecondOrderSystem(0, 1)
    S, R, reference, valid = jax.jit(dense_weights)(cost, system)
    assert valid
    assert (S.tolist(), R.tolist()) == (np.diag(expected).tolist(), [[1]])
    assert reference.tolist() == [[5], [0]]


def test_refining_keeps_the_cost_unless_it_is_given_another():
    plan = steer(CART, PUSH, ZERO, [1, 0], 1)
    assert jc.refine(plan).cost == plan.cost > 13
    assert jc.refine(plan, cost=jc.QuadraticCost()).energy == pytest.approx(12, rel=1e-14)


def test_the_cost_is_printed_and_saved(tmp_path):
    plan = steer(CART, PUSH, [1, 0], ZERO, 50)
    assert "cost       1.7320508076" in str(plan)
    jc.save_plan(plan, tmp_path / "plan.npz", times=np.linspace(0, 50, 256))
    assert np.load(tmp_path / "plan.npz")["cost"] == pytest.approx(np.sqrt(3), rel=1e-13)


@pytest.mark.parametrize(
    ("kind", "T"), [("continuous", 1), pytest.param("discrete", 10, marks=pytest.mark.slow)]
)
def test_a_connectome_agrees_with_nctpy(data, kind, T):
    energies = pytest.importorskip("nctpy.energies")
    folder, n = data / "luppi_control", 68
    W = scipy.io.loadmat(folder / "structural_connectome_DesikanKilliany68.mat")["SC"]
    maps = scipy.io.loadmat(folder / "NeuroSynth_maps_and_terms_DesikanKilliany68.mat")
    x0, x1 = maps["neurosynth_maps"].T[:2]
    A = pytest.importorskip("nctpy.utils").matrix_normalization(W, kind)
    system = jc.LinearSystem(A, np.eye(n), discrete=kind == "discrete")
    for rho, S, xr in (0.3, np.diag(np.arange(n) % 2.0), x1), (1, np.eye(n), np.zeros(n)):
        plan = jc.steer(system, x0, x1, T, cost=jc.QuadraticCost(S, rho, xr))
        x, u, _ = energies.get_control_inputs(A, T, np.eye(n), x0, x1, kind, rho, S, xr)
        spent = (u**2).sum() if system.discrete else energies.integrate_u(u).sum() / 1000
        t = np.linspace(0, T, len(x))
        assert plan.energy == pytest.approx(spent, rel=1e-10)
        assert relative_error(sample(plan.u, t[: len(u)]), u) < 1e-10
        assert relative_error(sample(plan.x, t), x) < 1e-10
    assert system.discrete or plan.energy == pytest.approx(69.16395, abs=5e-6)
