"""Costs, constraints, free times and guesses, as they are read for a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl._systems.specification import read_guess, read_specification
from jaxctrl._systems.states import read_task
from jaxctrl.constraints import inputs, path, states, waypoint

PLANE = jc.SecondOrderSystem(np.zeros((2, 2)), np.eye(2))
STEPS = jc.LinearSystem(np.eye(2), np.eye(2), discrete=True)
COMPLEX = jc.LinearSystem(1j * np.eye(2), np.eye(2))
Z, U = jnp.array([1.0, 2.0, 3.0, 4.0]), jnp.array([5.0, 6.0])


def posed(system=PLANE, x0=(1, 0), x1=(3, 2), T=2, output=None, cost=None, constraints=()):
    system, task = read_task(system, x0, x1, output)
    return read_specification(system, task, T, cost, constraints)[0]


def test_rows_are_bounded_inputs_then_bounded_states_then_paths():
    given = [
        path(lambda t, x, u: [x[0] - t, u - 1]),
        states(high=[None, 7]),
        inputs(-1, [2, 3]),
        inputs([0, -5], 2.5),
    ]
    rows = posed(constraints=given).constraints
    assert_array_equal(rows.values(0.5, Z, U), [5, 6, 2, 0.5, 4, 5])
    assert_array_equal(rows.limits().low, [0, -1, *[-np.inf] * 4])
    assert_array_equal(rows.limits().high, [2, 2.5, 7, 0, 0, 0])
    assert rows.names()[2:4] == ["the bound on x[1]", "g[0] of the path constraint"]


def test_bounds_that_are_all_open_constrain_nothing():
    assert posed(constraints=[inputs(), states(-np.inf, [None, np.inf])]).constraints is None


def test_constraints_pass_into_jit_and_keep_their_open_sides():
    @jax.jit
    def limits(constraints):
        rows = posed(constraints=constraints).constraints
        return rows.limits().high, rows.waypoints[0].reached(Z)

    given = [states(None, [None, 7]), path(lambda t, x, u: u[0]), waypoint(1, 2, lambda x: x @ x)]
    high, reached = limits(given)
    assert (high.tolist(), reached.tolist()) == ([7, 0], [5])


@pytest.mark.parametrize(
    ("arguments", "good", "bad"),
    [
        (lambda v: {"constraints": inputs(v, 1)}, 0, [2, np.nan]),
        (lambda v: {"constraints": [states(0, [v, None]), states(0, 5)]}, 1, [-1, np.nan]),
        (lambda v: {"constraints": waypoint(v, [0, 0])}, 2, [0, 2.1]),
        (lambda v: {"constraints": waypoint(1, [0, v])}, 2, [np.inf, np.nan]),
        (lambda v: {"T": jc.FreeTime(2, v, 3)}, 1, [2.5, -1]),
        (lambda v: {"cost": jc.QuadraticCost(final=v)}, 0, [-1, np.nan]),
    ],
)
def test_what_a_trace_hides_is_not_valid(arguments, good, bad):
    valid = jax.jit(jax.vmap(lambda v: posed(**arguments(v)).valid()))
    assert valid(np.array([good, *bad], float)).tolist() == [True, False, False]


def test_a_quadratic_cost_follows_its_reference_and_weighs_the_end():
    cost = jc.QuadraticCost([1, 2], 3, lambda t: [t, 0], final=np.diag([1, 1, 2, 2]))
    objective = posed(cost=cost).objective
    assert objective.quadratic is None
    assert objective.running(3.0, Z, U) == 4 + 2 * 4 + 3 * 61
    assert objective.final(2.0, Z) == 1 + 4 + 2 * 25


def test_a_named_reference_is_resolved_and_stays_with_the_linear_methods():
    objective = posed(cost=jc.QuadraticCost(1, reference="midpoint")).objective
    assert_array_equal(objective.quadratic.reference, [[2, 1], [0, 0]])
    assert objective.running(0.0, Z, U) == 2 + 61


def test_a_part_of_a_cost_that_is_left_out_is_zero():
    objective = posed(cost=jc.Cost(final=lambda T, x: T * x[1])).objective
    assert (objective.running(1.0, Z, U), objective.final(3.0, Z)) == (0, 6)


def test_further_rows_of_a_function_output_are_its_derivatives_in_time():
    _, task = read_task(PLANE, [0, 0], [[1], [0]], lambda x: x @ x)
    assert_array_equal(task.reached(Z), [5, 22])


def test_a_guess_of_the_position_gives_the_velocity():
    guess = read_guess(PLANE, lambda t: ([t**2, jnp.sin(t)], 0))
    assert_allclose(guess(2.0), [4, np.sin(2), 4, np.cos(2), 0, 0], rtol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"constraints": inputs([0, 0, 0])}, "each of the 2 input"),
        (lambda: {"constraints": states([0] * 4)}, "first_order"),
        (lambda: {"constraints": inputs([0, 0], [1, 1, 1])}, "shapes"),
        (lambda: {"constraints": inputs(1, 0)}, "leave each input"),
        (lambda: {"constraints": [states(1), states(high=0)]}, "leave each state"),
        (lambda: {"constraints": [lambda t, x, u: x]}, r"constraints\.path\(g\)"),
        (lambda: {"constraints": (-1, 1)}, "list of what"),
        (lambda: {"constraints": path(3)}, "must be a function"),
        (lambda: {"constraints": path(lambda x, u: x)}, r"g\(t, x, u\)"),
        (lambda: {"constraints": path(lambda t, x, u: jnp.outer(x, x))}, "number or a vector"),
        (lambda: {"constraints": path(lambda t, x, u: x <= 1)}, "True or False"),
        (lambda: {"constraints": path(lambda t, x, u: x[2])}, "x holds 2"),
        (lambda: {"constraints": path(lambda t, x, u: x @ jnp.ones(3))}, "x holds 2"),
        (lambda: {"constraints": path(lambda t, x, u: None)}, "None"),
        (lambda: {"constraints": path(lambda t, x, u: np.sin(x))}, "jax.numpy"),
        (lambda: {"constraints": waypoint(0, [0, 0])}, "above 0"),
        (lambda: {"constraints": waypoint(2.5, [0, 0])}, "at most T = 2"),
        (lambda: {"constraints": waypoint(1, [0, 0, 0])}, "waypoint's target must have 2"),
        (lambda: {"constraints": waypoint(1, 0, True)}, "no C"),
        (lambda: {"constraints": waypoint(1.5, [0, 0]), "system": STEPS}, "whole steps"),
        (lambda: {"constraints": inputs(0, 1), "system": COMPLEX}, "real and imaginary"),
        (lambda: {"cost": jc.Cost(lambda t, x, u: u**2)}, "one number"),
        (lambda: {"cost": jc.Cost(final=lambda x: x[0])}, r"final\(T, x\)"),
        (lambda: {"cost": jc.Cost(lambda t, x, u: 1j * t)}, "complex"),
        (lambda: {"cost": lambda t, x, u: t}, r"Cost\(running"),
        (lambda: {"cost": jc.QuadraticCost(final=-1)}, "final must be positive semidefinite"),
        (lambda: {"cost": jc.QuadraticCost(final=[1, 1, 1])}, "final weight"),
        (lambda: {"cost": jc.QuadraticCost(1, 1, lambda t: [t] * 3)}, r"reference\(t\) must"),
        (lambda: {"cost": jc.QuadraticCost(1, 1, "target"), "x1": None}, "is free"),
        (lambda: {"cost": jc.QuadraticCost(final=1), "system": COMPLEX}, "real and imaginary"),
        (lambda: {"x1": None, "output": [1, 0]}, "leave output out"),
        (lambda: {"x1": None, "system": COMPLEX}, "real and imaginary"),
        (lambda: {"output": lambda x: jnp.tile(x, 2)}, "x1 must have 4"),
        (lambda: {"output": lambda t, x: x}, r"output\(x\)"),
        (lambda: {"T": jc.FreeTime(3), "system": STEPS}, "discrete"),
        (lambda: {"T": jc.FreeTime(3, high=2)}, "low <= guess <= high"),
        (lambda: {"T": jc.FreeTime(0)}, "above 0"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        posed(**arguments())


@pytest.mark.parametrize(
    ("guess", "message"),
    [
        (np.zeros(3), "must be a plan"),
        (lambda t: jnp.zeros(2), "pair"),
        (lambda t: (jnp.zeros(3), 0), "state of guess"),
        (lambda t: (0, jnp.zeros(3)), "input of guess"),
    ],
)
def test_a_bad_guess_is_refused(guess, message):
    with pytest.raises(ValueError, match=message):
        read_guess(PLANE, guess)


@pytest.mark.parametrize(
    "cost", [jc.QuadraticCost(final=1), jc.QuadraticCost(1, reference=lambda t: t), jc.Cost()]
)
def test_a_table_refuses_a_cost_that_it_cannot_honour(cost):
    with pytest.raises(ValueError, match=r"[Oo]nly steer and refine"):
        jc.networks.transition_energies(STEPS, np.eye(2), 3, cost=cost)


@pytest.mark.parametrize("scale", [None, 2])
@pytest.mark.parametrize(("x1", "output"), [(None, None), (1, lambda x: x @ x)])
def test_minimum_energy_refuses_a_target_that_is_not_linear(x1, output, scale):
    with pytest.raises(ValueError, match="only steer"):
        jc.minimum_energy(PLANE, [1, 0], x1, 1, output=output, scale=scale)


def test_an_output_that_varies_is_taken_at_the_time_of_its_target():
    system = jc.TimeVaryingSystem(np.zeros((2, 2)), np.eye(2), lambda t: jnp.array([[1, t]]))
    assert_array_equal(read_task(system, [0, 0], 1, True, 3)[1].output, [[1, 3]])
    (point,) = posed(system, constraints=waypoint(0.5, 1, True)).constraints.waypoints
    assert_array_equal(point.reached(U), [8])
    with pytest.raises(ValueError, match="fixed T"):
        read_task(system, [0, 0], 1, True, jc.FreeTime(3))
