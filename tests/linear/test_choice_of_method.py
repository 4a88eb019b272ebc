"""The direct method comes first, and the square-root method is compiled only when it is needed."""

from unittest.mock import Mock

import jax
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._systems import second_order
from tests.reference import rod, true_miss


def test_the_papers_example_and_the_chain_take_their_step_from_the_wave_kernels(monkeypatch):
    monkeypatch.setattr(second_order, "wave_kernels", kernels := Mock(wraps=jc.wave_kernels))
    jax.clear_caches()
    example = jc.examples.sharma_george_linear()
    chain = jc.SecondOrderSystem([[2, -1], [-1, 1]], [1, 0]), [0, 0], [[1, 1], [0, 0]], 5
    for problem, energy in [(example, 1673.5110958), (chain, 1.2837)]:
        kernels.reset_mock()
        plan = jc.steer(*problem)
        assert kernels.called
        assert plan._path.is_direct
        assert plan.energy == pytest.approx(energy, rel=5e-5)
        assert true_miss(plan) <= plan.miss


def test_plain_calls_and_gradients_leave_the_square_root_method_alone_until_they_need_it(caplog):
    def use(A, B):
        ends, times = (np.zeros(len(A)), np.ones(len(A))), np.linspace(0, 2, 5)
        jax.grad(lambda A: jc.minimum_energy(jc.LinearSystem(A, B), *ends, 2))(A)
        jax.grad(lambda A: jc.steer(jc.LinearSystem(A, B), *ends, 2).energy)(A)
        plan = jc.steer(jc.LinearSystem(A, B), *ends, 2)
        return plan.u(times), plan.x(times), plan.input_energy, str(plan)

    def compiled_by(*problem):
        caplog.clear()
        with jax.log_compiles():
            use(*problem)
        return [line for line in caplog.messages if line.startswith("Compiling jit(_square_root")]

    jax.clear_caches()
    assert not compiled_by(rod(11)[0], np.eye(11))
    assert compiled_by(rod(11)[0], np.diag(np.eye(11)[0]))
