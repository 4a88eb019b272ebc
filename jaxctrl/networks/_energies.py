"""The table of least energies between states."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linear.problem import Ends, Energies, Model
from jaxctrl._linear.schedule import explain_uncovered
from jaxctrl._linear.table import linear_energies, problem_in_units, table_problem
from jaxctrl._plans.causes import missed_entry
from jaxctrl._plans.status import Entry, Status, SteeringError, explain, fail_at_run_time
from jaxctrl._systems.cost import QuadraticCost, read_cost
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.options import read_tolerance
from jaxctrl._systems.states import numbers_of
from jaxctrl._systems.times import read_horizon
from jaxctrl._systems.units import read_scale
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, is_traced, read
from jaxctrl.networks._system import read_system


def transition_energies(
    system: Any,
    states: Any,
    T: Any,
    *,
    cost: QuadraticCost | None = None,
    per_input: bool = False,
    scale: Any = None,
    throw: bool = True,
) -> Float[Array, "k k"] | Float[Array, "k k m"]:
    """The least energy from each of k states to each: entry [i, j] steers state i to state j.

    Each entry is `minimum_energy(system, states[i], states[j], T)` and keeps the same promise,
    but the Gramian is factored once. The time is O(n³ log(‖A‖T) + kn² + k²n), and the memory
    beyond the system's own O(k² + kn), for gradients too. The diagonal is the cost of being back
    in the same state after T, which is not zero.

    With a `cost`, an entry is the energy ∫‖u‖²dt of the input that minimises the cost, which is
    `steer(system, states[i], states[j], T, cost=cost).energy`. `QuadraticCost(state=1)` is nctpy's
    default problem. With a cost or `per_input`, 2k motions are simulated, and each of the k² is the
    sum of two of them.

    An entry is a sum of squares. If the direct method cannot vouch for every entry, through
    ill-conditioning or because a target is near the free response of a start, the table is computed
    by the square-root method, which takes O(n²) for each pair.

    Args:
        system: A time-invariant linear system, such as `networks.system` gives. Above order one,
            a state is a position: it is left from rest and reached with any velocity.
        states: One state in each row.
        T: The horizon, or the number of steps. Without a cost it may be `inf` for a stable system.
        cost: A `QuadraticCost`. With a named reference, each pair has a reference of its own.
        per_input: Whether to give the energy of each input, along a third axis.
        scale: The typical size of each state, as for `steer`.
        throw: Whether to raise when no input lands for some pair, or to give it `inf`.

    Returns:
        The k×k table, or k×k×m with `per_input`. Where it is `inf`, its derivatives are zero.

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
    table = energy_table(system, states, T, cost, per_input, scale)
    energy, status = table.energy, table.status
    if not throw:
        return energy
    if is_traced(status):
        return fail_at_run_time(energy, jnp.max(status), energy.dtype)
    if np.asarray(status).any():
        raise table_failure(table, None, " Pass throw=False for inf.")
    return energy


def energy_table(
    system: TimeInvariantSystem,
    states: Any,
    T: Any,
    cost: Any = None,
    per_input: bool = False,
    scale: Any = None,
) -> Energies:
    """The energies, with the miss and the status of each."""
    if system._inputs == 0:
        raise ValueError("The system has no inputs; give it an input matrix B.")
    if not isinstance(per_input, bool | np.bool_):
        raise ValueError(f"per_input must be True or False, but is {per_input!r}.")
    states = read_states(states, "states", system._size)
    problem = read_transitions(system, states, states, T, cost, pairs=True)
    if scale is not None:
        problem = problem_in_units(*problem, read_scale(problem[0].system, scale))
    table = linear_energies(*problem, bool(per_input))
    status, T = lax.stop_gradient((table.status, problem[0].T))
    is_endless = not is_traced((status, T)) and np.isinf(T)
    if is_endless and Status.HORIZON_TOO_LONG in np.asarray(status):
        raise ValueError(explain_uncovered(system, np.inf))
    return table._replace(status=status)


def read_transitions(
    system: TimeInvariantSystem,
    starts: Numbers,
    targets: Numbers,
    T: Any,
    cost: Any,
    *,
    pairs: bool,
) -> tuple[Model, Ends]:
    """Bring all to one type, and check T and the cost."""
    system = system._astype(common_dtype(numbers_of(system), starts, targets))
    system = system if cost is None else system._astype(read_cost(cost, system))
    T, tol = read_horizon(system, T, infinite=cost is None), read_tolerance(None, system._dtype)
    x0, x1 = (cast(states, system._dtype) for states in (starts, targets))
    return table_problem(system, T, cost, x0, x1, tol, pairs=pairs)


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


def table_failure(table: Energies, names: list[str] | None, advice: str = "") -> SteeringError:
    """The error that counts the pairs that failed, and explains the first."""
    _, miss, status, *entries = map(np.asarray, lax.stop_gradient(table))
    failed = np.argwhere(status != Status.OK)
    i, j = failed[0]
    start, target = (f"state {each}" if names is None else names[each] for each in (i, j))
    distance = f", which misses by {miss[i, j]:.2g}" if np.isfinite(miss[i, j]) else ""
    cause = Status(int(status[i, j]))
    entry, tol = Entry._make(part[i, j] for part in entries), read_tolerance(None, miss.dtype)
    where = missed_entry(None, miss[i, j], entry, tol)
    return SteeringError(
        f"Could not steer {len(failed)} of {status.size} pairs. The first is from {start} to "
        f"{target}{distance}: {where}{explain(cause, miss.dtype)}.{advice}",
        cause,
    )
