"""An unstable plant has a least energy where no input lands in open loop."""

import re

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctrl as jc
from tests.reference import exact_energy

PENDULUM = jc.LinearSystem([[0, 1], [19.62, -8 / 3]], [0, 80 / 3])
TASK = [0.1, 0], [0, 0]


@pytest.mark.parametrize("T", [8, 10, 100, 1000])
def test_the_energy_of_an_inverted_pendulum(T):
    assert jc.minimum_energy(PENDULUM, *TASK, T) == pytest.approx(0.0032883095, rel=1e-8)


@pytest.mark.parametrize("task", [TASK, TASK[::-1]])
def test_the_error_blames_growth_and_its_horizon_lands(task):
    with pytest.raises(jc.SteeringError, match=r"too sensitive.*shorter horizon") as caught:
        jc.steer(PENDULUM, *task, 12)
    assert caught.value.status == jc.Status.ILL_CONDITIONED
    assert not re.search("longer|unreachable", str(caught.value))
    advised = float(re.search(r"about (\d\.\d)", str(caught.value))[1])
    assert jc.verify(jc.steer(PENDULUM, *task, advised)).ok


def test_an_unreachable_target_of_an_unstable_plant_has_no_energy():
    for Q in (np.eye(2), np.array([[0.6, 0.8], [-0.8, 0.6]])):
        system = jc.LinearSystem(Q @ np.diag([3.0, -0.1]) @ Q.T, Q[:, 0])
        assert jc.minimum_energy(system, Q[:, 0], Q[:, 1], 20, throw=False) == np.inf


def unstable_problem(rng, discrete):
    """With a growing, a lasting and a decaying mode."""
    V = np.eye(3) + 0.4 * rng.normal(size=(3, 3))
    modes = [rng.uniform(1.5, 3), 1, 0.5] if discrete else [rng.uniform(1, 2), 0, -1]
    return V * modes @ np.linalg.inv(V), rng.normal(size=(3, 1)), *rng.normal(size=(2, 3))


@pytest.mark.parametrize(("discrete", "outputs"), [(False, 3), (True, 2)])
def test_energies_and_gradients_match_many_digits(discrete, outputs):
    rng, T = np.random.default_rng(0), 77.0

    def energy(A, B, C, x0, x1):
        return jc.minimum_energy(jc.LinearSystem(A, B, discrete=discrete), x0, x1, T, output=C)

    def exact(A, B, C, x0, x1):
        return exact_energy(A, B, x0, x1, T, output=C, discrete=discrete)

    for _ in range(3):
        A, B, x0, x1 = unstable_problem(rng, discrete)
        given = A, B, rng.normal(size=(outputs, 3)), x0, x1[:outputs]
        changes = [rng.normal(size=part.shape) for part in given]
        value, slopes = jax.value_and_grad(energy, range(5))(*given)
        with mpmath.workdps(220):
            h = mpmath.mpf(10) ** -20
            expected = exact(*given)
            slope = (
                exact(*(a + h * b for a, b in zip(given, changes, strict=True))) - expected
            ) / h
        assert value == pytest.approx(float(expected), rel=1e-9)
        assert sum(map(np.vdot, slopes, changes)) == pytest.approx(float(slope), rel=1e-7)


@pytest.mark.slow
def test_tables_and_second_derivatives_of_an_unstable_plant():
    states = np.array([[0.1, 0], [0, 0], [-0.2, 1]])

    def table(g):
        system = jc.LinearSystem(PENDULUM.A.at[1, 0].set(g), PENDULUM.B)
        return jc.networks.transition_energies(system, states, 20)

    def exact(g):
        return exact_energy([[0, 1], [g, -8 / 3]], PENDULUM.B, states[0], states[2], 20)

    assert table(19.62)[1, 1] == 0
    with mpmath.workdps(120):
        expected = [float(mpmath.diff(exact, 19.62, k, h=1e-10)) for k in range(3)]
    slope = jax.grad(lambda g: table(g)[0, 2])
    assert_allclose([table(19.62)[0, 2], *jax.jvp(slope, (19.62,), (1.0,))], expected, rtol=1e-8)
