"""What `jit` and `vmap` do with the linear verbs, read from the programs that JAX builds."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from tests.reference import relative_error


def problem(seed):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=shape) for shape in [(3, 3), (3, 2), 3, 3]]


def everything(A, B, x0, x1, T):
    system = jc.LinearSystem(A, B)
    plan = jc.steer(system, x0, x1, T, throw=False)
    energy = jc.minimum_energy(system, x0, x1, T, throw=False)
    return energy, plan.energy, plan.u(T / 3), plan.x(T / 3), jc.gramian(system, T)


def test_a_second_plain_call_compiles_nothing(caplog):
    everything(*problem(0), 1.0)
    A, B, x0, _ = problem(1)
    with jax.log_compiles():
        everything(1e3 * (A - A.T), B.tolist(), jnp.zeros(3) + x0, [1, 2, 3], 700)
        caplog.clear()
        everything(*problem(2), 0.001)
        everything(A - 9 * np.eye(3), B, x0, x0, np.float32(1e6))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(0)
        assert caplog.records


def test_a_batch_gives_what_its_members_give_alone():
    # Different numbers of doublings, and both sides of the shortcut's bound on conditioning.
    cases = [[*problem(seed), T] for seed, T in enumerate([1e-4, 0.3, 1.0, 4.0])]
    batched = jax.jit(jax.vmap(everything))(*map(np.array, zip(*cases, strict=True)))
    for index, case in enumerate(cases):
        for actual, alone in zip(batched, everything(*case), strict=True):
            assert relative_error(actual[index], alone) < 1e-10


def test_a_batch_of_plans_is_sampled_with_the_batch_axis_first():
    A, B, x0, _ = problem(3)
    each = [jc.steer(jc.LinearSystem(A, B), x0, x1, 1) for x1 in np.eye(3)]
    plans = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    states = plans.x([0, 1])
    np.testing.assert_allclose(states[:, 0], np.tile(x0, (3, 1)), atol=1e-14)
    np.testing.assert_allclose(states[:, 1], np.eye(3), atol=1e-13)
    with pytest.raises(ValueError, match="batch of systems"):
        jc.gramian(plans.system, 1)


@pytest.fixture(scope="module")
def program():
    """Values and gradients for 77 pairs of states and one system, lowered for a GPU."""

    def loss(A, B, x0, x1, T):
        return sum(part.sum() for part in everything(A, B, x0, x1, T))

    def both(*args):
        return loss(*args), jax.grad(loss, (2, 3))(*args)

    A, B, states = np.eye(5), np.ones((5, 2)), np.ones((77, 5))
    traced = jax.jit(jax.vmap(both, (None, None, 0, 0, None))).trace(A, B, states, states, 1.0)
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_batch_of_states_shares_one_factorisation(program):
    calls = [line for line in program.splitlines() if "custom_call" in line]
    assert any("geqrf" in line for line in calls)
    assert not any(re.search(r"[<x]77x", line) for line in calls)
    # Vectors are batched, and no matrix is.
    assert "tensor<77x5xf64>" in program
    assert not re.search(r"77x(\d+x)*(5|10)x(5|10)xf64", program)


def test_on_a_cpu_no_batch_is_handed_to_lapack():
    # Two such calls at once can hang the thread pool.
    def energy(K, M):
        system = jc.SecondOrderSystem(K, np.eye(33), M=M)
        return jc.minimum_energy(system, np.zeros(33), np.ones(33), 1, throw=False)

    matrices = np.ones((77, 33, 33))
    traced = jax.jit(jax.vmap(jax.grad(energy, (0, 1)))).trace(matrices, matrices)
    program = traced.lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in program.splitlines() if "custom_call @lapack" in line]
    assert calls
    assert not any(re.search(r"tensor<(\d+x){3}f64", line) for line in calls)
