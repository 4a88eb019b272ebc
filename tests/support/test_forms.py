"""The forms of arguments that docs/support.md lists, on every kind of system."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxctrl as jc
from jaxctrl._systems.states import read_task
from tests.support.calls import KINDS, X0, X1, force, steer

BUILDERS = {
    "First order": jc.LinearSystem,
    "Discrete": lambda A, B: jc.LinearSystem(A, B, discrete=True),
    "Second order": lambda A, B: jc.SecondOrderSystem(A, B, M=A, D=A),
    "Higher order": lambda A, B: jc.HigherOrderSystem([A, A, A, A], B),
    "Time-varying": lambda A, B: jc.TimeVaryingSystem(lambda t: A, B),
    "Discrete varying": lambda A, B: jc.TimeVaryingSystem(lambda k: A, B, discrete=True),
    "Semilinear": lambda A, B: jc.SemilinearSystem(jc.LinearSystem(A, B), force),
    "Bilinear": lambda A, B: jc.BilinearSystem(A),
}
REAL_ONLY = ["Semilinear", "Bilinear"]
FORMS = [
    lambda M: M.tolist(),
    lambda M: tuple(M.astype(int).tolist()),
    lambda M: M.astype(np.int8),
    lambda M: M.reshape(len(M), -1).tolist(),
    lambda M: scipy.sparse.csr_array(M.reshape(len(M), -1)),
    jnp.asarray,
]


@pytest.mark.parametrize("kind", BUILDERS)
def test_every_form_poses_the_same_problem(kind):
    def problem(form):
        A, B, x0, x1 = map(form, (np.array([[-1.0, 1], [0, -2]]), np.array([1.0, 2]), X0, X1))
        system, task = read_task(BUILDERS[kind](A, B), x0, x1, None)
        matrices = system.A if kind == "Bilinear" else system._coefficients(0.0)
        return jax.tree.leaves((matrices, task))

    expected = problem(np.asarray)
    for form in FORMS:
        for found, wanted in zip(problem(form), expected, strict=True):
            np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize("kind", KINDS)
def test_times_outside_the_horizon_are_refused(kind):
    system = KINDS[kind](1.0)
    if kind == "Bilinear":
        plan = steer(system)
    else:
        # The times are checked before anything else is read, so the plan need not be computed.
        shapes = jax.eval_shape(lambda p: steer(KINDS[kind](p)), 1.0)
        plan = jax.tree.map(lambda leaf: np.full(leaf.shape, 3, leaf.dtype), shapes)
    for function in plan.u, plan.x:
        for t in -1, int(plan.T) + 1, [0, 999]:
            with pytest.raises(ValueError, match="between 0 and T"):
                function(t)


@pytest.mark.parametrize("kind", REAL_ONLY)
def test_nonlinear_kinds_refuse_complex_numbers(kind):
    with pytest.raises(ValueError, match="must be real"):
        BUILDERS[kind](1j, 1)
    with pytest.raises(ValueError, match="must be real"):
        jc.steer(BUILDERS[kind](1, 1), 1j, 1, None if kind == "Bilinear" else 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "target"),
    [(kind, 2) for kind in BUILDERS]
    + [(kind, 2j) for kind in BUILDERS if kind not in [*REAL_ONLY, "Discrete varying"]],
)
def test_one_state_and_three_inputs_land_in_single_precision(kind, target):
    system = BUILDERS[kind](np.float32(0.5), [[1, 2, 3]])
    plan = jc.steer(system, 1, target, None if kind == "Bilinear" else 2)
    end, check = plan.x(plan.T), jc.verify(plan)
    assert end.dtype == (np.complex64 if target == 2j else np.float32)
    assert end[0] == pytest.approx(target, rel=1e-5)
    assert check.miss < 1e-5
    assert check.energy == pytest.approx(float(plan.energy), rel=1e-5)


@pytest.mark.slow
def test_single_precision_states_give_a_nonlinear_system_a_plan_in_single_precision():
    # With y = log x, this is y' = u.
    plan = jc.steer(jc.NonlinearSystem(lambda t, x, u: u * x, 1, 1), np.float32(1), 2, 2)
    assert plan.energy.dtype == np.float32
    assert plan.energy == pytest.approx(np.log(2) ** 2 / 2, rel=1e-4)
    assert jc.verify(plan).ok


@pytest.mark.slow
def test_an_output_that_varies_is_taken_at_the_horizon():
    plan = jc.steer(jc.TimeVaryingSystem(0, 1, lambda t: t), 0, 6, 2, output=True)
    assert plan.x(2)[0] == pytest.approx(3, rel=1e-12)
