"""Derivatives that a method would get wrong are refused, and those below them are right."""

import jax
import jax.numpy as jnp
import mpmath
import pytest

import jaxctrl as jc
from jaxctrl._tracing.orders import differentiable_up_to


def forwards(function):
    return lambda x: jax.jvp(function, (x,), (1.0,))[1]


def nested(derivative, function, order):
    return function if order == 0 else derivative(nested(derivative, function, order - 1))


@pytest.mark.parametrize("derivative", [forwards, jax.grad])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_the_limit_counts_only_derivatives_in_what_it_wraps(derivative, wrap):
    @wrap
    def function(x, y):
        return differentiable_up_to(2, x, "Twice.") ** 3 * y**3

    assert nested(derivative, lambda x: function(x, 1.0), 2)(2.0) == 12
    assert nested(derivative, lambda y: function(1.0, y), 3)(2.0) == 6
    with pytest.raises(NotImplementedError, match="Twice"):
        nested(derivative, lambda x: function(x, 1.0), 3)(2.0)


def least_cost(p):
    """Three steps of x⁺ = px + u from 1 to 0, with S = 1 and R = p."""
    cost = jc.QuadraticCost(1, p)
    return jc.steer(jc.LinearSystem(p, 1, discrete=True), 1, 0, 3, cost=cost, throw=False).cost


@pytest.mark.slow
def test_a_cost_has_three_derivatives_and_refuses_the_fourth():
    def riccati(p):
        P = 1 + p**3
        for _ in range(2):
            P = 1 + p**3 * P / (p + P)
        return P

    expected = float(mpmath.diff(riccati, 0.75, 3))
    assert nested(forwards, least_cost, 3)(0.75) == pytest.approx(expected, rel=1e-11)
    with pytest.raises(NotImplementedError, match="three times"):
        jax.eval_shape(nested(forwards, least_cost, 4), 0.75)


def test_a_supremum_has_one_derivative():
    def steepest(high):
        return jc.estimate_lipschitz(lambda t, x: jnp.array([x[0] ** 3, x[0]]), ([0, 0], high), 1)

    # The Jacobian's one column is (3x², 1).
    assert jax.grad(steepest)(1.0) == pytest.approx(18 / 10**0.5, rel=1e-12)
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.eval_shape(nested(forwards, steepest, 2), 1.0)
