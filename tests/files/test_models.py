"""Which system a file's variables stand for."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc

A = np.array([[0.0, 1.0], [-2.0, -3.0]])
B = np.array([[0.0], [1.0]])
C = np.array([[1.0, 0.5]])
MASS = np.array([[2.0, 1.0], [0.0, 4.0]])
DAMPING = np.array([[0.1, 0.0], [0.2, 0.3]])


@pytest.fixture(params=["npz", "mat4", "mat7"])
def save(request, tmp_path):
    def save(**variables):
        path = tmp_path / f"model.{request.param[:3]}"
        if request.param == "npz":
            np.savez(path, **variables)
        else:
            options = {"mat4": {"format": "4"}, "mat7": {"do_compression": True}}
            scipy.io.savemat(path, variables, **options.get(request.param, {}))
        return path

    return save


def test_first_order_matrices_come_back_exactly(save):
    system = jc.load_system(save(A=A / 3, B=B, C=C, note="unrelated", w=np.arange(5.0)))
    assert isinstance(system, jc.LinearSystem)
    assert not system.discrete
    for loaded, saved in ((system.A, A / 3), (system.B, B), (system.C, C)):
        assert_array_equal(loaded, saved, strict=True)


def test_second_order_matrices_keep_their_roles(save):
    system = jc.load_system(save(K=A, M=MASS, D=DAMPING, B=B, C=np.eye(2)))
    assert isinstance(system, jc.SecondOrderSystem)
    for name, saved in {"K": A, "M": MASS, "D": DAMPING, "B": B, "C": np.eye(2)}.items():
        assert_array_equal(getattr(system, name), saved)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_descriptor_with_unsigned_integers_is_solved_for_its_derivative(save, discrete):
    unsigned = np.array([[1, 2], [3, 200]], np.uint8)
    system = jc.load_system(save(A=unsigned, E=MASS, B=B, C=C), discrete=discrete)
    form = system.first_order()
    assert system.discrete == discrete
    assert_allclose(form.A, np.linalg.solve(MASS, unsigned), rtol=1e-15)
    assert_allclose(form.B, np.linalg.solve(MASS, B), rtol=1e-15)
    assert_array_equal(form.C, C)


def test_complex_entries_keep_their_imaginary_parts(save):
    assert_array_equal(jc.load_system(save(A=A + 1j * MASS)).A, A + 1j * MASS)


@pytest.mark.parametrize("version", ["4", "5"])
@pytest.mark.parametrize("matrix", [A, A * 1j, np.zeros((2, 2)), A != 0])
def test_sparse_matrices_load(tmp_path, version, matrix):
    scipy.io.savemat(tmp_path / "m.mat", {"A": scipy.sparse.csc_array(matrix)}, format=version)
    assert_array_equal(jc.load_system(tmp_path / "m.mat").A, matrix)


def test_vectors_and_scalars_are_matrices(save):
    assert_array_equal(jc.load_system(save(A=A, B=[0, 1])).B, B)
    assert_array_equal(jc.load_system(save(A=-2, B=3)).A, [[-2]])


def test_empty_matrices_are_absent(save):
    empty = np.zeros((0, 0))
    system = jc.load_system(save(A=A, B=empty, C=empty, D=empty, E=empty))
    assert isinstance(system, jc.LinearSystem)
    assert system.B.shape == (2, 0)
    assert system.C is None


def test_the_caller_supplies_replaces_renames_or_drops_matrices(save):
    assert_array_equal(jc.load_system(save(A=A), B=[0, 1]).B, B)
    path = save(A=A, B=B, C=C, Ad=MASS)
    system = jc.load_system(path, A="Ad", B=np.eye(2), C=None)
    assert_array_equal(system.A, MASS)
    assert_array_equal(system.B, np.eye(2))
    assert system.C is None
    with pytest.raises(ValueError, match="no variable Bd; it holds A, B, C, Ad"):
        jc.load_system(path, B="Bd")
    with pytest.raises(ValueError, match="M has no place"):
        jc.load_system(path, M=MASS)
    with pytest.raises(TypeError, match="no argument b"):
        jc.load_system(path, b=B)


def test_feedthrough_leaves_no_output_to_aim_at(save):
    assert_array_equal(jc.load_system(save(A=A, B=B, C=C, D=0)).C, C)
    path = save(A=A, B=B, C=C, D=0.5)
    assert jc.load_system(path).C is None
    assert_array_equal(jc.load_system(path, D=None).C, C)
    assert jc.load_system(save(K=A, E=DAMPING, B=B, C=C, D=0.5), D="E").C is None


@pytest.mark.parametrize(("name", "step"), [("Ts", 0.1), ("Ts", -1), ("dt", 1)])
def test_a_sampling_time_needs_the_callers_word(save, name, step):
    path = save(A=A, B=B, **{name: step})
    with pytest.raises(ValueError, match=f"{name} = {step}.*discrete=True"):
        jc.load_system(path)
    assert jc.load_system(path, discrete=True).discrete
    assert not jc.load_system(path, discrete=False).discrete


def test_a_zero_sampling_time_or_a_flag_is_not_ambiguous(save):
    assert not jc.load_system(save(A=A, Ts=0)).discrete
    assert jc.load_system(save(A=A, dt=0.1, discrete=1)).discrete
    assert not jc.load_system(save(A=A, dt=0.1, discrete=0)).discrete


@pytest.mark.parametrize("name", ["C", "E"])
def test_a_square_matrix_beside_k_may_be_the_damping(save, name):
    path = save(K=A, M=MASS, **{name: DAMPING})
    with pytest.raises(ValueError, match=f"square {name} beside K; pass D='{name}'"):
        jc.load_system(path)
    damped, undamped = jc.load_system(path, D=name), jc.load_system(path, D=None)
    assert_array_equal(damped.D, DAMPING)
    assert damped.C is None
    assert undamped.D is None
    assert (undamped.C is not None) == (name == "C")


def test_a_beside_k_is_ambiguous_unless_k_is_a_gain(save):
    assert_array_equal(jc.load_system(save(A=A, B=B, K=C)).A, A)
    path = save(A=A, B=B, K=MASS)
    with pytest.raises(ValueError, match="both A and a square K"):
        jc.load_system(path)
    assert_array_equal(jc.load_system(path, A="A").A, A)
    assert_array_equal(jc.load_system(path, K="K").K, MASS)


def test_a_mass_beside_a_is_not_ignored(save):
    path = save(A=A, B=B, M=MASS)
    with pytest.raises(ValueError, match="M beside A; pass E='M'"):
        jc.load_system(path)
    assert_array_equal(jc.load_system(path, E="M").coefficients[1], MASS)
    assert_array_equal(jc.load_system(path, M=None).A, A)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"SC": A, "labels": "ab"}, "no state matrix A or stiffness K; it holds SC, labels"),
        ({"A": C}, "A must be a square matrix"),
        ({"A": A * np.nan}, "A in .* has nan at index"),
        ({"A": "text"}, "A in .* not a plain array of numbers"),
        ({"A": A, "B": np.ones((3, 1))}, "B must have 2 row"),
        ({"A": A, "E": np.ones((2, 2))}, "matrix E is singular"),
        ({"A": A, "E": np.eye(3)}, r"E must have shape \(2, 2\)"),
        ({"K": A, "M": np.ones((2, 2)), "C": DAMPING}, "mass matrix M is singular"),
        ({"K": A, "discrete": 1}, "cannot be discrete"),
    ],
)
def test_invalid_models_are_refused_with_their_cause(save, variables, cause):
    with pytest.raises(ValueError, match=cause):
        jc.load_system(save(**variables))
