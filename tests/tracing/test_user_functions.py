"""Whatever JAX can trace is replayed faithfully, and other numbers in it compile nothing."""

import contextlib
import gc
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxctrl as jc
from jaxctrl._tracing.programs import Program
from tests.support.lowered import batched_lapack

LINEAR = jc.LinearSystem([[0.0, 1], [-1, -0.2]], [0, 1])
POINTS = np.array([[0.3, -0.7], [-0.4, 0.9]])


@jax.custom_vjp
def reversed_sine(x):
    return jnp.sin(x)


# Not the true derivative, so that it shows whether the rule is used.
reversed_sine.defvjp(lambda x: (reversed_sine(x), x), lambda x, g: (3 * g * jnp.cos(x),))


def mass(k, x):
    return k * jnp.eye(2) + jnp.outer(x, x) + jnp.diag(jnp.array([1.0, 2]))


def layers(k):
    """A network as Flax keeps it: a dictionary of arrays, closed over."""
    weights = {"kernel": k * jnp.array([[1.0, -2], [0.5, 3]]), "bias": jnp.full(2, k)}
    return lambda x: jax.nn.gelu(jax.nn.relu(x @ weights["kernel"] + weights["bias"]))


# Functions of x, each made anew from a number.
FORMS = {
    "relu": lambda k: lambda x: k * jax.nn.relu(x),
    "softplus": lambda k: lambda x: jax.nn.softplus(k * x) + jax.nn.leaky_relu(x, k),
    "cond": lambda k: lambda x: lax.cond(x[0] > 0, lambda: k * x**2, lambda: jnp.sin(x / k)),
    "piecewise": lambda k: lambda x: jnp.piecewise(x, [x < 0], [lambda x: k * x**3, k]),
    "jit": lambda k: jax.jit(lambda x: jnp.cos(k * x) * np.array([k, 2])),
    "checkpoint": lambda k: jax.checkpoint(lambda x: jnp.cos(k * x)),
    "scan": lambda k: (
        lambda x: sum(lax.scan(lambda y, r: (jnp.sin(k * y) + r, y[0]), x, x, reverse=True))
    ),
    "while": lambda k: (
        lambda x: lax.while_loop(lambda y: y @ y < 9 * k, lambda y: (1 + k) * y + x**2, x)
    ),
    "custom_vjp": lambda k: lambda x: reversed_sine(k * x),
    "interp": lambda k: lambda x: jnp.interp(x, np.array([-1, 0.0, 1]), np.array([k, 0, k * k])),
    "solve": lambda k: lambda x: jnp.linalg.solve(mass(k, x), x),
    "cholesky": lambda k: (
        lambda x: jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(mass(k, x)), True), x)
    ),
    "pinv": lambda k: lambda x: jnp.linalg.pinv(mass(k, x)) @ x,
    "eigh": lambda k: lambda x: jnp.linalg.eigvalsh(mass(k, x)),
    "qr": lambda k: lambda x: jnp.linalg.qr(jnp.stack([mass(k, x), mass(2 * k, x)]))[1][:, 0, 1],
    "noise": lambda k: (
        lambda x: x * jax.random.normal(jax.random.fold_in(jax.random.key(0), 1)) * k
    ),
    "expm": lambda k: lambda x: jc.expm(k * jnp.outer(x, x)) @ x,
    "layers": layers,
}
FACTORED = ["solve", "cholesky", "pinv", "eigh", "qr"]


def formula(function):
    return jc.SemilinearSystem(LINEAR, lambda t, x: function(x)).f


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("name", FORMS)
def test_other_numbers_give_their_own_values_and_derivatives_without_compiling(name):
    # JAX has no reverse mode for a `while`, and no forward mode for a reverse rule.
    jacobian = jax.jacfwd if name == "while" else jax.jacrev

    @jax.jit
    def replayed(f):
        g = jax.tree_util.Partial(f, 0.0)
        return jax.vmap(lambda x: (g(x), jax.jacfwd(g)(x), jacobian(g)(x)))(POINTS)

    replayed(formula(FORMS[name](0.5)))
    function = FORMS[name](1.25)
    second = formula(function)
    with compilations() as seen:
        found = replayed(second)
    assert not seen
    values, slopes = jax.jit(jax.vmap(lambda x: (function(x), jacobian(function)(x))))(POINTS)
    for part, expected in zip(found, [values, slopes, slopes], strict=True):
        np.testing.assert_allclose(part, expected, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("name", ["softplus", "solve", "cholesky", "eigh"])
def test_second_derivatives_are_kept(name):
    function = FORMS[name](1.25)
    f = formula(function)
    found, expected = (jax.jit(jax.hessian(g))(POINTS[0]) for g in (lambda x: f(0.0, x), function))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", FACTORED)
def test_factorisations_in_f_are_taken_one_at_a_time(name):
    function = FORMS[name](1.25)
    f = formula(function)
    assert batched_lapack(jax.vmap(jax.jacrev(function)), POINTS)
    assert not batched_lapack(jax.vmap(jax.jacrev(lambda x: f(0.0, x))), POINTS)


def test_functions_that_differ_only_in_a_rule_a_branch_or_an_index_are_told_apart():
    def with_slope(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (same(*x), slope * dx[0]))
        return same

    def branching(inner):
        return lambda x: lax.cond(x[0] > 0, inner, jnp.zeros_like, x)

    slope = jax.jit(lambda f: jax.jacfwd(f, 1)(0.0, np.array([1.0, 2]))[0, 0])
    assert [slope(formula(with_slope(k))) for k in (2.0, 3.0)] == [2, 3]
    assert [slope(formula(branching(g))) for g in (jnp.negative, jnp.square)] == [-1, 2]
    assert [slope(formula(lambda x, i=i: jnp.full(2, x[i]))) for i in (0, 1)] == [1, 0]


def design_loop(passes):
    """The loss and the number of compilations at each pass."""
    network = eqx.nn.MLP(2, 2, 8, 2, key=jax.random.key(0))
    optimizer = optax.sgd(1e-3)
    state = optimizer.init(eqx.filter(network, eqx.is_array))

    def energy(network):
        system = jc.SemilinearSystem(LINEAR, lambda t, x: network(x) / 10)
        return jc.steer(system, [0, 0], [1, 0], 2, resolution=8, tol=1e-3).energy

    for _ in range(passes):
        with compilations() as seen:
            loss, gradient = eqx.filter_value_and_grad(energy)(network)
            change, state = optimizer.update(gradient, state)
            network = eqx.apply_updates(network, change)
        yield float(loss), len(seen)


@pytest.mark.slow
def test_a_design_loop_with_a_neural_force_compiles_only_in_its_first_pass():
    def programs_held():
        gc.collect()
        return sum(type(each) is Program for each in gc.get_objects())

    passes = [(*result, programs_held()) for result in design_loop(5)]
    losses, counts, held = zip(*passes, strict=True)
    assert held[-1] == held[1]
    assert (np.diff(losses) < 0).all()
    assert counts[0] > 0
    assert not any(counts[1:])


def test_indices_are_checked_in_f_and_not_in_other_threads():
    found = []

    def elsewhere():
        found.append(float(jnp.arange(3.0)[7]))

    def f(t, x):
        thread = threading.Thread(target=elsewhere)
        thread.start()
        thread.join()
        return x[2] * x

    with pytest.raises(ValueError, match="bad index"):
        jc.SemilinearSystem(LINEAR, f)
    assert found == [2]
