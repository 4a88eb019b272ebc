"""A batch of small systems takes a quicker method, but only the members for which it is right."""

import jax
import mpmath
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._linear.energy import _direct_energy, _square_root_energy
from jaxctrl._linear.problem import read_problem
from jaxctrl._systems.states import read_task
from tests.linear.problems import random_problem
from tests.reference import exact_energy, relative_error


def random_batch(count, n, m, dtype, discrete):
    rng = np.random.default_rng(n)
    problems = [random_problem(rng, n, m, dtype, discrete) for _ in range(count)]
    *arrays, T = map(np.array, zip(*problems, strict=True))
    return *arrays, T.astype(np.finfo(dtype).dtype)


@pytest.mark.parametrize(
    ("n", "m", "dtype", "discrete", "outputs"),
    [
        (3, 2, np.float64, False, None),
        (6, 1, np.float64, False, None),
        (4, 1, np.float64, True, None),
        (3, 1, np.complex128, False, 2),
        (3, 1, np.float32, False, None),
    ],
)
def test_whatever_is_trusted_is_right_and_would_land(n, m, dtype, discrete, outputs):
    # More than two chunks, and not a whole number of them.
    batch, eps = random_batch(300, n, m, dtype, discrete), np.finfo(dtype).eps
    C = None if outputs is None else np.random.default_rng(0).normal(size=(outputs, n))
    tol = eps.dtype.type(1e-3 if dtype == np.float32 else 1e-6)

    def quick(A, B, x0, x1, T):
        problem = read_task(jc.LinearSystem(A, B, discrete=discrete), x0, x1[:outputs], C)
        found, trusted = _direct_energy(*read_problem(*problem, T, tol))
        return found.energy, trusted

    energies, trusted = map(np.asarray, jax.jit(jax.vmap(quick))(*batch))
    assert 60 < trusted.sum() < 290
    for index in np.flatnonzero(trusted):
        A, B, x0, x1, T = (array[index] for array in batch)
        system, task = read_task(jc.LinearSystem(A, B, discrete=discrete), x0, x1[:outputs], C)
        careful = _square_root_energy(*read_problem(system, task, T, tol)).energy
        assert abs(energies[index] / careful - 1) <= max(eps**0.6, 2048 * eps)


def test_each_member_of_a_mixed_batch_has_its_own_energy_and_gradient():
    def energy(A, B, x0, x1, T):
        return jc.minimum_energy(jc.LinearSystem(A, B), x0, x1, T, throw=False)

    A, B, x0, x1, T = batch = random_batch(24, 3, 2, np.float64, False)
    A[0, 0, 0], B[1], T[2] = np.nan, 0, -1
    values, (gradients, slopes) = jax.jit(jax.vmap(jax.value_and_grad(energy, (0, 4))))(*batch)
    failed = np.isinf(values)
    assert failed[:3].all()
    assert failed.sum() < 12
    np.testing.assert_array_equal(gradients[failed], 0)
    np.testing.assert_array_equal(slopes[failed], 0)
    for k in np.flatnonzero(~failed):
        # Each entry changes in proportion, so that the direction suits the units.
        direction = A[k] * np.random.default_rng(k).normal(size=(3, 3))
        with mpmath.workdps(70):
            step, entries = mpmath.mpf(10) ** -25, A[k].astype(object)
            low, high = (
                exact_energy(entries + s * direction.astype(object), B[k], x0[k], x1[k], T[k])
                for s in (0 * step, step)
            )
            slope = float((high - low) / step)
        assert relative_error(values[k], float(low)) < 1e-11
        terms = np.asarray(gradients[k]) * direction
        assert abs(terms.sum() - slope) < 1e-9 * (abs(terms).sum() + values[k])


def test_a_row_whose_squares_underflow_does_not_spoil_the_others():
    A, zeros, ones = np.array([[0.5, 0.5], [-0.5, 0.5]]), np.zeros(2), np.ones(2)
    for dtype in (np.float32, np.float64):
        edge, eps = np.sqrt(np.finfo(dtype).tiny), np.finfo(dtype).eps
        for scale in edge * np.logspace(-1, 12, 27):
            for row in ([1.1, 0.9], [0.9, 1.1]):
                B = np.array([scale * np.array(row), ones])
                system = jc.LinearSystem(A.astype(dtype), B.astype(dtype), discrete=True)
                W = B @ B.T + A @ B @ B.T @ A.T
                energy = jc.minimum_energy(system, zeros.astype(dtype), ones.astype(dtype), 2)
                assert energy == pytest.approx(ones @ np.linalg.solve(W, ones), rel=50 * float(eps))


def test_an_input_nearly_along_a_slow_mode_keeps_the_stated_accuracy():
    rng = np.random.default_rng(0)
    for _ in range(150):
        modes, (x0, x1) = rng.normal(size=(2, 2, 2))
        A = modes * [rng.normal() / 100, rng.normal()] @ np.linalg.inv(modes)
        B, T = modes @ [[1], [10 ** rng.uniform(-6, -2)]], 10 ** rng.uniform(-1, 0.5)
        energy = jc.minimum_energy(jc.LinearSystem(A, B), x0, x1, T, throw=False)
        if np.isfinite(energy):
            with mpmath.workdps(45):
                assert relative_error(energy, float(exact_energy(A, B, x0, x1, T))) < 5e-13


def test_a_method_that_gives_up_leaves_no_nan_for_a_debugger_to_find():
    with jax.debug_nans(True):
        system = jc.LinearSystem(-np.eye(2), [0, 1])
        assert jc.minimum_energy(system, [0, 0], [0, 1], np.inf) == pytest.approx(2)


@pytest.mark.parametrize("axes", [(0, None), (None, 0)])
def test_an_empty_batch_has_no_energies(axes):
    def energy(A, x1):
        return jc.minimum_energy(jc.LinearSystem(A, [0, 1]), [0, 0], x1, 1, throw=False)

    shapes = [(0,) * (axis == 0) + shape for axis, shape in zip(axes, [(2, 2), (2,)], strict=True)]
    assert jax.eval_shape(jax.vmap(energy, axes), *map(np.ones, shapes)).shape == (0,)
