"""Tie's algorithm, checked by plain loops over its controls and against the paper's figures."""

import re
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import jaxctrl as jc
from jaxctrl._bilinear.near_controllability import near_controllability
from jaxctrl._cli.bilinear_demo import bilinear_demo
from jaxctrl.examples import tie_bilinear

Status = jc.Status
MU = [-0.126597, -0.510202, -0.253520, 1.053639, 0.875121, -0.633326]
GROUP = [-500.126605, -1.008777, -0.991090, 0.972255, 1.028536, 1.981266, 2.017817]


def controls(plan):
    """Read without `plan.u`, which would compile for each size."""
    return np.asarray(plan._path.inputs)[: int(np.asarray(plan._path.T)), 0]


def loop_miss(plan):
    """The larger miss of the two ways to write the loop."""
    A, (x0,), (x1,) = map(np.asarray, (plan.system.A, plan._task.start, plan._task.target))
    x = y = x0
    for u in controls(plan):
        x, y = A @ x + u * x, (A + u * np.eye(len(A), dtype=A.dtype)) @ y
    return max(np.linalg.norm([x - x1, y - x1], axis=1)) / max(np.linalg.norm([x0, x1], axis=1))


def hidden(blocks, random):
    """Jordan blocks, given as (eigenvalue, size), in a random basis of condition number 5."""
    J = block_diag(*(value * np.eye(size) + np.eye(size, k=1) for value, size in blocks))
    left, right = np.linalg.qr(random.normal(size=(2, *J.shape)))[0]
    basis = left * np.geomspace(1, 5, len(J)) @ right
    return jc.BilinearSystem(basis @ J @ np.linalg.inv(basis)), basis


@pytest.fixture(scope="module")
def printed():
    return jc.steer(*tie_bilinear(), q=10, K=500)


@pytest.fixture(scope="module")
def default():
    return jc.steer(*tie_bilinear())


@pytest.fixture(scope="module")
def refined(default):
    return jc.refine(default, steps=12)


@pytest.mark.parametrize(
    ("blocks", "verdict", "words", "rank", "modes"),
    [
        ([(1, 2), (1.3, 2), (0, 1)], "nearly controllable", "real", 5, []),
        ([(1, 1), (1 + 1e-9, 1)], "nearly controllable", "real", 2, []),
        ([(1, 3), (2, 1)], "uncontrollable", "size 3", 4, [1]),
        ([(1, 1), (1, 1), (2, 2)], "uncontrollable", "not cyclic", 3, [1]),
        ([(-1, 2), (-1, 2), (2, 4)], "uncontrollable", "not cyclic.*size 4", 6, [-1, 2]),
    ],
)
def test_the_jordan_structure_is_found_in_any_basis(blocks, verdict, words, rank, modes):
    random = np.random.default_rng(0)
    for _ in range(20):
        result = near_controllability(hidden(blocks, random)[0])
        assert (result.verdict, result.rank) == (verdict, rank)
        assert re.search(words, result.reason)
        assert_allclose(result.modes, modes, atol=1e-12)


def test_other_verbs_name_the_cause_when_they_refuse_a_plan():
    with pytest.raises(ValueError, match="bilinear plan"):
        jc.contraction_jacobian(jc.steer(*jc.examples.tie_bilinear()))
    refused = jc.steer(jc.BilinearSystem(np.eye(2)), [1, 1], [1, 2], throw=False)
    with pytest.raises(jc.SteeringError, match="cyclic"):
        jc.verify(refused)


def test_the_margin_is_the_change_that_joins_two_eigenvalues():
    result = near_controllability(jc.BilinearSystem(np.diag([1, 1.002, 4])))
    assert result.margin == pytest.approx(0.001 / 4, rel=1e-3)


def test_a_slow_rotation_is_not_taken_for_a_block():
    system = jc.BilinearSystem([[1, 1e-9], [-1e-9, 1]])
    assert near_controllability(system).verdict == "unknown"
    assert jc.steer(system, [1, 1], [1, 2], throw=False).status == Status.COMPLEX_EIGENVALUES


def test_the_papers_choices_give_its_figures_in_its_order(printed):
    locus = printed.root_locus
    assert (printed.T, locus.q, locus.K, locus.shift) == (71, 10, pytest.approx(500), 0)
    assert_allclose(locus.mu, MU, rtol=0, atol=5e-7)
    assert_allclose(controls(printed), [0, *GROUP * 10], rtol=0, atol=5e-7)
    assert loop_miss(printed) <= printed.miss < 1e-8


