"""A traced function, parted into its operations and its numbers.

Two traces of the same code are then equal, whatever their numbers, and share what was compiled.
`jax.closure_convert` cannot do this: it leaves Python floats and known arrays in the trace, and
returns a new function each time. A program only reads JAX's trace, and replays it through `lax`.
"""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from jaxctrl._tracing import lapack, rules
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.sharding import CASTS, is_plain

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# A derivative rule usually calls its own function, so rules never end. They are compared to the
# first of these orders, and those that have to be replayed are replayed to the second.
_COMPARED, _REPLAYED = 2, 4
_SUMS = {"add", "sub", "reduce_sum", "dot_general"}

_Run = Callable[..., Sequence[Any]]


@dataclasses.dataclass(frozen=True)
class _Step:
    # Steps with equal keys have functions that do the same.
    key: Hashable
    run: _Run = dataclasses.field(compare=False)
    uses_lapack: bool = False


class _Number(NamedTuple):
    place: int


@dataclasses.dataclass(frozen=True)
class Program:
    """Operations, to be called with a list of numbers and then the arguments."""

    count: int
    # An operand is a number, a step that gives a constant, or the place of an earlier value.
    steps: tuple[tuple[_Step, tuple[Any, ...]], ...] = dataclasses.field(hash=False, repr=False)
    outputs: tuple[Any, ...]

    @property
    def uses_lapack(self) -> bool:
        return any(step.uses_lapack for step, _ in self.steps)

    def __call__(
        self, numbers: Sequence[Any], *arguments: Any, on_terms: Callable[[Any], Any] | None = None
    ) -> list[Any]:
        """The results. `on_terms` first changes each term of a sum, outside loops and branches."""
        values = list(arguments)

        def value(operand: Any) -> Any:
            if isinstance(operand, _Step):
                return operand.run()[0]
            return numbers[operand.place] if isinstance(operand, _Number) else values[operand]

        for step, operands in self.steps:
            run = step.run if on_terms is None else _with_terms(step, on_terms)
            values.extend(run(*map(value, operands)))
        return list(map(value, self.outputs))


def _with_terms(step: _Step, on_terms: Callable[[Any], Any]) -> _Run:
    key: Any = step.key if isinstance(step.key, tuple) else (None,)
    if key[0] is _call:
        (inner,) = key[1]
        return lambda *a: inner(a[: inner.count], *a[inner.count :], on_terms=on_terms)
    if getattr(key[0], "name", None) in _SUMS:
        return lambda *terms: step.run(*map(on_terms, terms))
    return step.run


