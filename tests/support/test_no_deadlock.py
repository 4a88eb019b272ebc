"""No function, and no derivative of one, hands LAPACK a stack of matrices on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.sparse.linalg import gmres

from jaxctrl._linalg import factorisations
from jaxctrl._tracing.programs import with_guarded_lapack
from tests.support.calls import call
from tests.support.lowered import batched_lapack
from tests.support.test_support import ROWS, gradient, quick_kinds

KINDS = {"gramian_factor": ["First order", "Time-varying"], "refine": ["Semilinear"]}
QUICK = ["gramian_factor"]
CASES = [
    pytest.param(
        row, kind, id=f"{row.name}-{kind}", marks=() if row.name in QUICK else pytest.mark.slow
    )
    for row in ROWS
    if row.jit_and_vmap == "yes"
    for kind in KINDS.get(row.name) or quick_kinds(row)
]


@pytest.mark.parametrize(("row", "kind"), CASES)
def test_a_batch_of_values_and_gradients_is_factored_one_matrix_at_a_time(row, kind):
    function = call(row.name, kind)

    def both(p):
        return function(p), row.grad == "yes" and gradient(function)(p)

    assert not batched_lapack(jax.vmap(both), np.ones(3))


@pytest.mark.parametrize(
    ("unguarded", "guarded"),
    [
        (jnp.linalg.cholesky, factorisations.cholesky),
        (jnp.linalg.inv, factorisations.inverse),
        (lambda M: jnp.linalg.qr(M)[1], factorisations.smooth_triangular_factor),
    ],
)
def test_a_factorisation_that_avoids_the_door_is_noticed(unguarded, guarded):
    stack = np.ones((4, 3, 3))
    assert batched_lapack(jax.vmap(gradient(unguarded)), stack)
    assert not batched_lapack(jax.vmap(gradient(guarded)), stack)


def test_a_batch_of_matrices_is_guarded_outside_a_batch_of_right_hand_sides():
    nested = jax.vmap(jax.vmap(factorisations.solve, (None, 0)))
    assert not batched_lapack(nested, np.ones((4, 3, 3)), np.ones((4, 5, 3)))


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_guarded_triangular_factor_has_the_derivatives_of_cholesky(imaginary):
    G, E = np.random.default_rng(0).normal(size=(2, 3, 5, 2)) @ np.array([1, imaginary])

    def slope_and_curvature(factor):
        slope = jax.grad(lambda s: abs(factor(G + s * E)[2] + 1).sum())
        return jax.jit(jax.value_and_grad(slope))(0.0)

    found = slope_and_curvature(factorisations.smooth_triangular_factor)
    expected = slope_and_curvature(lambda G: jnp.linalg.cholesky(G @ G.conj().T))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_the_factorisations_inside_gmres_can_be_guarded():
    def solve(A):
        return lambda b: gmres(A, b, tol=1e-14, solve_method="incremental")[0]

    def guarded(A, b):
        return with_guarded_lapack(solve(A), b)

    A, b = np.random.default_rng(0).normal(size=(2, 3, 3)), np.ones((2, 3))
    assert batched_lapack(jax.vmap(lambda A, b: solve(A)(b)), A, b)
    assert not batched_lapack(jax.vmap(guarded), A, b)
    found = jax.jit(jax.vmap(guarded))(A, b)
    np.testing.assert_allclose(found, np.linalg.solve(A, b[..., None])[..., 0], rtol=1e-12)
