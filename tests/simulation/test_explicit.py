"""A plain call takes the explicit solver unless the plant is stiff, and loses nothing by it."""

import subprocess
import sys
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._simulation import explicit, implicit

FIRST_CHECK = """
import sys, jax, jaxctrl as jc
jax.config.update("jax_enable_x64", True)
plan = jc.steer(jc.LinearSystem([[0, 1], [-4, 0]], [0, 1]), [0, 0], [1, 0], 1)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
check = jc.verify(plan)
print(sum("backend_compile" in name for name in events), check.ok, "diffrax" in sys.modules)
"""


@pytest.fixture(scope="module")
def plan():
    """u = 6 - 12t."""
    return jc.steer(jc.LinearSystem([[0, 1], [0, 0]], [0, 1]), [0, 0], [1, 0], 1)


def is_explicit(plan, plant):
    """Whether a check can do without the implicit solver."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(implicit, "integrate", Mock(side_effect=NotImplementedError))
        try:
            # No other test has this limit, so no code that they have compiled can answer.
            jc.verify(plan, plant, max_steps=30_001)
        except NotImplementedError:
            return False
    return True


def exact_miss(A):
    """Of x' = Ax + (0, u), with u and its slope as two more states."""
    with mpmath.workdps(40):
        M = mpmath.matrix([[*A[0], 0, 0], [*A[1], 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
        x = mpmath.expm(M) * mpmath.matrix([0, 0, 6, -12])
        return float(mpmath.hypot(x[0] - 1, x[1]))


def test_a_first_check_compiles_one_program_and_needs_no_diffrax():
    output = subprocess.check_output([sys.executable, "-c", FIRST_CHECK], text=True)
    assert output.split() == ["1", "True", "False"]


@pytest.mark.parametrize(
    ("A", "is_stiff"),
    [
        pytest.param([[0, 1], [-4, -0.3]], False, id="slow"),
        pytest.param([[0, 1e-9], [-4e9, -0.3]], False, id="large norm, but slow"),
        pytest.param([[0, 1], [-1e4, 0]], False, id="16 periods"),
        pytest.param([[20, 1], [0, -1]], False, id="unstable"),
        pytest.param([[-200, 200], [0, -1]], False, id="nearly stiff"),
        pytest.param([[-800, 800], [0, -1]], True, id="just stiff"),
        pytest.param([[-1e9, 1e9], [0, -1]], True, id="very stiff"),
        pytest.param([[0, 1e4], [-1e4, 0]], True, id="1600 periods"),
    ],
)
def test_only_a_stiff_plant_needs_the_implicit_solver(plan, A, is_stiff):
    plant = jc.LinearSystem(A, [0, 1])
    assert is_explicit(plan, plant) != is_stiff
    check = jc.verify(plan, plant)
    assert check.miss == pytest.approx(exact_miss(A), rel=1e-13)
    assert check.error <= 1e-13 * check.miss
    assert check.energy == pytest.approx(12, rel=1e-13)


@pytest.mark.parametrize("kind", ["semilinear", "time-varying"])
def test_other_kinds_of_plant_are_explicit_too_and_agree_with_a_trace(plan, kind):
    if kind == "semilinear":
        # At rest, where the plan starts, this f has the derivative NaN.
        plant = jc.SemilinearSystem(plan.system, lambda t, x: -((x @ x) ** 0.5) * x)
    else:
        plant = jc.TimeVaryingSystem(lambda t: jnp.array([[0, 1], [-jnp.cos(5 * t), 0]]), [0, 1])
    assert is_explicit(plan, plant)
    # Every argument is a constant, but the result is not.
    traced = jax.jit(lambda: jc.verify(plan, plant, throw=False).miss)()
    assert jc.verify(plan, plant).miss == pytest.approx(float(traced), rel=1e-11)


@pytest.mark.parametrize(("rate", "is_tried"), [(490.0, True), (510.0, False), (np.nan, False)])
def test_the_explicit_solver_is_not_compiled_for_a_plant_that_is_plainly_stiff(rate, is_tried):
    plant = jax.tree.map(lambda M: rate * M, jc.LinearSystem([[0, 1e-6], [-1e6, 0]], [0, 1]))
    assert explicit.is_worth_trying(plant, 2.0) == is_tried


def test_an_attempt_that_is_given_up_leaves_no_nan():
    with jax.debug_nans(True):
        trajectory = jc.simulate(jc.LinearSystem([[-900, 900], [0, -1]]), [0, 1], 1)
        assert trajectory.x(1)[1] == pytest.approx(np.exp(-1), rel=1e-13)
