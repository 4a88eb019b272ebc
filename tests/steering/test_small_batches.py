"""A batch of small systems takes a quicker method, but only the members for which it is right."""

import jax
import mpmath
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._steering.energy import _factored
from jaxctrl._steering.small_energy import small_energy
from jaxctrl._systems.states import read_task
from tests.reference import exact_energy, relative_error
from tests.steering.problems import random_problem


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
        return small_energy(*problem, T, tol)

    energies, trusted = map(np.asarray, jax.jit(jax.vmap(quick))(*batch))
    assert 60 < trusted.sum() < 290
    for index in np.flatnonzero(trusted):
        A, B, x0, x1, T = (array[index] for array in batch)
        system, task = read_task(jc.LinearSystem(A, B, discrete=discrete), x0, x1[:outputs], C)
        careful, *_ = _factored((system, T), (task, tol))
        assert abs(energies[index] / careful - 1) <= max(eps**0.6, 2048 * eps)


def test_each_member_of_a_mixed_batch_has_its_own_energy_and_gradient():
    def energy(A, B, x0, x1, T):
        return jc.minimum_energy(jc.LinearSystem(A, B), x0, x1, T, throw=False)

    A, B, x0, x1, T = batch = random_batch(24, 3, 2, np.float64, False)
    A[0, 0, 0], B[1], T[2] = np.nan, 0, -1
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(energy)))(*batch)
    failed = np.isinf(values)
    assert failed[:3].all()
    assert failed.sum() < 12
    np.testing.assert_array_equal(gradients[failed], 0)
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
