"""The rank without rounding, and the modes that go with a short one."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxctrl as jc
from jaxctrl._linalg import modular


def laplacian(n):
    difference = np.diff(np.eye(n), axis=0)
    return difference.T @ difference


def hide(random, n, size, inputs, unit=1):
    """A pair that reaches `size` of n states, in an integer basis whose inverse is one too."""
    A, B = np.triu(random.integers(-2, 3, (n, n))) * unit, random.integers(-2, 3, (n, inputs))
    # The first input reaches the first state, and each of the first states reaches the next.
    A[np.arange(1, size), np.arange(size - 1)] = 1
    B[:, 0], B[size:] = np.eye(n)[0], 0
    hidden, B = np.diag(A)[size:].copy(), B * unit
    for _ in range(3 * n if n > 1 else 0):
        (i, j), factor = random.choice(n, 2, replace=False), random.choice([-1, unit])
        A[i], B[i] = A[i] + factor * A[j], B[i] + factor * B[j]
        A[:, j] -= factor * A[:, i]
    return A, B, hidden


@pytest.mark.parametrize(
    ("file", "rank", "dimension"),
    [
        ("ctdsx/ammonia_reactor.npz", 9, 9),
        ("ctdsx/j100.npz", 30, 30),
        ("ctdsx/b767.npz", 48, 55),
        ("slicot_mor/build.mat", 48, 48),
        ("slicot_mor/heat-cont.mat", 134, 200),
    ],
)
def test_public_models_get_their_rank_and_verdict(data, file, rank, dimension):
    system = jc.load_system(data / file)
    report = jc.controllability(system)
    assert (report.rank, report.dimension) == (rank, dimension)
    assert report.verdict == ("controllable" if rank == dimension else "uncontrollable")
    assert len(report.uncontrollable_modes) == dimension - rank


def test_the_heat_equation_misses_every_third_mode(data):
    system = jc.load_system(data / "slicot_mor/heat-cont.mat")
    exact = np.linalg.eigvalsh(system.A)[2::3]
    assert_allclose(jc.controllability(system).uncontrollable_modes, exact, atol=1e-10)


@pytest.mark.parametrize(
    ("A", "B", "verdict"),
    [
        (np.diag(np.arange(1, 21)), np.ones(20), "controllable"),
        (np.diag([1j, -1j]), [1, 1], "controllable"),
        # Adding 1e-18 to the last entry of A makes AB a multiple of B.
        ([[1, 1e-9], [0, 1]], [1, 1e-9], "marginal"),
        (0, [[1, 2, 3]], "controllable"),
    ],
)
def test_full_ranks_that_the_kalman_matrix_hides(A, B, verdict):
    report = jc.controllability(jc.LinearSystem(A, B))
    assert (report.rank, report.verdict) == (report.dimension, verdict)


def test_a_corner_of_the_grid_reaches_each_distinct_eigenvalue_once():
    grid = scipy.sparse.kronsum(*[scipy.sparse.coo_array(laplacian(8))] * 2)
    report = jc.controllability(jc.LinearSystem(grid, np.arange(64) == 0))
    path = 2 - 2 * np.cos(np.arange(8) * np.pi / 8)
    spectrum = np.sort((path[:, None] + path).ravel())
    assert (report.rank, report.dimension, report.margin) == (33, 64, 0)
    assert_allclose(report.uncontrollable_modes, spectrum[1:][np.diff(spectrum) < 1e-9], atol=1e-12)


@pytest.mark.parametrize(("unit", "stride"), [(1, 3), (1j, 7)])
def test_a_part_hidden_behind_an_integer_basis_is_always_found(unit, stride):
    random = np.random.default_rng(0)
    for n in range(60, 0, -stride):
        size = random.integers(n + 1)
        A, B, _ = hide(random, n, size, random.choice([1, 2, 40]), unit)
        assert jc.controllability(jc.LinearSystem(A * 2.0**-70, B * 2.0**90)).rank == size


def test_hidden_modes_come_with_their_multiplicity():
    random = np.random.default_rng(1)
    for size in [*range(8)] * 3:
        A, B, hidden = hide(random, 8, size, 2)
        modes = jc.controllability(jc.LinearSystem(A, B)).uncontrollable_modes
        # A defective eigenvalue is inaccurate, but the polynomial that has it as a root is not.
        assert_allclose(np.poly(modes), np.poly(hidden), atol=1e-6)


def test_exact_modes_are_told_from_those_that_are_only_weak():
    A, B = np.diag([1.0, 2, 3, 0.1, 0.1]), [1, 1e-30, 1e-30, 0.3, 0.7]
    report = jc.controllability(jc.LinearSystem(A, B))
    assert report.uncontrollable_modes.tolist() == [0.1]
    assert "Other modes" not in str(report)
    assert "Other modes" in str(jc.controllability(jc.LinearSystem(1j * A, B)))


def test_data_made_of_the_primes_of_other_data_is_not_misjudged():
    A, B = np.eye(4, k=-1), np.eye(4)[:, :1]
    A[[1, 2, 3], [0, 1, 2]] = primes = [*itertools.islice(modular.primes_for(-A, B), 3)]
    for p in primes:
        space = modular.krylov_space(modular.residues(A, p), modular.residues(B, p), p, 4)
        assert len(space.pivots) < 4
    assert jc.controllability(jc.LinearSystem(A, B)).rank == 4


def test_long_modular_products_are_exact():
    p = 2**32 - 99
    left = np.full((1, 5000), p // 2) - np.random.default_rng(0).integers(1000, size=(2, 5000))
    exact = left.astype(object) @ left.T.astype(object)
    assert not ((modular._product(left * 1.0, left.T * 1.0, p).astype(int) - exact) % p).any()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_leading_coefficient_is_inverted_without_rounding(order):
    # Each coefficient is symmetric under a reflection, so a force at the centre moves no odd mode.
    random = np.random.default_rng(order)
    coefficients = [M + M[::-1, ::-1] for M in random.normal(size=(order + 1, 5, 5))]
    system = jc.HigherOrderSystem(coefficients, np.eye(5)[2])
    report = jc.controllability(system)
    assert (report.rank, report.dimension) == (3 * order, 5 * order)


def test_a_discrete_horizon_limits_the_rank():
    system = jc.LinearSystem(np.eye(70, k=-1), np.eye(70)[:, [0, 60]], discrete=True)
    ranks = [jc.controllability(system, T).rank for T in (1, 10, 17, 59, 60, np.inf, None)]
    assert ranks == [2, 20, 27, 69, 70, 70, 70]
    summary = " ".join(str(jc.controllability(system, 3)).split())
    assert "horizon is too short" in summary
    assert "reachability" in summary
