"""What `refine` keeps of a plan's problem, and what replaces it."""

import numpy as np
import optax
import pytest

import jaxctrl as jc
from jaxctrl.constraints import inputs
from tests.semilinear.oscillators import oscillator

MASS = jc.SecondOrderSystem(0, 1)


def test_input_weights_are_kept():
    plan = jc.steer(jc.LinearSystem(0, [[1, 1]]), 0, 1, 1, cost=jc.QuadraticCost(input=[1, 100]))
    assert float(jc.refine(plan).cost) == pytest.approx(100 / 101, rel=1e-12)
    assert float(jc.refine(plan, cost=jc.QuadraticCost()).cost) == pytest.approx(0.5, rel=1e-12)


@pytest.mark.slow
def test_a_state_cost_is_kept_under_new_bounds():
    plane, cost = jc.LinearSystem(np.zeros((2, 2)), np.eye(2)), jc.QuadraticCost([[20, 9], [9, 5]])
    refined = jc.refine(jc.steer(plane, [1, 0.1], [0, 0], 2, cost=cost), bounds=(None, 0))
    assert float(refined.cost) == pytest.approx(4.637037, rel=1e-6)
    assert refined.u(np.linspace(0, 2, 999)).max() <= 0


@pytest.mark.slow
def test_constraints_last_and_bounds_do_not():
    plan = jc.steer(MASS, 0, [1, 0], 1, constraints=[inputs(-5, 5)])

    def peak(plan):
        return float(abs(plan.u(np.linspace(0, 1, 101))).max())

    tighter = jc.refine(plan, bounds=(-4.5, 4.5))
    peaks = [
        peak(jc.refine(plan)),
        peak(jc.refine(plan, bounds=(-5.5, 5.5))),
        peak(tighter),
        peak(jc.refine(tighter)),
        peak(jc.refine(plan, constraints=[inputs(-5.5, 5.5)])),
        peak(jc.refine(plan, constraints=[])),
    ]
    np.testing.assert_allclose(peaks, [5, 5, 4.5, 5, 5.5, 6], rtol=1e-7)


@pytest.mark.slow
def test_an_optax_optimiser_does_the_work_that_it_is_given():
    plan = jc.steer(oscillator(K=1.0, cubic=1.0), 0, [1.5, 0], 2)
    idle, busy = (jc.refine(plan, optimizer=each) for each in (optax.set_to_zero(), optax.sgd(0.5)))
    assert busy.iterations < idle.iterations
    assert float(busy.energy) == pytest.approx(3.990246, abs=1e-6)


def test_a_guess_must_fit_the_system():
    other = jc.steer(jc.LinearSystem(0, 1), 0, 1, 1)
    with pytest.raises(ValueError, match=r"plan with 2 state\(s\) and 1 input"):
        jc.steer(MASS, 0, [1, 0], 1, guess=other)
    with pytest.raises(ValueError, match="starts must be a positive"):
        jc.steer(MASS, 0, [1, 0], 1, starts=0)


@pytest.mark.slow
def test_many_inputs_saturate_each_on_its_own():
    # Eight free masses, of which the first and the last are too weak for their distances.
    distances, limit = np.array([1, *[0.5] * 6, -1]), 5
    masses = jc.SecondOrderSystem(np.zeros((8, 8)), np.eye(8))
    plan = jc.steer(masses, np.zeros(8), [distances, np.zeros(8)], 1)
    saturated = limit**2 * (1 - 4 * np.sqrt(3 / 4 - 3 / limit) / 3)
    energies = jc.refine(plan, bounds=(-limit, limit)).input_energy
    np.testing.assert_allclose(energies, [saturated, *[3] * 6, saturated], rtol=1e-8)
