"""The table of least energies between states."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.norms import squared_norm
from jaxctrl._linear.plain_doubling import double_gramian
from jaxctrl._linear.schedule import explain_uncovered, make_schedule
from jaxctrl._linear.shortcut import Whitened, largest_multiplier, loosely_allowed
from jaxctrl._plans.status import Status, SteeringError, explain, fail_at_run_time
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.options import read_tolerance
from jaxctrl._systems.states import numbers_of
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, is_traced, read
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import differentiated_as
from jaxctrl._tracing.loops import batch_max, select
from jaxctrl.networks._pairs import Table, factored_table
from jaxctrl.networks._system import read_system


def transition_energies(
    system: Any, states: Any, T: Any, *, throw: bool = True
) -> Float[Array, "k k"]:
    """The least energy from each of k states to each: entry [i, j] steers state i to state j.

    Each entry is `minimum_energy(system, states[i], states[j], T)` and keeps the same promise,
    but the Gramian is factored once. The time is O(n³ log(‖A‖T) + kn² + k²n), and the memory
    beyond the system's own O(k² + kn), for gradients too. The diagonal is the cost of being back
    in the same state after T, which is not zero.

    An entry is a sum of squares. If the plain Gramian could cost any entry more than 4e-11 of its
    value, through ill-conditioning or because a target is near the free response of a start, the
    table is computed from the factor in compensated arithmetic. Cancellation then does about a
    millionth of the harm that rounding the states has done already.

    Args:
        system: A time-invariant linear system, such as `networks.system` gives. Above order one,
            a state is a position: it is left from rest and reached with any velocity.
        states: One state in each row.
        T: The horizon, or the number of steps. It may be `inf` for a stable system.
        throw: Whether to raise when no input lands for some pair, or to give it `inf`.

    Returns:
        The k×k table. Where it is `inf`, its derivatives are zero.

    Raises:
        ValueError: For a wrong shape, an entry that is not finite, or T ≤ 0.
        SteeringError: If a pair cannot be steered and `throw` is set. Under `jit` or `vmap` this
            is a run-time error of JAX instead.

    Example:
        >>> import jaxctrl as jc
        >>> pair = jc.networks.system([[0, 1], [1, 0]], discrete=True)
        >>> print(jc.networks.transition_energies(pair, [[0, 0], [2, 0]], 1).round(12))
        [[0. 4.]
         [1. 5.]]
    """
    system = read_system(system, "transition_energies")
    energy, miss, status = energy_table(system, states, T)
    if not throw:
        return energy
    if is_traced(status):
        return fail_at_run_time(energy, jnp.max(status), energy.dtype)
    if np.asarray(status).any():
        raise table_failure(
            np.asarray(miss), np.asarray(status), None, " Pass throw=False for inf."
        )
    return energy


def energy_table(system: TimeInvariantSystem, states: Any, T: Any) -> Table:
    """The energies, with the miss and the status of each."""
    if system._inputs == 0:
        raise ValueError("The system has no inputs; give it an input matrix B.")
    states = read_states(states, "states", system._size)
    system = system._astype(common_dtype(numbers_of(system), states))
    T, tol = read_horizon(system, T, infinite=True), read_tolerance(None, system._dtype)
    problem = system, cast(states, system._dtype), T, tol
    if is_traced(problem):
        return _traced_table(*problem)
    # Deciding on the host spares most calls the compilation of the factored method.
    table, trusted = _plain_table(*problem)
    if is_traced(trusted):
        return _traced_table(*problem)
    if trusted:
        return table
    table = _factored_table(*problem)
    if np.isinf(T) and np.any(np.asarray(table.status) == Status.HORIZON_TOO_LONG):
        raise ValueError(explain_uncovered(system, np.inf))
    return table


def read_states(value: Any, name: str, size: int) -> Numbers:
    """States as rows. A vector is one state."""
    states = read(value, name)
    shape = states.values.shape
    if shape in ((size,), (size, 1)) or (size == 1 and len(shape) < 2):
        states = states._replace(values=states.values.reshape(-1, size))
    if states.values.shape[1:] != (size,) or states.values.size == 0:
        cure = "; they seem to be columns, so transpose it" if shape[:-1] == (size,) else ""
        raise ValueError(
            f"{name} must have a row of {size} number(s) for each state, "
            f"but has shape {shape}{cure}."
        )
    return states


def table_failure(
    miss: np.ndarray, status: np.ndarray, names: list[str] | None, advice: str = ""
) -> SteeringError:
    """The error that counts the pairs that failed, and explains the first."""
    failed = np.argwhere(status != Status.OK)
    i, j = failed[0]
    start, target = (f"state {each}" if names is None else names[each] for each in (i, j))
    distance = f", which misses by {miss[i, j]:.2g}" if np.isfinite(miss[i, j]) else ""
    cause = Status(int(status[i, j]))
    return SteeringError(
        f"Could not steer {len(failed)} of {status.size} pairs. The first is from {start} to "
        f"{target}{distance}: {explain(cause, miss.dtype)}.{advice}",
        cause,
    )


@compiled()
def _plain_table(
    system: TimeInvariantSystem, states: Inexact[Array, "k n"], T: Array, tol: Array
) -> tuple[Table, Bool[Array, ""]]:
    """The table from the Gramian itself, and whether all of it can be trusted."""
    schedule, n = make_schedule(system, T, endless=False), system._size
    C = jnp.eye(n, len(schedule.scaling), dtype=states.dtype) * schedule.scaling
    whitened = Whitened.of(double_gramian(system, schedule, T, differentiable=False), C)
    X = states.T / schedule.scaling[:n, None]
    targets, starts = whitened.inverse @ X, whitened.inverse @ (whitened.free[:, :n] @ X)
    # Not ‖a‖² + ‖b‖² - 2a·b, which would square the cancellation.
    energy = lax.map(lambda start: squared_norm(targets - start[:, None], axis=0), starts.T)

    lengths, balanced = (jnp.sqrt(squared_norm(each, axis=0)) for each in (states.T, X))
    error, miss = whitened.errors(energy, largest_multiplier(whitened, energy), balanced[:, None])
    scale = jnp.maximum(lengths, lengths[:, None])
    # A zero may be all that cancellation has left, which no first-order error shows.
    accurate = (error <= loosely_allowed(energy) * energy) & ((energy > 0) | (scale == 0))
    trusted = (accurate & (miss <= tol / 10 * scale)).all()
    table = Table(energy, jnp.zeros_like(energy), jnp.zeros(energy.shape, np.int32))
    return table, trusted & schedule.valid & schedule.covers


@compiled()
def _factored_table(*problem: Any) -> Table:
    return factored_table(*problem, differentiable=False)


@compiled()
def _traced_table(*problem: Any) -> Table:
    def either(*problem: Any, differentiable: bool) -> Table:
        if differentiable:
            return factored_table(*problem, differentiable=True)
        plain, trusted = _plain_table(*problem)
        return lax.cond(
            batch_max(~trusted),
            lambda: select(trusted, plain, _factored_table(*problem)),
            lambda: plain,
        )

    return differentiated_as(either)(*problem)
