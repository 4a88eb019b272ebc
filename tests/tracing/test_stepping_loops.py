"""The loops behind simulation, and what one of them takes for granted in Diffrax."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctrl._tracing.adaptive_loop import Method, Verdict, adaptive_loop
from jaxctrl._tracing.bounded_loop import bounded_while


class Report(NamedTuple):
    """Nothing like the state, in shape or in type."""

    lengths: jax.Array
    is_short: jax.Array
    unknown: jax.Array


class Euler(Method):
    """Steps of y' = ay, halved until they are a quarter long. The cache counts those kept."""

    a: jax.Array

    def step(self, span, state, cache):
        h = span[1] - span[0]
        report = Report(jnp.full(3, h), h <= 0.25, jnp.nan * h)
        return (state[0] * (1 + self.a * h), cache + 1), report, cache + 1

    def judge(self, span, report, memory):
        keep, h = report.is_short > 0, report.lengths[0]
        start = jnp.where(keep, span[1], span[0])
        verdict = Verdict(keep, start, start + jnp.where(keep, h, h / 2), jnp.array(True))
        return verdict, (memory[0] + 1, report.unknown)


def solve(a, most_steps=16, differentiable=False):
    zero = jnp.zeros(())
    first = (jnp.ones_like(a), zero), zero, (zero, zero)
    times = zero, zero + 1, zero + 1
    return adaptive_loop(Euler(a), times, first, most_steps, differentiable=differentiable)


@pytest.mark.parametrize("a", [2.0, 2j])
def test_diffrax_hands_a_record_to_the_controller_and_leaves_the_term_alone(a):
    with warnings.catch_warnings(action="error"):
        (y, kept), (attempts, unknown), arrived = solve(jnp.asarray(a))
    assert (y, kept, attempts, arrived) == ((1 + a / 4) ** 4, 4, 6, True)
    assert unknown == np.inf


def test_a_loop_that_runs_out_of_steps_says_so():
    assert not solve(jnp.asarray(2.0), most_steps=5)[2]


def test_diffrax_passes_forward_over_reverse_derivatives():
    curvature = jax.jit(jax.hessian(lambda a: solve(a, differentiable=True)[0][0]))
    assert curvature(2.0) == 0.75 * 1.5**2


def test_a_bounded_loop_stops_for_each_member_and_at_its_bound():
    def power(x, count):
        def advance(state):
            return state[0] + 1, x * state[1]

        first = 0 * count, jnp.ones_like(x)
        return bounded_while(lambda state: state[0] < count, advance, first, length=3, depth=2)[1]

    counts = np.array([0, 1, 3, 4, 9, 10])
    turns = np.minimum(counts, 9)
    both = jax.jit(jax.vmap(lambda k: (power(2.0, k), jax.hessian(power)(2.0, k))))(counts)
    np.testing.assert_array_equal(both, [2.0**turns, turns * (turns - 1) * 2.0 ** (turns - 2)])
