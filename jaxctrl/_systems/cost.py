"""The cost as users write it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact

from jaxctrl._linalg.norms import adjoint
from jaxctrl._systems.base import System
from jaxctrl._systems.functions import Function, as_pytree
from jaxctrl._systems.states import Task, read_rows
from jaxctrl._systems.weights import Weights, is_definite, is_hermitian, is_semidefinite
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, is_traced, read
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.loops import select

# How much of the first state and of the target each named reference is.
_SHARES = {"start": (1.0, 0.0), "target": (0.0, 1.0), "midpoint": (0.5, 0.5)}


@jax.tree_util.register_static
class _Name(str):
    """A string that a pytree can hold under `jit`."""


class QuadraticCost(eqx.Module):
    """The cost ∫₀ᵀ (x - xr)*S(x - xr) + u*Ru dt, for `steer` to minimise in place of the energy.

    `final` adds (x(T) - xr)*F(x(T) - xr). In discrete time the integral is the sum over the steps 0
    to T - 1, so only `final` counts the last state. It is an immutable pytree: `jit`, `vmap` and
    `grad` pass through its arrays. The plan is computed in the precision of the system and the
    states, and keeps the promise of `steer`.

    A time-invariant linear problem with a target, no constraints, no `final` and a constant
    reference takes O(n³ log(‖A‖T)) operations. First derivatives are then as accurate as the plan,
    and second and third ones to eps·cond(W). Fourth ones in the system, the cost or T raise
    `NotImplementedError`. Any other problem is solved on a mesh, as for a `Cost`.

    Args:
        state: S, as a number, a diagonal or a Hermitian positive semidefinite matrix. The default
            is zero. Above order one x is the position, unless S has the size of the whole
            first-order state (position, velocity, …).
        input: R, in the same forms but positive definite. The default is the identity.
        reference: xr, a state given like `x0`, or one number for every entry of the position, or
            a function of t that gives either. The default is zero, and so are rows left out. The
            names "start", "target" and "midpoint" stand for x0, x1 and their mean. In a table of
            energies, each pair then has a reference of its own.
        final: F, in the forms of `state`.

    Raises:
        ValueError: For a weight that is not finite, Hermitian and (semi)definite. Under a trace
            the plan gets the status `INVALID_INPUT` instead.

    Example:
        >>> import jaxctrl as jc
        >>> cart = jc.LinearSystem([[0, 1], [0, 0]], [0, 1])
        >>> plan = jc.steer(cart, [1, 0], [0, 0], 50, cost=jc.QuadraticCost(state=1))
        >>> print(f"{plan.cost**2:.9f} {plan.energy:.9f}")
        3.000000000 0.288675135
    """

    state: Inexact[Array, "..."] | None
    input: Inexact[Array, "..."] | None
    reference: Inexact[Array, "..."] | str | Function | None
    final: Inexact[Array, "..."] | None

    def __init__(
        self, state: Any = None, input: Any = None, reference: Any = None, final: Any = 0
    ) -> None:
        self.state = None if state is None else _read_weight(state, "state", definite=False)
        self.input = None if input is None else _read_weight(input, "input", definite=True)
        self.reference = None if reference is None else _read_reference(reference)
        is_zero = final is None or (isinstance(final, int | float) and final == 0)
        self.final = None if is_zero else _read_weight(final, "final", definite=False)

    @property
    def _is_constant(self) -> bool:
        """Whether it treats all times alike, as the linear methods need."""
        return self.final is None and not callable(self.reference)


class Cost(eqx.Module):
    """The cost ∫₀ᵀ running(t, x, u) dt + final(T, x(T)), for `steer` to minimise.

    In discrete time the integral is the sum over the steps 0 to T - 1. Above order one x is the
    position. A part that is left out is zero, so the least time is `Cost(final=lambda T, x: T)`
    with a `FreeTime`. The minimum that is found is local.

    Both functions return one real number, are written with `jax.numpy`, and should have two
    derivatives. The numbers that they close over, or hold as a pytree, can be differentiated and
    batched.

    Args:
        running: A function of one time, state and input.
        final: A function of the horizon and the last state.

    Example:
        >>> import jaxctrl as jc
        >>> effort_and_time = jc.Cost(lambda t, x, u: u @ u, lambda T, x: T)
        >>> cart = jc.SecondOrderSystem(0, 1)
        >>> print(f"{jc.steer(cart, 0, [1, 0], jc.FreeTime(1), cost=effort_and_time).cost:.5f}")
        3.26599
    """

    running: Function | None
    final: Function | None

    def __init__(self, running: Function | None = None, final: Function | None = None) -> None:
        self.running = None if running is None else as_pytree(running, "running(t, x, u)")
        self.final = None if final is None else as_pytree(final, "final(T, x)")


def read_cost(cost: Any, system: System) -> np.dtype:
    """Refuse a cost that the linear methods cannot take. Returns the type to compute in."""
    if not isinstance(cost, QuadraticCost):
        cure = "; only steer and refine take any other" if isinstance(cost, Cost) else ""
        raise ValueError(
            "cost must be a QuadraticCost(state=S, input=R, reference=xr), "
            f"but got a {type(cost).__name__}{cure}."
        )
    _require_constant(cost)
    return read_weights(cost, system)


def read_weights(cost: QuadraticCost, system: System) -> np.dtype:
    """Refuse a cost that does not fit the system. Returns the type to compute in."""
    n, order, m = system._size, system.order, system._inputs
    of_states = sorted({n, order * n})
    for name, sizes in ("state", of_states), ("input", [m]), ("final", of_states):
        shape = np.shape(getattr(cost, name))
        if shape and not any(shape in [(size,), (size, size)] for size in sizes):
            raise ValueError(
                f"The cost's {name} weight must be a number, or a diagonal or square matrix of "
                f"size {' or '.join(map(str, sizes))}, but has shape {shape}."
            )
    if shape := getattr(_constant_reference(cost), "shape", ()):
        read_rows(np.zeros(shape), "The cost's reference", n, order)
    is_complex = any(map(np.iscomplexobj, _arrays(cost)))
    return np.result_type(system._dtype, np.complex64) if is_complex else system._dtype


def shares_of_ends(cost: QuadraticCost) -> tuple[float, float] | None:
    """How much of x0 and of x1 a named reference is, or None for any other."""
    return _SHARES[cost.reference] if isinstance(cost.reference, str) else None


def named_reference(cost: QuadraticCost, task: Task) -> Inexact[Array, "order n"]:
    """The state that the name of a reference stands for."""
    of_start, of_target = _SHARES[str(cost.reference)]
    if of_target and (task.output is not None or task.is_free):
        raise ValueError(
            f'The reference "{cost.reference}" needs a target that is a state, but this one is '
            f"{'free' if task.is_free else 'an output'}; give the reference as a state."
        )
    xp: Any = jnp if is_traced(task) else np
    reference = of_start * xp.asarray(task.start)
    if of_target:
        rows = len(task.start) - len(task.target)
        reference += of_target * xp.pad(xp.asarray(task.target), ((0, rows), (0, 0)))
    return jax.device_put(reference)


def has_valid_weights(cost: QuadraticCost) -> Bool[Array, ""]:
    """What the constructor cannot check under a trace. Each is judged in its own precision."""
    cost = lax.stop_gradient(cost)
    checks = [jnp.isfinite(part).all() for part in _arrays(cost)]
    tests = (cost.state, is_semidefinite), (cost.input, is_definite), (cost.final, is_semidefinite)
    for weight, is_positive in tests:
        if weight is not None:
            weight = jnp.asarray(weight) * 1.0
            checks += [is_hermitian(weight), is_positive(weight)]
    return jnp.stack([jnp.asarray(True), *checks]).all()


# Compiled apart, so that every way of writing a cost shares the one long compilation.
@compiled()
def dense_weights(cost: QuadraticCost, system: System, task: Task | None = None) -> Weights:
    """The weights with one reference. A named one comes from `task`, and is zero without it."""
    _require_constant(cost)
    n, N, dtype = system._size, system.order * system._size, system._dtype

    def whole(rows: Array) -> Array:
        rows = rows.ravel() if rows.ndim else jnp.full(n, rows)
        return jnp.pad(rows.astype(dtype), (0, N - len(rows)))[:, None]

    S, R, reference = (
        jnp.asarray(default if given is None or isinstance(given, str) else given) * 1.0
        for given, default in [(cost.state, 0), (cost.input, 1), (cost.reference, 0)]
    )
    if shares_of_ends(cost) is not None and task is not None:
        reference = named_reference(cost, task)
    S, R = _matrix(S.astype(dtype), n), _matrix(R.astype(dtype), system._inputs)
    given = jnp.pad(S, (0, N - len(S))), R, whole(reference)
    valid = jnp.stack([has_valid_weights(cost), *(jnp.isfinite(M).all() for M in given)]).all()
    plain = jnp.zeros((N, N), dtype), jnp.eye(len(R), dtype=dtype), jnp.zeros((N, 1), dtype)
    return Weights(*select(valid, given, plain), valid)


def _require_constant(cost: QuadraticCost) -> None:
    if not cost._is_constant:
        what = "a reference that is a function" if cost.final is None else "a final weight"
        raise ValueError(f"Only steer and refine take a cost with {what}; leave it out here.")


def _constant_reference(cost: QuadraticCost) -> Any:
    return None if callable(cost.reference) else cost.reference


def _arrays(cost: QuadraticCost) -> list[Array]:
    return jax.tree.leaves((cost.state, cost.input, cost.final, _constant_reference(cost)))


def _matrix(weight: Array, size: int) -> Array:
    if weight.ndim < 2:
        weight = jnp.diag(weight if weight.ndim else jnp.full(size, weight))
    return weight / 2 + adjoint(weight) / 2


def _read_weight(value: Any, name: str, *, definite: bool) -> Array:
    numbers = read(value, name)
    shape = numbers.values.shape
    if len(shape) == 2 and 1 in shape:
        numbers = numbers._replace(values=numbers.values.ravel())
    elif len(shape) > 2 or len(set(shape)) > 1 or 0 in shape:
        cure = "; for a batch, build the cost inside jax.vmap" if len(shape) > 2 else ""
        raise ValueError(
            f"{name} must be a number, a diagonal or a square matrix, but has shape {shape}{cure}."
        )
    stored = _store(numbers)
    if isinstance(numbers.values, np.ndarray):
        weight = numbers.values.astype(stored.dtype)
        if not is_hermitian(weight):
            raise ValueError(
                f"{name} must be symmetric, or Hermitian if it is complex; "
                "pass (W + W.conj().T) / 2 for a weight W, which has the same real cost."
            )
        if definite and not is_definite(weight):
            raise ValueError(
                "input must be positive definite, or some input is free and no cheapest one "
                "exists; give every input a positive weight."
            )
        if not is_semidefinite(weight):
            raise ValueError(
                f"{name} must be positive semidefinite, but it rewards some states; "
                "set its negative eigenvalues to zero."
            )
    return stored


def _store(numbers: Numbers) -> Array:
    return cast(numbers, common_dtype(numbers))


def _read_reference(value: Any) -> Array | str | Function:
    if callable(value):
        return as_pytree(value, "reference(t)")
    if not isinstance(value, str):
        return _store(read(value, "reference"))
    if value not in _SHARES:
        raise ValueError(
            f'reference must be a state, "start", "target" or "midpoint", but is "{value}".'
        )
    return _Name(value)
