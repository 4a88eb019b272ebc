"""Matrix functions in 80-digit arithmetic, and the error that rounding the input alone causes."""

import mpmath
import numpy as np


def _exponential(A):
    """exp(A) as an array of mpmath numbers."""
    return np.array(mpmath.expm(mpmath.matrix(A.tolist())).tolist())


def _rounded(array, like):
    array = array.astype(complex)
    return array if np.iscomplexobj(like) else array.real


@mpmath.workdps(80)
def expm(A):
    return _rounded(_exponential(A), A)


@mpmath.workdps(80)
def cosm(A):
    return _rounded((_exponential(1j * A) + _exponential(-1j * A)) / 2, A)


@mpmath.workdps(80)
def sinm(A):
    return _rounded((_exponential(1j * A) - _exponential(-1j * A)) / 2j, A)


def wave_kernels(K):
    """Both kernels at t = 1, stacked."""
    n = len(K)
    E = expm(np.block([[0 * K, np.eye(n)], [-K, 0 * K]]))
    return np.stack([E[:n, :n], E[:n, n:]])


def assert_near_best(actual, function, A, *, units=1.0):
    """The error is within 20 times the effect of moving each entry of A by one rounding error.

    Each matrix of the result is measured by its largest entry, after division by `units`.
    """
    assert actual.dtype == A.dtype
    eps, rng = np.finfo(A.dtype).eps, np.random.default_rng(0)
    A = A.astype(np.result_type(A, float))
    expected = function(A)

    def size(array):
        return abs(array / units).max((-2, -1))

    moved = [function(A * (1 + eps * rng.choice([-1, 1], A.shape))) for _ in range(3)]
    effect = np.max([size(each - expected) for each in moved], axis=0)
    error = size(np.asarray(actual) - expected)
    assert (error <= 20 * (effect + eps * size(expected))).all(), error / size(expected)


def random_matrix(rng, shape, dtype=float):
    real, imaginary = rng.normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def with_structure(A, structure):
    return {"dense": A, "tridiagonal": np.triu(np.tril(A, 1), -1), "triangular": np.triu(A)}[
        structure
    ]


def unit_ratios(rng, n):
    """dᵢ/dⱼ for scales spread over 20 decades: rising, falling and shuffled."""
    d = np.logspace(-10, 10, n)
    return [each[:, None] / each for each in (d, d[::-1], rng.permutation(d))]
