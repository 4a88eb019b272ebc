"""`steer`."""

from typing import Any

from jaxctrl._bilinear.solve import bilinear_plan
from jaxctrl._collocation.meshes import read_resolution
from jaxctrl._optimal_control.problem import Problem
from jaxctrl._optimal_control.solve import Effort, Options, optimal_plan, usual_count
from jaxctrl._plans.plan import Path, Plan, require_landing, require_one_plan
from jaxctrl._steering.methods import has_own_method, in_its_units, own_plan, with_first_cause
from jaxctrl._systems.base import System
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.cost import Cost, QuadraticCost
from jaxctrl._systems.functions import require_real
from jaxctrl._systems.options import read_tolerance
from jaxctrl._systems.specification import FreeTime, read_guess, read_specification
from jaxctrl._systems.states import read_task
from jaxctrl._systems.units import read_scale
from jaxctrl._tracing.arrays import is_whole
from jaxctrl._tracing.formulas import Formula


def steer(
    system: System,
    x0: Any,
    x1: Any,
    T: Any = None,
    *,
    output: Any = None,
    cost: QuadraticCost | Cost | None = None,
    constraints: Any = (),
    scale: Any = None,
    guess: Any = None,
    starts: int = 1,
    tol: Any = None,
    resolution: int | None = None,
    q: int | None = None,
    K: float | None = None,
    throw: bool = True,
) -> Plan:
    """Find the input of least energy ∫₀ᵀ‖u‖²dt, or other cost, that takes a system from x0 to x1.

    A plan that says `ok` lands: the miss is at most `tol`, each entry of the target is met within
    `tol` of the largest size that it has on the way or within the rounding of the whole state, and
    the constraints hold within `tol` at all times. All of this is measured after solving.

    A linear system may be unstable, or uncontrollable if the target can be reached. Its miss is
    about eps·√cond(W) for the Gramian W, and the work is O(n³ log(‖A‖T)).

    A nonlinear system, or any system with constraints, a free end, a free time or a cost that
    Gramians cannot take, is collocated and solved by an interior-point method. It finds a local
    minimum, with O(n³) work for each interval of the mesh and each iteration.

    Without those options, a semilinear plan is the fixed point of Sharma and George's iteration
    wherever that is found, and a bilinear plan is that of Tie's Algorithm 1, which runs outside
    `jit` and `vmap`. Both land, but it is `refine` that finds their least energy.

    Args:
        system: Any system.
        x0: The first state. Above order one it is the position, or rows (position, velocity, …).
            Rows left out are zero.
        x1: The target, in the same form. Rows left out are free, and None leaves the end free.
        T: The horizon, a `FreeTime`, or the number of steps in discrete time. Leave it out for
            Tie's algorithm.
        output: A matrix C or a function of x, to require only Cx(T) = x1 or output(x(T)) = x1.
            The equations may be redundant. True takes the system's own C.
        cost: A `QuadraticCost` or a `Cost`, to minimise in place of the energy.
        constraints: A list of those in `jaxctrl.constraints`.
        scale: The typical size of each state, as one number or in the form of x0. Rows left out
            repeat the last one. The problem is solved and judged with the states divided by it,
            and an output Cx by the length of its row of C·diag(scale).
        guess: Where the optimiser starts: a plan, or a function of t that gives (x, u). The
            default is a straight line. A plan is stretched to the horizon.
        starts: How many starts the optimiser tries: the guess, and seeded waves around it. The
            cheapest plan that is `ok` wins.
        tol: The largest miss, relative to max(‖x0‖, ‖x1‖), that counts as landing. The default
            is 1e-6 in double precision and 1e-3 in single.
        resolution: For a problem that is solved on a mesh, the number of its intervals. By default
            a plain call takes as many as it needs, and `jit` and `vmap` guess. In discrete time
            the optimiser needs it only if T is traced, and it is then at least T.
        q: For Tie's algorithm, how many times its group of controls is applied.
        K: For Tie's algorithm, the gain on the root locus that gives those controls. By default
            q and K give the least energy times length among plans that land with ease.
        throw: Whether to raise when the plan does not land, or only to set its `status`.

    Returns:
        A `Plan`.

    Raises:
        ValueError: For a wrong shape, an entry that is not finite, or T ≤ 0.
        SteeringError: If the plan does not land and `throw` is set. Under `jit` or `vmap` this
            is a run-time error of JAX instead.
        MemoryError: If the problem cannot fit in the free memory.

    Example:
        >>> import jaxctrl as jc
        >>> cart = jc.LinearSystem([[0, 1], [0, 0]], [0, 1])
        >>> print(jc.steer(cart, [0, 0], [1, 0], 1))
        Plan: ok
          system     LinearSystem: 2 state(s), 1 input(s), continuous time, float64
          horizon    1
          energy     12
          miss       ... (tolerance 1.0e-06)
          condition  1.9e+01
    """
    system, task = read_task(as_system(system), x0, x1, output, T)
    tol, scale = read_tolerance(tol, system._dtype), read_scale(system, scale)
    resolution, guess = read_resolution(resolution), _read_guess(system, guess)
    if not is_whole(starts) or starts < 1:
        raise ValueError(f"starts must be a positive Python integer, but is {starts!r}.")
    is_guided = guess is not None or starts > 1
    is_bare = cost is None and not is_guided and task.is_linear and _is_empty(constraints)
    if isinstance(system, BilinearSystem) and is_bare:
        plan = in_its_units(
            system,
            task,
            scale,
            lambda system, task: bilinear_plan(system, task, T, tol, q, K, throw),
        )
        return require_landing(plan) if throw else plan
    if q is not None or K is not None:
        name = "K" if q is None else "q"
        where = (
            "with these options"
            if isinstance(system, BilinearSystem)
            else f"for a {type(system).__name__}"
        )
        raise ValueError(
            f"{name} is for a bilinear system under Tie's algorithm; leave {name} out {where}."
        )

    specification, horizon = read_specification(system, task, T, cost, constraints)
    problem = Problem(system, task, horizon, specification, scale)
    T = T.guess if isinstance(T, FreeTime) else T
    # A linear problem has one minimum, wherever the search starts.
    if has_own_method(problem) and (system._is_linear or not is_guided):
        plan = own_plan(problem, T, tol, resolution)
    else:
        require_real(system, "The optimiser")
        effort = Effort.USUAL if resolution is None else Effort.LEAST
        count = usual_count(problem, T, resolution, guess)
        plan = optimal_plan(
            problem, tol, Options(count, resolution is None, effort, int(starts)), guess
        )
        plan = with_first_cause(plan, problem)
    return require_landing(plan) if throw else plan


def _is_empty(constraints: Any) -> bool:
    return constraints is None or (isinstance(constraints, list | tuple) and not constraints)


def _read_guess(system: System, guess: Any) -> Path | Formula | None:
    if not isinstance(guess, Plan):
        return None if guess is None else read_guess(system, guess)
    require_one_plan(guess, "steer")
    own, other = ((each.order * each._size, each._inputs) for each in (system, guess.system))
    if own != other:
        raise ValueError(
            f"The guess must be a plan with {own[0]} state(s) and {own[1]} input(s), like the "
            f"system, but has {other[0]} and {other[1]}."
        )
    require_real(guess.system, "A guess")
    return guess._path
