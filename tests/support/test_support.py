"""Every cell of docs/support.md, and that whatever can be traced lowers for CUDA.

Values are tested elsewhere, so nothing that can be traced is compiled here.
"""

import inspect
import traceback

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxctrl as jc
from tests.support import table
from tests.support.calls import KINDS, OF_SYSTEMS, OTHERS, call

ROWS = list(table.rows())
# The kinds on which the transformations are tried in a quick run, if not the first order.
QUICK = {
    "steer": ["First order", "Semilinear"],
    "steer(cost=)": ["Discrete"],
    "steer(constraints=)": ["Nonlinear"],
    "steer(x1=None)": ["Discrete nonlinear"],
    "steer(T=FreeTime)": ["Second order"],
    "refine": ["Time-varying"],
    "simulate": ["Nonlinear"],
    "verify": ["Bilinear"],
    "linearize": ["Nonlinear"],
    "gramian": ["First order", "Time-varying"],
    "transition_matrix": ["Discrete", "Second order", "Time-varying"],
    "contraction_jacobian": ["Semilinear"],
}


def quick_kinds(row):
    return QUICK.get(row.name, list(row.kinds)[:1])


def is_optimised(row, kind):
    """Whether the call is one of the optimiser's, which take seconds even to trace."""
    if row.name in ("refine", "steer(constraints=)", "steer(x1=None)", "steer(T=FreeTime)"):
        return True
    if row.name == "steer(cost=)":
        return kind not in ("First order", "Discrete", "Second order", "Higher order")
    steers = row.name.startswith(("steer", "minimum_energy", "verify", "contraction_jacobian"))
    return steers and kind in ("Discrete varying", "Semilinear", "Nonlinear", "Discrete nonlinear")


def is_quick_to_lower(row, kind):
    return row.name == "steer(T=FreeTime)" or not (is_optimised(row, kind) or "cost=" in row.name)


def is_traceable(row, cell):
    return cell in ("yes", "linear part") and row.jit_and_vmap == "yes"


def cells(wanted, is_quick=lambda row, kind: True):
    return [
        pytest.param(
            row,
            kind,
            id=f"{row.name}-{kind}",
            marks=() if is_quick(row, kind) else pytest.mark.slow,
        )
        for row in ROWS
        for kind, cell in row.kinds.items()
        if wanted(row, cell)
    ]


def gradient(function):
    def total(p):
        return sum(x.real.sum() for x in jax.tree.leaves(function(p)) if eqx.is_inexact_array(x))

    return jax.grad(total)


def batch_and_gradient(row, kind):
    function = call(row.name, kind)
    return lambda p: (jax.vmap(function)(p), row.grad == "yes" and gradient(function)(p[0]))


def faults(function, platform):
    """What the program of a function of three numbers should not hold."""
    traced = jax.jit(function).trace(np.ones(3))
    try:
        lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    except ValueError as error:
        # A callback is lowered by the platform's own backend, which is missing without a GPU.
        if any("callback" in frame.name for frame in traceback.extract_tb(error.__traceback__)):
            return {"host callback"}
        raise
    found = {
        "host callback": any("custom_call" in line and "callback" in line for line in lines),
        "rounded product": any("dot_general" in line and "HIGHEST" not in line for line in lines),
    }
    return {fault for fault in found if found[fault]}


def test_the_page_places_every_public_function():
    public = {
        prefix + name
        for prefix, module in [("", jc), ("networks.", jc.networks), ("classical.", jc.classical)]
        for name in module.__all__
        if callable(member := getattr(module, name)) and not inspect.isclass(member)
        if not prefix or member is not getattr(jc, name, None)
    }
    names = [row.name for row in ROWS]
    assert sorted(names) == sorted(OF_SYSTEMS | OTHERS)
    assert sorted(public) == sorted([name for name in names if "=" not in name] + table.host_only())


