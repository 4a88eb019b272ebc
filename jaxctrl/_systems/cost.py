"""The cost as users write it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact

from jaxctrl._linalg.norms import adjoint
from jaxctrl._systems.base import System
from jaxctrl._systems.states import read_rows
from jaxctrl._systems.weights import Weights, is_definite, is_hermitian, is_semidefinite
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, read
from jaxctrl._tracing.loops import select


class QuadraticCost(eqx.Module):
    """The cost ∫₀ᵀ (x - xr)*S(x - xr) + u*Ru dt, for `steer` to minimise in place of the energy.

    In discrete time it is the sum over the steps 0 to T - 1, so it counts the first state and not
    the last. It is an immutable pytree: `jit`, `vmap` and `grad` pass through its arrays.

    The plan keeps the promise of `steer`, with a miss of about eps·√cond(W), and takes
    O(n³ log(‖A‖T)) operations. It is computed in the precision of the system and the states.
    First derivatives are as accurate as the plan, and second and third ones to eps·cond(W).
    Fourth ones in the system, the cost or T raise `NotImplementedError`.

    Args:
        state: S, as a number, a diagonal or a Hermitian positive semidefinite matrix. The default
            is zero. Above order one x is the position, unless S has the size of the whole
            first-order state (position, velocity, …).
        input: R, in the same forms but positive definite. The default is the identity.
        reference: xr, a constant state given like `x0`, or one number for every entry of the
            position. The default is zero.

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
    reference: Inexact[Array, "..."] | None

    def __init__(self, state: Any = None, input: Any = None, reference: Any = None) -> None:
        self.state = None if state is None else _read_weight(state, "state", definite=False)
        self.input = None if input is None else _read_weight(input, "input", definite=True)
        self.reference = None if reference is None else _store(read(reference, "reference"))


def check_shapes(cost: QuadraticCost, system: System) -> None:
    """Refuse a cost that does not fit the system."""
    n, order, m = system._size, system.order, system._inputs
    for name, sizes in ("state", sorted({n, order * n})), ("input", [m]):
        shape = np.shape(getattr(cost, name))
        if shape and not any(shape in [(size,), (size, size)] for size in sizes):
            raise ValueError(
                f"The cost's {name} weight must be a number, or a diagonal or square matrix of "
                f"size {' or '.join(map(str, sizes))}, but has shape {shape}."
            )
    if cost.reference is not None and np.ndim(cost.reference):
        read_rows(np.zeros(np.shape(cost.reference)), "The cost's reference", n, order)


def dense_weights(cost: QuadraticCost, system: System) -> tuple[Weights, Bool[Array, ""]]:
    """The weights, and whether they are usable. If not, they are those of the energy."""
    n, N, dtype = system._size, system.order * system._size, system._dtype
    S, R, reference = (
        jnp.asarray(default if given is None else given) * 1.0
        for given, default in [(cost.state, 0), (cost.input, 1), (cost.reference, 0)]
    )
    # Each is judged in its own precision, as the constructor judges it.
    state, input = lax.stop_gradient((S, R))
    checks = [is_hermitian(state), is_semidefinite(state), is_hermitian(input), is_definite(input)]
    S, R = _matrix(S.astype(dtype), n), _matrix(R.astype(dtype), system._inputs)
    reference = (reference.ravel() if reference.ndim else jnp.full(n, reference)).astype(dtype)
    weights = Weights(jnp.pad(S, (0, N - len(S))), R, jnp.pad(reference, (0, N - len(reference))))
    valid = jnp.stack(checks + [jnp.isfinite(part).all() for part in weights]).all()
    plain = Weights(jnp.zeros((N, N), dtype), jnp.eye(len(R), dtype=dtype), jnp.zeros(N, dtype))
    return select(valid, weights, plain), valid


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
