"""The certificate against the paper, closed forms, dense SciPy sums and the iteration itself."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_simpson, simpson
from scipy.linalg import expm

import jaxctrl as jc

K = np.array([[14, -2, 12], [10, 14, 30], [0, -12, 16]])
X0, X1 = [[-1, 1, 0], [1, 1, -1]], [0, -1, 1]


def largest(matrices):
    if matrices.shape[-2:] == (1, 1):
        return abs(matrices[..., 0, 0])
    return np.linalg.svd(matrices, compute_uv=False)[..., 0]


def dense(S, B, T):
    """a, p, sup ∫‖k‖ and W from the definitions, for a table S[i, j] on an even grid."""
    count = len(S)
    h, causal = T / (count - 1), np.tri(count, dtype=bool)[..., None, None]
    YB = S[-1] @ B
    W = simpson(YB @ YB.mT, dx=h, axis=0)
    P = YB.mT @ np.linalg.inv(W)
    R = np.einsum("iijk->ijk", cumulative_simpson(S @ (B @ P), dx=h, axis=1, initial=0))
    rows = [
        np.trapezoid(largest(S[i, : i + 1] - R[i] @ S[-1, : i + 1]), dx=h)
        + np.trapezoid(largest(R[i] @ S[-1, i:]), dx=h)
        for i in range(count)
    ]
    return largest(np.where(causal, S, 0)).max(), largest(P).max(), max(rows), W


def wave_table(K, T, count):
    """S(t - s) of x'' + Kx, continued to s > t."""
    n = len(K)
    A = np.block([[0 * K, np.eye(n)], [-K, 0 * K]])
    S = expm(np.linspace(-T, T, 2 * count - 1)[:, None, None] * A)[:, :n, n:]
    return S[np.subtract.outer(np.arange(count), np.arange(count)) + count - 1]


def forced(K, B, strength):
    """Example 6.2's f times a number. Its formula is the example's, so it compiles nothing."""
    scales = [divisor / strength if strength else np.inf for divisor in (82, 81, 80)]

    def f(t, x):
        return [jnp.sin(x[0]) / scales[0], jnp.cos(x[1]) / scales[1], x[2] / scales[2]]

    return jc.SemilinearSystem(jc.SecondOrderSystem(K, B), f)


def test_example_6_2_has_the_papers_figures():
    system, _, _, T = jc.examples.sharma_george_semilinear()
    found = jc.contraction(system, T, lipschitz=1 / 80)
    stiffness, B = np.asarray(system.linear.K), np.asarray(system.linear.B)
    Q = np.hstack([B, stiffness @ B, stiffness @ stiffness @ B])
    assert Q.tolist() == [[0, 10, 100], [1, 44, 836], [1, 4, -464]]
    _, _, sharp, W = dense(wave_table(stiffness, T, 201), B, T)
    printed = [[0.0682, 0.1128, 0.0241], [0.1128, 0.1998, 0.0525], [0.0241, 0.0525, 0.0994]]
    assert pytest.approx(np.array(printed), abs=1e-4) == W
    # The paper cuts its figures off after four decimals.
    assert [int(1e4 * x) for x in (found.a, found.b, found.p)] == [10316, 14142, 521831]
    assert found.bound == pytest.approx(0.99463, abs=5e-6)
    assert found.sharp_bound == pytest.approx(0.004372, rel=0.01)
    assert 1 <= found.max_lipschitz**-1 / sharp <= 1.002


def test_only_the_sharp_bound_certifies_the_printed_input_matrix():
    found = jc.contraction(jc.SecondOrderSystem(K, [1, 1, 0]), 1, lipschitz=1 / 80)
    assert found.bound == pytest.approx(1.0856, abs=5e-5)
    assert found.certified


def test_the_largest_lipschitz_constant_is_the_threshold():
    system = jc.SecondOrderSystem(K, [0, 1, 1])
    most = float(jc.contraction(system, 1, lipschitz=0).max_lipschitz)
    assert jc.contraction(system, 1, lipschitz=most * (1 - 1e-12)).certified
    assert "not certified" in str(jc.contraction(system, 1, lipschitz=most * (1 + 1e-12)))


@pytest.mark.parametrize(
    "seed", [None, 0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 8))]
)
def test_each_figure_bounds_the_one_before(seed):
    generator = np.random.default_rng(seed or 0)
    random = K + 8 * generator.standard_normal((3, 3)), generator.standard_normal(3)
    system = forced(*((K, [0, 1, 1]) if seed is None else random), 1)
    # Small states keep the random motions slow enough for the example's mesh.
    x0, x1 = (np.array(x) * (1 if seed is None else 0.1) for x in (X0, X1))
    local = jc.contraction_jacobian(jc.steer(system, x0, x1, 1, resolution=8), resolution=8)
    found = jc.contraction(system, 1, lipschitz=1 / 80, resolution=8)
    assert 0 < local.spectral_radius <= local.norm <= found.sharp_bound <= found.bound < np.inf


def test_the_spectral_radius_is_the_rate_of_the_iteration():
    plan = jc.steer(forced(K, [0, 1, 1], 400), X0, X1, 1, resolution=8)
    steps = np.asarray(plan.step_sizes)
    steps = steps[steps > 1e-10]
    radius = jc.contraction_jacobian(plan, resolution=8).spectral_radius
    assert radius == pytest.approx(steps[-1] / steps[-2], rel=1e-3)


def test_a_force_without_slope_has_a_zero_jacobian():
    local = jc.contraction_jacobian(jc.steer(forced(K, [0, 1, 1], 0), X0, X1, 1))
    assert local.norm == local.spectral_radius == 0


@pytest.mark.slow
def test_the_peaks_of_fast_oscillators_are_found():
    # With ω = kπ, W is diagonal, S = sin(ωt)/ω and P = 2ω sin ω(1 - t). Both vanish at t = j/4.
    omega = np.pi * np.array([12, 16, 20])
    system = jc.SecondOrderSystem(np.diag(omega**2), np.ones(3))
    found = jc.contraction(system, 1, lipschitz=1)
    P = 2 * omega * np.sin(np.linspace(0, 0.25, 200_001)[:, None] * omega)
    assert 0 <= found.a * omega[0] - 1 <= 1e-6
    assert 0 <= found.p / np.linalg.norm(P, axis=1).max() - 1 <= 1e-6
    _, _, sharp, _ = dense(wave_table(np.diag(omega**2), 1, 481), np.ones((3, 1)), 1)
    assert 1 <= found.sharp_bound / sharp <= 1.02
    coarse = jc.contraction(system, 1, lipschitz=0, resolution=8)
    assert coarse.status == jc.Status.UNRESOLVED
    assert not coarse.certified


def decaying(decay, start=-1.0):
    return jc.TimeVaryingSystem(
        lambda t: jnp.cos(2 * t) - decay * (t > start), lambda t: 1 + jnp.sin(t)
    )


def dense_decaying(decay, T, count):
    t = np.linspace(0, T, count)
    growth = np.sin(2 * t) / 2 - decay * t
    S = np.exp(np.subtract.outer(growth, growth))[..., None, None]
    return dense(S, 1 + np.sin(t)[:, None, None], T)


@pytest.mark.parametrize("decay", [0.0, 2.0])
def test_a_time_varying_system_matches_its_closed_form(decay):
    found = jc.contraction(decaying(decay), 2, lipschitz=1)
    a, p, sharp, _ = dense_decaying(decay, 2, 801)
    assert found.b == pytest.approx(2, rel=1e-7)
    assert found.p == pytest.approx(p, rel=1e-5)  # the grid's h²/8 times the curvature
    assert 1 <= found.a / a <= 1.002
    assert 1 <= found.sharp_bound / sharp <= 1.002


def test_a_longer_horizon_leaves_a_switch_in_place():
    # The response peaks where the decay starts, whatever the horizon.
    def peak(T):
        return jc.contraction(decaying(2.0, start=0.5), T, lipschitz=1, resolution=8).a

    a, slope = jax.jvp(peak, (2.0,), (1.0,))
    assert 1 <= a / np.exp(np.sin(1) / 2) <= 1.03
    assert abs(slope) < 1e-9
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.jvp(lambda T: jax.jvp(peak, (T,), (1.0,)), (2.0,), (1.0,))


def test_the_sharp_bound_changes_with_the_horizon_as_its_closed_form_does():
    def sharp(T):
        return jc.contraction(decaying(2.0), T, lipschitz=1, resolution=8).sharp_bound

    expected = (dense_decaying(2.0, 2.02, 401)[2] - dense_decaying(2.0, 1.98, 401)[2]) / 0.04
    assert jax.jvp(sharp, (2.0,), (1.0,))[1] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("turn", [0, 0.3])
def test_an_uncontrollable_linear_part_is_never_certified(turn):
    V = expm(turn * (K - K.T) / 10)
    system = jc.SecondOrderSystem(V @ np.diag([1, 2, 3]) @ V.T, V @ [1, 1, 0])
    found = jc.contraction(system, 1, lipschitz=0)
    assert found.status == jc.Status.UNREACHABLE
    assert not found.certified
    assert (found.p, found.bound, found.max_lipschitz) == (np.inf, np.inf, 0)


def test_a_linear_plan_has_a_zero_jacobian_and_a_failed_one_has_none():
    # Taking f out of a plan saves compiling the linear method.
    plan = jc.steer(*jc.examples.sharma_george_semilinear())
    local = jc.contraction_jacobian(eqx.tree_at(lambda p: p._path.system, plan, plan.system.linear))
    assert local.norm == local.spectral_radius == 0
    failed = eqx.tree_at(lambda p: p.status, plan, np.int32(jc.Status.NOT_CONVERGED))
    with pytest.raises(ValueError, match="plan failed"):
        jc.contraction_jacobian(failed)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lipschitz": -1}, "at least 0"),
        ({"lipschitz": [1, 2]}, "one real number"),
        ({"T": 0}, "positive"),
        ({"derivatives": 2}, "from 0 to 1"),
        ({"output": [1, 0]}, "3 column"),
        ({"resolution": 0}, "number of intervals"),
        ({"system": jc.LinearSystem(1, 1, discrete=True)}, "continuous time"),
        ({"system": jc.BilinearSystem(1)}, "bilinear"),
        ({"system": jc.LinearSystem(1j, 1)}, "for a real system"),
        ({"output": [1j, 0, 0]}, "for a real system"),
        ({"output": np.True_}, "has no C"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"system": jc.SecondOrderSystem(K, [0, 1, 1]), "T": 1, "lipschitz": 1}
    with pytest.raises(ValueError, match=message):
        jc.contraction(**arguments | change)


@pytest.mark.parametrize(
    ("box", "T", "expected"),
    [((-1, 2), 3, 12), ((-3, 2), 1, 27 * np.sin(1)), ((0.5, 0.5), 100, 0.75)],
)
def test_the_estimate_climbs_to_the_steepest_point(box, T, expected):
    estimate = jc.estimate_lipschitz(lambda t, x: jnp.sin(t) * x**3, box, T)
    assert estimate == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("box", "message"),
    [(1, "pair"), ((1, 0), "empty"), (([0, 0], [1, 1, 1]), "shapes"), ((0, np.inf), "finite")],
)
def test_a_bad_box_is_refused(box, message):
    with pytest.raises(ValueError, match=message):
        jc.estimate_lipschitz(jnp.multiply, box, 1)


def test_a_box_with_fewer_numbers_than_f_reads_is_refused():
    with pytest.raises(ValueError, match="one for each state"):
        jc.estimate_lipschitz(lambda t, x: x[0] * x[1], (-1, 1), 1)
