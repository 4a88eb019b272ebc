import numpy as np
import pytest

from jaxctrl._linalg.norms import norm_estimate


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_estimate_is_near_the_spectral_norm_at_any_scale(dtype):
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(2, 60, 60))
    dense = parts[0] + 1j * parts[1] if dtype == np.complex128 else parts[0]
    for matrix in (dense, np.triu(dense), np.diag(np.diag(dense)), np.outer(dense[0], dense[1])):
        for scale in (1e-200, 1, 1e200):
            ratio = norm_estimate(scale * matrix) / scale / np.linalg.norm(matrix, 2)
            assert 0.85 < ratio < 1.11
    assert norm_estimate(0 * dense) == 0
    assert np.isnan(norm_estimate(np.nan * dense))