def test_a_singular_matrix_is_shifted():
    system, x0, x1, _ = tie_bilinear()
    plan = jc.steer(jc.BilinearSystem(np.asarray(system.A) - np.eye(5)), x0, x1, q=10, K=500)
    locus = plan.root_locus
    # The paper's polynomial, written out for A - bI.
    squares = np.poly(np.repeat([-3, -2, 0], 2) - locus.shift)
    for K, roots in ((500, locus.controls), (0, locus.poles)):
        polynomial = np.polyadd(np.polymul([1, -K], squares), [*locus.mu, 1])
        assert_allclose(np.poly(-roots - locus.shift), polynomial, rtol=1e-10)
    assert loop_miss(plan) < 1e-8


def test_the_roots_turn_real_at_the_least_gain(printed):
    least = printed.root_locus.least_K
    assert jc.steer(*tie_bilinear(), q=10, K=least * 1.0001).ok
    with pytest.raises(jc.SteeringError, match=r"too small.*above 2\.2214") as caught:
        jc.steer(*tie_bilinear(), q=10, K=least * 0.9999)
    assert caught.value.status == Status.GAIN_TOO_SMALL
    squares = np.poly([1, 1, -2, -2, -1, -1])
    polynomial = np.polyadd(np.polymul([1, -0.9999 * least], squares), [*printed.root_locus.mu, 1])
    assert np.iscomplex(np.roots(polynomial)).any()
    # With K alone, more groups make up for it.
    assert jc.steer(*tie_bilinear(), K=2).root_locus.q > 10


def test_the_defaults_are_short_cheap_and_land_in_exact_arithmetic(default):
    assert default.T < 40
    assert default.energy == pytest.approx(np.square(controls(default)).sum())
    assert default.energy < 250
    assert loop_miss(default) <= default.miss < 1e-11
    system, x, x1, _ = tie_bilinear()
    A, x = np.asarray(system.A).astype(int).astype(object), np.array(x, object)
    for u in controls(default):
        x = A @ x + Fraction(u) * x
    assert np.linalg.norm((x - x1).astype(float)) <= default.miss * np.linalg.norm(x1)


