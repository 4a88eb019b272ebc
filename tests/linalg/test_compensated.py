"""Compensated products against exact rational arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxctrl._linalg.compensated import Compensated, extra_bits, graded_product

pytestmark = pytest.mark.optimized

exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


def row_errors(product, left, right):
    error = exact(product.high) + exact(product.low) - exact(left) @ exact(right)
    return abs(error.astype(float)).max(axis=1) / (abs(left) @ abs(right)).max(axis=1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("low", [-1, 0.99])
def test_a_product_gains_the_bits_that_it_claims(dtype, low):
    # Entries that are all near the largest put the most strain on the exactness of the heads.
    left, right = np.random.default_rng(0).uniform(low, 1, (2, 3, 64)).astype(dtype)
    product = jax.jit(lambda a, b: Compensated.of(a) @ b)(left, right.T)
    bound = np.finfo(dtype).eps * 2.0 ** (2 - extra_bits(dtype, 64))
    assert row_errors(product, left, right.T).max() < bound


def test_a_graded_product_gains_them_in_its_smallest_rows_too():
    rng, sizes = np.random.default_rng(1), 10.0 ** -np.arange(0, 60, 10)
    left, right = np.diag(rng.normal(size=6)), rng.normal(size=(6, 6)) * sizes[:, None]
    product = jax.jit(graded_product)(Compensated.of(left), Compensated.of(right))
    assert row_errors(product, left, right).max() < 1e-22
