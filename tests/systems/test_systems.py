import subprocess
import sys
import time
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import jaxctrl as jc
from jaxctrl._systems.states import read_task

I2 = np.eye(2)


@pytest.mark.parametrize(
    "form", [list, np.array, jnp.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix]
)
@pytest.mark.parametrize("entry", [1, True, 1.0, np.uint8(1)])
def test_any_array_becomes_floating_point(form, entry):
    zero = type(entry)(0)
    system = jc.LinearSystem(form([[zero, entry], [zero, zero]]), [0, 1], [1, 0])
    assert system.A.dtype == system.B.dtype == np.float64
    np.testing.assert_array_equal(system.A, [[0, 1], [0, 0]])
    assert (system.B.shape, system.C.shape) == ((2, 1), (1, 2))


@pytest.mark.parametrize(
    ("A", "B", "dtype"),
    [
        (I2.astype(np.float32), [1, 0.5], np.float32),
        (I2.astype(np.float32), [1j, 0], np.complex64),
        (I2.astype(np.float32), I2, np.float64),
        (I2.astype(np.float16), I2.astype(int), np.float32),
        (I2, I2.astype(np.complex64), np.complex128),
    ],
)
def test_the_widest_precision_given_wins(A, B, dtype):
    system = jc.LinearSystem(A, B)
    assert system.A.dtype == system.B.dtype == dtype


def test_unsigned_integers_are_promoted_before_they_are_negated():
    system = jc.SecondOrderSystem(np.array([[3]], np.uint8), 1)
    np.testing.assert_array_equal(system.first_order().A, [[0, 1], [-3, 0]])


def test_the_companion_form():
    form = jc.HigherOrderSystem([2, 4, 6, 2], 8, C=3).first_order()
    np.testing.assert_array_equal(form.A, [[0, 1, 0], [0, 0, 1], [-1, -2, -3]])
    np.testing.assert_array_equal(form.B, [[0], [0], [4]])
    np.testing.assert_array_equal(form.C, [[3, 0, 0]])


def test_order_one_is_a_descriptor_system():
    A, E = np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([[1e-20, 1e-20], [0.0, 5.0]])
    form = jc.HigherOrderSystem([-A, E], [1, 1]).first_order()
    np.testing.assert_allclose(form.A, np.linalg.solve(E, A), rtol=1e-15)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jc.LinearSystem(np.ones((2, 3))), r"A must be a square matrix.*\(2, 3\)"),
        (lambda: jc.LinearSystem(np.ones((5, 2, 2))), "inside jax.vmap"),
        (lambda: jc.LinearSystem(np.ones((0, 0))), "square matrix"),
        (lambda: jc.LinearSystem(I2, [1, 2, 3]), "B must have 2 row"),
        (lambda: jc.LinearSystem(I2, I2, np.ones((2, 3))), "C must have 2 column"),
        (lambda: jc.LinearSystem([[1, np.inf], [0, 1]]), r"A has inf at index \[0, 1\]"),
        (lambda: jc.LinearSystem(None), "A must hold numbers"),
        (lambda: jc.LinearSystem(np.ma.masked_equal(I2, 0)), "masked"),
        (lambda: jc.LinearSystem(I2, discrete=0.1), "True or False"),
        (lambda: jc.LinearSystem(np.float32(1), 1e300), "too large for float32"),
        (lambda: jc.SecondOrderSystem(I2, I2, D=np.eye(3)), "D must have shape"),
        (lambda: jc.SecondOrderSystem(I2, I2, M=np.diag([1, 0])), "mass matrix M is singular"),
        (lambda: jc.SecondOrderSystem(I2, I2, M=[[0.1, 0.3], [0.3, 0.9]]), "M is singular"),
        (lambda: jc.HigherOrderSystem([I2, I2, 0 * I2], I2), "coefficient A2 is singular"),
        (lambda: jc.HigherOrderSystem([I2], I2), "two or more"),
        (lambda: jc.as_system(scipy.signal.TransferFunction(1, [1, 1])), "to state space"),
    ],
)
def test_bad_systems_are_refused_with_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_systems_are_immutable_pytrees():
    system = jc.SecondOrderSystem(I2, [1, 0], M=2 * I2)
    gradient = jax.grad(lambda system: system.first_order().A.sum())(system)
    np.testing.assert_allclose(gradient.K, -0.5)
    with pytest.raises(AttributeError):
        system.K = I2


@pytest.mark.parametrize(("dt", "discrete"), [(0, False), (None, False), (True, True), (0.1, True)])
def test_sampling_times_as_python_control_stores_them(dt, discrete):
    model = types.SimpleNamespace(A=I2, B=I2, C=I2, D=0 * I2, dt=dt)
    assert jc.as_system(model).discrete == discrete


def test_an_output_with_feedthrough_is_not_passed_off_as_cx():
    assert jc.as_system(scipy.signal.StateSpace(-1, 1, 2, 0)).C[0, 0] == 2
    with pytest.raises(ValueError, match="feedthrough"):
        jc.steer(scipy.signal.StateSpace(-1, 1, 2, 1), 0, 1, 1, output=True)


@pytest.mark.parametrize(
    ("state", "rows"),
    [
        ([1, 2], [[1, 2]]),
        ([[1], [2]], [[1, 2]]),
        ([[1, 2]], [[1, 2]]),
        ([np.array([1, 2]), jnp.array([3, 4])], [[1, 2], [3, 4]]),
        ([np.array([[1], [2]]), np.array([[3], [4]])], [[1, 2], [3, 4]]),
        ([1, 2, 3, 4], [[1, 2], [3, 4]]),
    ],
)
def test_rows_left_out_are_zero_at_the_start_and_free_at_the_end(state, rows):
    _, task = read_task(jc.SecondOrderSystem(I2, I2), state, state, None)
    np.testing.assert_array_equal(task.start, (rows + [[0, 0]])[:2])
    np.testing.assert_array_equal(task.target, rows)


def test_building_systems_in_threads_leaves_the_settings_of_jax_alone():
    def force(t, x):
        time.sleep(0.001)  # so that the threads overlap
        return x

    before, linear = dict(jax.config.values), jc.LinearSystem(1, 1)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(8):
            list(pool.map(jc.SemilinearSystem, [linear] * 4, [force] * 4))
            assert jax.config.values == before


def test_importing_is_light_and_single_precision_warns_once():
    script = """
import sys, warnings, jax, numpy as np
before = dict(jax.config.values)
import jaxctrl as jc
assert before.items() <= jax.config.values.items()
assert not {"diffrax", "matplotlib", "scipy.io"} & set(sys.modules)
warnings.simplefilter("always")
jc.LinearSystem(np.float32(1), [1.0])
print("quiet", file=sys.stderr)
jc.LinearSystem(np.eye(2))
plan = jc.steer(jc.LinearSystem(np.eye(2, k=1), [0, 1]), np.zeros(2), [1, 0], 1)
assert plan.energy.dtype == np.float32 and abs(plan.energy - 12) < 1e-5
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    before, after = result.stderr.split("quiet")
    assert "Warning" not in before
    assert after.count("Warning") == 1
    assert "<string>:10: UserWarning" in after
    assert 'jax.config.update("jax_enable_x64", True)' in after