def test_the_page_has_every_kind_of_system_and_only_known_words():
    classes = {getattr(jc, name) for name in jc.__all__ if name.endswith("System")}
    assert {type(build(1.0)) for build in KINDS.values()} == classes
    for row in ROWS:
        assert list(row.kinds) == (list(KINDS) if row.name in OF_SYSTEMS else [None])
        assert set(row.kinds.values()) <= {"yes", "no", "linear part", "host"}
        assert {row.jit_and_vmap, row.grad} <= {"yes", "no"}


@pytest.mark.parametrize(("row", "kind"), cells(lambda row, cell: cell == "no"))
def test_a_kind_that_is_refused_is_told_why(row, kind):
    with pytest.raises(
        ValueError, match=r"(?i)linear|discrete|continuous time|varying|first_order"
    ):
        call(row.name, kind)(1.0)


@pytest.mark.parametrize(
    ("row", "kind"),
    cells(is_traceable, lambda row, kind: not is_optimised(row, kind)),
)
def test_a_kind_that_is_taken_can_be_traced(row, kind):
    assert jax.tree.leaves(jax.eval_shape(call(row.name, kind), 1.0))


@pytest.mark.parametrize(
    ("row", "kind"),
    cells(
        lambda row, cell: cell == "host" or (cell != "no" and row.jit_and_vmap == "no"),
        # These compile for long, and tests/networks runs them.
        lambda row, kind: "drivers" not in row.name,
    ),
)
def test_what_runs_on_the_host_gives_numbers(row, kind):
    leaves = jax.tree.leaves(call(row.name, kind)(1.0))
    assert leaves
    assert all(np.isfinite(leaf).all() for leaf in leaves if not isinstance(leaf, bool))


@pytest.mark.parametrize(
    ("row", "kind"),
    cells(lambda row, cell: cell == "host" or (cell != "no" and row.jit_and_vmap == "no")),
)
def test_what_runs_on_the_host_refuses_a_trace_in_words(row, kind):
    function = call(row.name, kind)
    with pytest.raises(ValueError, match="jit"):
        jax.jit(function).trace(1.0)
    with pytest.raises(ValueError, match="vmap"):
        jax.vmap(function)(np.ones(2))


@pytest.mark.parametrize("row", [row for row in ROWS if row.grad == "no"], ids=lambda row: row.name)
def test_a_missing_derivative_is_refused_in_words(row):
    derivative = gradient(call(row.name, quick_kinds(row)[0]))
    run = jax.jit(derivative).trace if row.jit_and_vmap == "yes" else derivative
    with pytest.raises((ValueError, NotImplementedError), match="grad|no derivatives"):
        run(1.0)


@pytest.mark.parametrize(
    ("row", "kind"),
    [
        cell
        for cell in cells(
            is_traceable,
            lambda row, kind: kind in quick_kinds(row) and is_quick_to_lower(row, kind),
        )
        # The optimiser sees only a rate, so one kind for each of its options will do.
        if not is_optimised(*cell.values) or cell.values[1] in quick_kinds(cell.values[0])
    ],
)
def test_a_batch_and_a_gradient_lower_for_cuda_with_no_callback(row, kind):
    assert not faults(batch_and_gradient(row, kind), "cuda")


@pytest.mark.parametrize(
    ("row", "kind"), cells(lambda row, cell: cell == "linear part" and row.name != "contraction")
)
def test_the_answer_is_that_of_the_linear_part(row, kind):
    system, function = KINDS[kind](1.0), OF_SYSTEMS[row.name]
    assert function(system) == function(system.linear)


@pytest.mark.parametrize("platform", ["cuda", "cpu"])
def test_each_fault_would_be_noticed(platform):
    def raising(p):
        return jc.simulate(KINDS["Discrete"](p[0]), [1, 2], 3, throw=True).x(1)

    assert faults(raising, platform) == {"host callback"}
    assert faults(lambda p: jax.debug.print("{}", p), platform) == {"host callback"}
    assert faults(lambda p: p @ p, platform) == {"rounded product"}