def test_a_hundred_random_problems_land():
    random = np.random.default_rng(0)
    for _ in range(100):
        n = random.integers(2, 7)
        pairs = random.integers(n // 2 + 1)
        sizes = random.permutation([2] * pairs + [1] * (n - 2 * pairs))
        values = random.uniform(-3, 0) + random.uniform(0.3, 1.2, len(sizes)).cumsum()
        system, _ = hidden(zip(values, sizes, strict=True), random)
        plan = jc.steer(system, *random.normal(size=(2, n)))
        assert loop_miss(plan) <= float(plan.miss) <= 1e-6


@pytest.mark.parametrize(
    "values", [[-5, -3, -1], [0, 1], [100, 200, 300], [1e-3, 2e-3, 3e-3], [1, 1 + 1e-6, 2]]
)
def test_awkward_spectra_land_at_a_modest_cost(values):
    random = np.random.default_rng(1)
    system, _ = hidden([(value, 1) for value in values], random)
    plan = jc.steer(system, *random.normal(size=(2, len(values))))
    assert loop_miss(plan) <= float(plan.miss) <= 1e-6
    assert float(plan.energy) < 1e4 * max(np.square(values).max(), 1)


def test_one_state_takes_one_step_and_a_state_can_return_to_itself():
    assert_array_equal(controls(jc.steer(jc.BilinearSystem(2), 4, -1)), [-2.25])
    system, x0, *_ = tie_bilinear()
    assert loop_miss(jc.steer(system, x0, x0)) < 1e-12


def test_single_precision_keeps_the_promise():
    system, x0, x1, _ = tie_bilinear()
    plan = jc.steer(jc.BilinearSystem(np.asarray(system.A, np.float32)), x0, x1)
    assert controls(plan).dtype == np.float32
    assert 1e-9 < loop_miss(plan) <= float(plan.miss) <= 1e-3


def test_a_plan_that_rounding_spoils_says_so():
    plan = jc.steer(*tie_bilinear(), q=1, K=1e22, throw=False)
    assert (plan.status, plan.energy) == (Status.SENSITIVE, np.inf)
    assert 1e-6 < loop_miss(plan) <= plan.miss


@pytest.mark.parametrize(
    ("blocks", "start", "target", "status", "words"),
    [
        ([(1, 3)], [1, 1, 1], [1, 2, 3], Status.LARGE_JORDAN_BLOCK, "block of size three"),
        ([(1, 2), (1, 1)], [1, 1, 1], [1, 2, 3], Status.NOT_CYCLIC, "not cyclic"),
        ([(1, 2), (2, 1)], [1, 0, 1], [1, 2, 3], Status.EXCEPTIONAL_START, "start is in the exc"),
        ([(1, 2), (2, 1)], [0, 1, 1], [1, 2, 0], Status.EXCEPTIONAL_TARGET, "target is in the exc"),
    ],
)
def test_what_the_theorem_excludes_is_named(blocks, start, target, status, words):
    system, basis = hidden(blocks, np.random.default_rng(2))
    with pytest.raises(jc.SteeringError, match=words) as caught:
        jc.steer(system, basis @ start, basis @ target)
    assert (caught.value.status, caught.value.plan.energy) == (status, np.inf)
    assert jc.refine(caught.value.plan, steps=6, throw=False).status == status


def test_a_start_beside_the_exceptional_set_is_steered():
    system, basis = hidden([(1, 1), (2, 1)], np.random.default_rng(2))
    assert loop_miss(jc.steer(system, basis @ [1e-6, 1], basis @ [1, -1])) < 1e-6


def test_refinement_reaches_the_known_energies(default, refined):
    assert (refined.T, refined.root_locus) == (12, None)
    assert np.square(controls(refined)).sum() == pytest.approx(37.16, abs=0.005)
    assert loop_miss(refined) <= refined.miss < 1e-12
    nine = jc.refine(default, steps=9)
    assert nine.energy == pytest.approx(44.19, abs=0.005)


def test_refinement_is_repeatable_and_has_the_closed_form_of_one_state():
    plan = jc.steer(jc.BilinearSystem(2), 1, 27)
    first, second = (jc.refine(plan, steps=3) for _ in range(2))
    assert_array_equal(controls(first), controls(second))
    assert_allclose(controls(first), 1, rtol=1e-8)
    again = jc.refine(first)
    assert again.T == 3
    assert again.energy <= first.energy


def test_an_optimizer_takes_the_first_steps(monkeypatch):
    plan = jc.steer(jc.BilinearSystem(2), 1, 27)
    # Without Newton's steps, only the optimiser can bring the controls to the minimum.
    monkeypatch.setattr("jaxctrl._bilinear.search.descend", lambda _, u, steps: u)
    refined = jc.refine(plan, steps=3, optimizer=optax.sgd(0.5))
    assert_allclose(controls(refined), 1, rtol=1e-6)


def test_refinement_keeps_to_bounds(default, refined):
    plan = jc.refine(default, steps=12, bounds=(-2.5, 2.5))
    assert abs(controls(plan)).max() == 2.5
    assert refined.energy < plan.energy < 38
    assert loop_miss(plan) < 1e-12
    # The product of three factors 2 + u is at most 2.9³, which is less than 27.
    tight = jc.refine(jc.steer(jc.BilinearSystem(2), 1, 27), steps=3, bounds=(0, 0.9), throw=False)
    assert tight.status == Status.INFEASIBLE


def test_a_long_refinement_stays_clear_of_the_eigenvalues():
    # Steps of no energy grow the first mode by 9 each, and one control near -9 would undo them.
    system, _ = hidden([(9, 1), (1, 1)], np.random.default_rng(3))
    plan = jc.refine(jc.steer(system, [1, 2], [2, -1]), steps=16)
    assert loop_miss(plan) <= float(plan.miss) <= 1e-6


def test_too_few_steps_are_named():
    # Two steps need (1 + u)(1 + v) = (u - 1)(v - 1) = 5, so u + v = 0 and uv = 4.
    plan = jc.steer(jc.BilinearSystem(np.diag([1, -1])), [1, 1], [5, 5])
    with pytest.raises(jc.SteeringError, match="allow more steps") as caught:
        jc.refine(plan, steps=2)
    assert caught.value.status == Status.TOO_FEW_STEPS


def test_the_least_energy_has_derivatives_and_the_first_plan_has_none():
    def plan(a, target):
        return jc.steer(jc.BilinearSystem(a), 1, target)

    # The least energy is 3(∛x1 - a)².
    slopes = jax.grad(lambda *both: jc.refine(plan(*both), steps=3).energy, (0, 1))(2.0, 27.0)
    assert_allclose(slopes, [-6, 2 / 9], rtol=1e-7)
    assert np.isnan(jax.jvp(lambda a: plan(a, 27.0).energy, (2.0,), (1.0,))[1])


def test_simulation_and_verification_follow_the_recurrence(refined):
    system, x0, x1, _ = tie_bilinear()
    A, states = np.asarray(system.A), [np.array(x0)]
    for u in controls(refined):
        states.append(A @ states[-1] + u * states[-1])
    steps = np.arange(13)
    assert_allclose(jc.simulate(system, x0, refined.T, refined.u).x(steps), states, atol=1e-11)

    changes = np.array([0, 1e-3])[:, None, None] * np.eye(5, k=1)
    checks = jax.vmap(lambda A: jc.verify(refined, jc.BilinearSystem(A), throw=False))(A + changes)
    end = np.linalg.multi_dot([*(A + changes[1] + u * np.eye(5) for u in controls(refined)), x0])
    assert_array_equal(checks.ok, [True, False])
    assert checks.miss[1] == pytest.approx(np.linalg.norm(end - x1) / np.linalg.norm(x1))


def test_a_saved_plan_has_every_digit(printed, tmp_path):
    jc.save_plan(printed, tmp_path / "plan.csv")
    table = np.loadtxt(tmp_path / "plan.csv", delimiter=",", skiprows=1)
    assert_array_equal(table[:, 1], [*controls(printed), 0])
    assert_allclose(table[-1, 2:], tie_bilinear().x1, rtol=1e-9)


def test_the_demo_ends_in_the_papers_root_locus(capsys):
    axes = jc.plot(bilinear_demo()).axes[-1]
    assert " ".join(f"{u:.6f}" for u in GROUP) in capsys.readouterr().out
    branches = [line.get_xydata() @ [1, 1j] for line in axes.lines[:7]]
    for s in np.concatenate([branch[1:-1:10] for branch in branches]):
        # On the locus, the K that makes -s a root is real and positive.
        K = -s + np.polyval([*MU, 1], -s) / np.polyval(np.poly([1, -2, -1]), -s) ** 2
        assert abs(K.imag) < 1e-3 < K.real + 2e-3
    ends = np.sort([branch[-1].real for branch in branches])
    assert_allclose(ends[1:], [-1, -1, 1, 1, 2, 2], atol=0.03)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s, x, p: jc.BilinearSystem([[1j]]), "must be real"),
        (lambda s, x, p: jc.steer(s, x * 1j, x), "must be real"),
        (lambda s, x, p: jc.steer(s, x, x, 5), "Leave T out"),
        (lambda s, x, p: jc.steer(s, x, 1, output=x), "leave output out"),
        (lambda s, x, p: jc.steer(s, x, x, cost=jc.QuadraticCost()), "T is missing"),
        (lambda s, x, p: jc.steer(s, x, x, q=1.5), "whole number"),
        (lambda s, x, p: jc.steer(s, x, x, K=[1, 2]), "one real number"),
        (lambda s, x, p: jc.steer(jc.LinearSystem(1, 1), 0, 1, 1, K=2), "for a bilinear system"),
        (lambda s, x, p: jax.jit(jc.steer)(s, jnp.asarray(x), x), "jit and vmap hide"),
        (lambda s, x, p: jc.refine(p, steps=0), "whole number"),
        (lambda s, x, p: jc.refine(p, optimizer=object()), "an Optax optimiser"),
        (lambda s, x, p: jc.refine(p, resolution=8), "no mesh"),
        (lambda s, x, p: jc.minimum_energy(s, x, x), "needs a linear system"),
        (lambda s, x, p: jc.gramian(s, 3), "multiplies its state"),
        (lambda s, x, p: jc.transition_matrix(s, 3), "multiplies its state"),
        (lambda s, x, p: jc.contraction(s, 3, lipschitz=1), "multiplies its state"),
        (lambda s, x, p: jc.SemilinearSystem(s, lambda t, x: x), "must be a linear system"),
    ],
)
def test_misuse_is_refused_with_its_cause(default, call, words):
    with pytest.raises(ValueError, match=words):
        call(default.system, np.arange(1.0, 6), default)
