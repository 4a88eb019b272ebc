"""The cost as users write it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from jaxctrl._linalg.norms import adjoint
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task, read_rows
from jaxctrl._systems.weights import Weights, is_definite, is_hermitian, is_semidefinite
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, read
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.loops import select

# How much of the first state and of the target each named reference is.
_SHARES = {"start": (1.0, 0.0), "target": (0.0, 1.0), "midpoint": (0.5, 0.5)}


@jax.tree_util.register_static
class _Name(str):
    """A string that a pytree can hold under `jit`."""


class QuadraticCost(eqx.Module):
    """The cost ∫₀ᵀ (x - xr)*S(x - xr) + u*Ru dt, for `steer` to minimise in place of the energy.

    In discrete time it is the sum over the steps 0 to T - 1, so it counts the first state and not
    the last. It is an immutable pytree: `jit`, `vmap` and `grad` pass through its arrays.

    The plan keeps the promise of `steer`, and takes O(n³ log(‖A‖T)) operations. It is computed in
    the precision of the system and the states. First derivatives are as accurate as the plan, and
    second and third ones to eps·cond(W). Fourth ones in the system, the cost or T raise
    `NotImplementedError`.

    Args:
        state: S, as a number, a diagonal or a Hermitian positive semidefinite matrix. The default
            is zero. Above order one x is the position, unless S has the size of the whole
            first-order state (position, velocity, …).
        input: R, in the same forms but positive definite. The default is the identity.
        reference: xr, a constant state given like `x0`, or one number for every entry of the
            position. The default is zero. The names "start", "target" and "midpoint" stand for
            x0, x1 and their mean, with zeros for the rows that those leave out. In a table of
            energies, each pair then has a reference of its own.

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
    reference: Inexact[Array, "..."] | str | None

    def __init__(self, state: Any = None, input: Any = None, reference: Any = None) -> None:
        self.state = None if state is None else _read_weight(state, "state", definite=False)
        self.input = None if input is None else _read_weight(input, "input", definite=True)
        self.reference = None if reference is None else _read_reference(reference)


def read_cost(cost: Any, system: System) -> np.dtype:
    """Refuse a cost that does not fit the system. Returns the type to compute in."""
    if not isinstance(cost, QuadraticCost):
        raise ValueError(
            "cost must be a QuadraticCost(state=S, input=R, reference=xr), "
            f"but got a {type(cost).__name__}."
        )
    n, order, m = system._size, system.order, system._inputs
    for name, sizes in ("state", sorted({n, order * n})), ("input", [m]):
        shape = np.shape(getattr(cost, name))
        if shape and not any(shape in [(size,), (size, size)] for size in sizes):
            raise ValueError(
                f"The cost's {name} weight must be a number, or a diagonal or square matrix of "
                f"size {' or '.join(map(str, sizes))}, but has shape {shape}."
            )
    if shape := getattr(cost.reference, "shape", ()):
        read_rows(np.zeros(shape), "The cost's reference", n, order)
    is_complex = any(map(np.iscomplexobj, jax.tree.leaves(cost)))
    return np.result_type(system._dtype, np.complex64) if is_complex else system._dtype


def shares_of_ends(cost: QuadraticCost) -> tuple[float, float] | None:
    """How much of x0 and of x1 a named reference is, or None for any other."""
    return _SHARES[cost.reference] if isinstance(cost.reference, str) else None


# Compiled apart, so that every way of writing a cost shares the one long compilation.
@compiled()
def dense_weights(cost: QuadraticCost, system: System, task: Task | None = None) -> Weights:
    """The weights with one reference. A named one comes from `task`, and is zero without it."""
    n, N, dtype = system._size, system.order * system._size, system._dtype

    def whole(rows: Array) -> Array:
        rows = rows.ravel() if rows.ndim else jnp.full(n, rows)
        return jnp.pad(rows.astype(dtype), (0, N - len(rows)))[:, None]

    shares = shares_of_ends(cost)
    S, R, reference = (
        jnp.asarray(default if given is None or isinstance(given, str) else given) * 1.0
        for given, default in [(cost.state, 0), (cost.input, 1), (cost.reference, 0)]
    )
    if shares is not None and task is not None:
        if shares[1] and task.output is not None:
            raise ValueError(
                f'The reference "{cost.reference}" needs a target that is a state, but this one is '
                "an output; give the reference as a state."
            )
        reference = shares[0] * whole(task.start)
        reference += shares[1] * whole(task.target) if shares[1] else 0
    # Each is judged in its own precision, as the constructor judges it.
    state, input = lax.stop_gradient((S, R))
    checks = [is_hermitian(state), is_semidefinite(state), is_hermitian(input), is_definite(input)]
    S, R = _matrix(S.astype(dtype), n), _matrix(R.astype(dtype), system._inputs)
    given = jnp.pad(S, (0, N - len(S))), R, whole(reference)
    valid = jnp.stack(checks + [jnp.isfinite(part).all() for part in given]).all()
    plain = jnp.zeros((N, N), dtype), jnp.eye(len(R), dtype=dtype), jnp.zeros((N, 1), dtype)
    return Weights(*select(valid, given, plain), valid)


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
                "state must be positive semidefinite, but it rewards some states; "
                "set its negative eigenvalues to zero."
            )
    return stored


def _store(numbers: Numbers) -> Array:
    return cast(numbers, common_dtype(numbers))


def _read_reference(value: Any) -> Array | str:
    if not isinstance(value, str):
        return _store(read(value, "reference"))
    if value not in _SHARES:
        raise ValueError(
            f'reference must be a state, "start", "target" or "midpoint", but is "{value}".'
        )
    return _Name(value)