def split(traced: Any, orders: int | None = _REPLAYED) -> tuple[Program, list[Any]]:
    """The program and the numbers of a jaxpr, which may be closed.

    `orders` is how many derivatives matter. None is for the package's own code, which JAX traces
    only once, so that its inner functions are known by their identity.
    """
    jaxpr, numbers = getattr(traced, "jaxpr", traced), []

    def number(value: Any) -> _Number:
        numbers.append(value)
        return _Number(len(numbers) - 1)

    count = itertools.count()
    places: dict[Any, Any] = dict(zip(jaxpr.invars, count, strict=False))
    places.update(zip(jaxpr.constvars, map(number, getattr(traced, "consts", ())), strict=True))

    def operand(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return places[atom]
        kind: Any = atom.aval
        # A lone integer is an index or a count, which the compiler should know.
        if kind.shape or (orders is not None and jnp.issubdtype(kind.dtype, np.inexact)):
            is_array = isinstance(atom.val, jax.Array)
            return number(atom.val if is_array else np.asarray(atom.val, kind.dtype))
        return _Step((kind.dtype, _key(np.asarray(atom.val))), lambda: [atom.val])

    steps = []
    for equation in jaxpr.eqns:
        step, inner = _step(equation, orders)
        steps.append((step, (*map(number, inner), *map(operand, equation.invars))))
        places.update(zip(equation.outvars, count, strict=False))
    outputs = tuple(map(operand, jaxpr.outvars))
    return Program(len(numbers), tuple(steps), outputs), numbers


def with_guarded_lapack(function: Callable[[Any], Any], array: Any) -> Any:
    """`function(array)`, an array from other people's code, with its factorisations guarded."""
    program, numbers = split(jax.make_jaxpr(function)(array), orders=0)
    return program(numbers, array)[0]


def _step(equation: JaxprEqn, orders: int | None) -> tuple[_Step, list[Any]]:
    """A step, and the numbers inside it, which it takes before its own operands."""
    name, settings = equation.primitive.name, equation.params
    plain = all(is_plain(atom.aval) for atom in [*equation.invars, *equation.outvars])
    if name in CASTS:
        return _Step("cast", lambda *operands: operands), []
    if name == "jit" and (orders is None or _is_ours(settings["jaxpr"])):
        return (_bound(equation, None), []) if plain else _opened(_call, [settings["jaxpr"]], None)
    if orders is None:
        return _bound(equation, None), []
    if name in ("jit", "remat2"):
        return _opened(_call, [settings["jaxpr"]], orders)
    if name == "cond" and not settings.get("branches_platforms"):
        return _opened(_switch, settings["branches"], orders)
    if name == "while":
        parts = [settings["cond_jaxpr"], settings["body_jaxpr"]]
        return _opened(_while, parts, orders, settings["cond_nconsts"], settings["body_nconsts"])
    if name == "scan":
        if "ft_in" in settings:
            shared, carried, _ = map(len, settings["ft_in"].unpack())
        else:
            shared, carried = settings["num_consts"], settings["num_carry"]
        form = shared, carried, settings["length"], settings["reverse"], settings["unroll"]
        return _opened(_scan, [settings["jaxpr"]], orders, *form)
    if name == "custom_linear_solve" and all(part is not None for part in settings["jaxprs"]):
        return _opened(_solve, settings["jaxprs"], orders, *settings["const_lengths"])
    if name in ("custom_jvp_call", "custom_vjp_call"):
        if not (plain or orders):
            return _opened(_call, [settings["call_jaxpr"]], 0)
        return _with_rule(equation, orders, replay=not plain or name == "custom_vjp_call"), []
    step = _bound(equation, orders)
    if name == "triangular_solve":
        step = _Step(
            step.key, _on_stacks(lambda *a: [lapack.triangular_solve(*a, **settings)]), True
        )
    elif name in lapack.FACTORISATIONS:
        step = _Step(step.key, _on_stacks(_factorisation(step.run)), True)
    return step, []


def _bound(equation: JaxprEqn, orders: int | None) -> _Step:
    settings = {
        name: None if name in ("sharding", "out_sharding") else value
        for name, value in equation.params.items()
    }
    key = equation.primitive, tuple((k, _key(value, orders)) for k, value in settings.items())

    def run(*operands: Any) -> Sequence[Any]:
        current = {k: _retraced(v) for k, v in settings.items()} if _has_mesh() else settings
        return rules.bound(equation.primitive, current)(*operands)

    return _Step(key, run)


def _has_mesh() -> bool:
    """An inner trace remembers that it had none, and `vmap` could not split its batch."""
    return bool(jax.sharding.get_abstract_mesh().auto_axes)


def _retraced(value: Any) -> Any:
    if isinstance(value, tuple) and any(hasattr(part, "eqns") for part in value):
        return getattr(value, "_make", tuple)(map(_retraced, value))
    if not hasattr(value, "eqns"):
        return value
    jaxpr: Any = getattr(value, "jaxpr", value)
    kinds = (variable.aval for variable in jaxpr.invars)
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in kinds)
    closed = jax.make_jaxpr(functools.partial(*split(value, None)))(*shapes)
    return closed if hasattr(value, "consts") else closed.jaxpr


def _opened(
    control: Callable[..., Any], parts: Sequence[Any], orders: int | None, *form: Any
) -> tuple[_Step, list[Any]]:
    """`control(functions, operands, *form)`, with a function for each of some inner traces."""
    programs, numbers = zip(*(split(part, orders) for part in parts), strict=True)

    def run(*operands: Any) -> Sequence[Any]:
        *groups, rest = _cut(operands, *(program.count for program in programs))
        # Such numbers are never traced, and many belong to JAX's own formulas.
        functions = map(functools.partial, programs, lax.stop_gradient(groups))
        return control(list(functions), rest, *form)

    uses_lapack = any(program.uses_lapack for program in programs)
    return _Step((control, programs, form), run, uses_lapack), list(itertools.chain(*numbers))


def _with_rule(equation: JaxprEqn, orders: int, replay: bool) -> _Step:
    """A function with a derivative rule of its own, whose numbers are compared by value."""
    run, primal = rules.bound(equation.primitive, equation.params), equation.params["call_jaxpr"]
    if not orders:
        return _Step((equation.primitive, _key(primal, 0)), _bound(equation, None).run)
    try:
        kinds = [atom.aval for atom in equation.invars]
        rule = rules.forward_rule(run, kinds, equation.primitive.name == "custom_vjp_call")
    except Exception:  # A rule may refuse in any way, which matters only once it is needed.
        return _Step(object(), run)
    left = (orders if replay else min(orders, _COMPARED)) - 1
    parts = [split(primal, 0), split(rule, left)]
    uses_lapack = any(program.uses_lapack for program, _ in parts)
    if uses_lapack and not replay:
        return _with_rule(equation, orders, replay=True)
    replayed = rules.with_forward_rule(*(functools.partial(*part) for part in parts))

    def either(*operands: Any) -> Sequence[Any]:
        return (replayed if replay or _has_mesh() else run)(*operands)

    return _Step((equation.primitive, replay, _key(parts)), either, uses_lapack)


def _factorisation(run: _Run) -> _Run:
    """Guarded, with JAX's own derivative rule, in which the factorisations are guarded too."""

    def rule(matrix: Any, change: Any) -> Sequence[Any]:
        program, numbers = split(rules.forward_rule(run, [jax.typeof(matrix)]))
        return program(numbers, matrix, change)

    return rules.with_forward_rule(lapack.one_at_a_time(run), rule)


def _on_stacks(run: _Run) -> _Run:
    def each(*stacks: Any) -> Sequence[Any]:
        return jax.vmap(each)(*stacks) if np.ndim(stacks[0]) > 2 else run(*stacks)

    return each


def _call(functions: list[_Run], operands: list[Any]) -> Sequence[Any]:
    return functions[0](*operands)


def _switch(functions: list[_Run], operands: list[Any]) -> Sequence[Any]:
    return lax.switch(operands[0], functions, *operands[1:])


def _while(functions: list[_Run], operands: list[Any], *counts: int) -> Sequence[Any]:
    (test, body), (for_test, for_body, start) = functions, _cut(operands, *counts)
    return lax.while_loop(lambda x: test(*for_test, *x)[0], lambda x: body(*for_body, *x), start)


def _scan(
    functions: list[_Run], operands: list[Any], shared: int, carried: int, *form: Any
) -> Sequence[Any]:
    constants, start, rows = _cut(operands, shared, carried)

    def body(carry: list[Any], row: list[Any]) -> tuple[Any, Any]:
        results = functions[0](*constants, *carry, *row)
        return results[:carried], results[carried:]

    return list(itertools.chain(*lax.scan(body, start, rows, *form)))


def _solve(functions: list[_Run], operands: list[Any], *counts: int) -> Sequence[Any]:
    *constants, right = _cut(operands, *counts)
    product, _, solve, transposed = map(lambda f, c: lambda x: f(*c, *x), functions, constants)

    def with_extras(solve: _Run) -> Callable[..., Any]:
        return lambda _, b: tuple(_cut(solve(b), len(right)))

    solvers = with_extras(solve), with_extras(transposed)
    return list(itertools.chain(*lax.custom_linear_solve(product, right, *solvers, has_aux=True)))


def _cut(items: Sequence[Any], *lengths: int) -> list[list[Any]]:
    ends = [0, *itertools.accumulate(lengths), len(items)]
    return [list(items[start:stop]) for start, stop in itertools.pairwise(ends)]


def _is_ours(traced: Any) -> bool:
    return (traced.jaxpr.debug_info.func_filename or "").startswith(_PACKAGE)


def _key(value: Any, orders: int | None = None) -> Hashable:
    """Something that is equal only for equal values."""
    if orders is not None and hasattr(value, "eqns"):
        return _key(split(value, orders))
    if isinstance(value, tuple | list):
        return tuple(_key(part, orders) for part in value)
    if hasattr(value, "shape") and hasattr(value, "__array__") and not isinstance(value, type):
        if is_traced(value):
            return object()
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        return value.shape, value.dtype, np.asarray(value).tobytes()
    return value if isinstance(value, Hashable) else object()
