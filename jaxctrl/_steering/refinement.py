"""`refine`."""

import dataclasses
from typing import Any

from jaxctrl._bilinear.result import BilinearPlan
from jaxctrl._bilinear.solve import refined_bilinear_plan
from jaxctrl._collocation.meshes import read_resolution
from jaxctrl._optimal_control.path import OptimalPath
from jaxctrl._optimal_control.problem import Problem
from jaxctrl._optimal_control.refinement import refined_plan
from jaxctrl._optimal_control.solve import Effort, Options, usual_count
from jaxctrl._optimal_control.steps import read_optimizer
from jaxctrl._plans.plan import Plan, require_landing, require_one_plan
from jaxctrl._steering.methods import has_own_method, in_its_units, own_plan
from jaxctrl._systems.bounds import Box, read_bounds, read_pair
from jaxctrl._systems.cost import Cost, QuadraticCost
from jaxctrl._systems.functions import require_real
from jaxctrl._systems.specification import Specification, read_constraints, read_objective

# An interval of a semilinear or time-varying plan has as many nodes as up to this many here.
_INTERVALS_EACH = 3


def refine(
    plan: Plan,
    *,
    bounds: Any = None,
    cost: QuadraticCost | Cost | None = None,
    constraints: Any = None,
    steps: int | None = None,
    optimizer: Any = None,
    resolution: int | None = None,
    throw: bool = True,
) -> Plan:
    """Lower a plan's cost to a local minimum, or solve again from it with other constraints.

    The optimiser of `steer` starts from the plan, and works to more digits: in double precision
    an energy within bounds on the inputs is good to about nine. The minimum is global for a linear
    system with a convex cost and constraints. If the problem is unchanged and the search does not
    improve on a plan that is `ok`, that plan comes back.

    For a plan from Tie's algorithm, Newton's method runs from some hundreds of seeded starts, on
    the host and so outside `jit` and `vmap`. The same call gives the same plan. With other `steps`
    than the given plan has, the result may cost more than it.

    Args:
        plan: A plan from `steer` or `refine`. Its task, cost, constraints, scale and tolerance are
            kept.
        bounds: A pair (low, high) of further bounds on the inputs, for this call only. Each is a
            number or one for each input, and None or an infinity leaves that side open.
        cost: A cost in place of the plan's. `QuadraticCost()` is the energy.
        constraints: A list of constraints in place of the plan's. An empty one removes them.
        steps: The length of a plan from Tie's algorithm. By default it is kept.
        optimizer: An Optax optimiser, which takes the first steps. Newton's method takes the rest.
            The unknowns that it sees are scaled so that the first input has length 1.
        resolution: A fixed size for the mesh, which gets three intervals for each unit. By default
            a plain call takes as many as it needs. In discrete time it is at least the number of
            steps, and is needed only under a trace.
        throw: Whether to raise when the result does not land, or only to set its `status`.

    Returns:
        A `Plan`, with the derivatives that one from the optimiser of `steer` has.

    Raises:
        ValueError: For bounds of the wrong shape or order, or on complex inputs.
        SteeringError: If the result does not land and `throw` is set. Its status is `INFEASIBLE`
            if the bounds are too tight. For a nonlinear problem that verdict is local. A
            bilinear plan that is too short has `TOO_FEW_STEPS`.

    Example:
        >>> import jaxctrl as jc
        >>> plan = jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1)
        >>> limited = jc.refine(plan, bounds=(-5, 5))
        >>> print(f"{plan.energy:.4f} {limited.energy:.4f}", limited.u([0, 1]).ravel())
        12.0000 12.0901 [ 5. -5.]
    """
    require_one_plan(plan, "refine")
    optimizer = None if optimizer is None else read_optimizer(optimizer)
    if isinstance(plan, BilinearPlan) and cost is None and constraints is None:
        plan = _refined_bilinear(plan, bounds, steps, optimizer, resolution, throw)
    elif steps is not None:
        raise ValueError(
            "steps is for a bilinear plan from Tie's algorithm, with no cost or constraints; for "
            "any other, steer again with a new T."
        )
    else:
        plan = _refined(plan, bounds, cost, constraints, optimizer, read_resolution(resolution))
    return require_landing(plan) if throw else plan


def _refined(
    plan: Plan, bounds: Any, cost: Any, constraints: Any, optimizer: Any, resolution: int | None
) -> Plan:
    path, lasting = plan._path, _lasting(plan, cost, constraints)
    specification = _with_bounds(plan, lasting, bounds)
    problem = Problem(path.system, path.task, path.T, specification, path.units()[0])
    is_same = cost is None and constraints is None and specification is lasting
    if has_own_method(problem) and path.system._is_linear:
        # This is the problem that `steer` solves, and to more digits than the optimiser keeps.
        is_solved = is_same and plan._constraints is None and resolution is None
        return plan if is_solved else own_plan(problem, path.T, plan.tol, resolution)

    require_real(path.system, "The optimiser")
    each = 1 if path.system.discrete else _INTERVALS_EACH
    count = usual_count(problem, path.T, resolution and each * resolution, path)
    options = Options(count, resolution is None, Effort.MOST, optimizer=optimizer)
    plan = refined_plan(plan, problem, options, competes=is_same)
    if specification is lasting:
        return plan
    return dataclasses.replace(plan, _path=dataclasses.replace(plan._path, lasting=lasting))


def _lasting(plan: Plan, cost: Any, constraints: Any) -> Specification:
    """What the result keeps for the next `refine`."""
    path, kept = plan._path, plan._specification or Specification()
    if isinstance(path, OptimalPath) and path.lasting is not None:
        kept = path.lasting
    if cost is not None:
        kept = dataclasses.replace(kept, objective=read_objective(path.system, path.task, cost))
    if constraints is not None:
        kept = dataclasses.replace(
            kept, constraints=read_constraints(path.system, constraints, path.T)
        )
    return kept


def _with_bounds(plan: Plan, specification: Specification, bounds: Any) -> Specification:
    system, kept = plan.system, specification.constraints
    if read_bounds(bounds, system) is None:
        return specification
    boxes = [read_pair(bounds)]
    if kept is not None and kept.inputs is not None:
        boxes.append(Box(*kept.inputs, "input"))
    limits = read_constraints(system, boxes, plan._path.T)
    return dataclasses.replace(
        specification, constraints=limits if kept is None else kept.with_inputs_of(limits)
    )


def _refined_bilinear(
    plan: BilinearPlan, bounds: Any, steps: Any, optimizer: Any, resolution: Any, throw: bool
) -> Plan:
    if resolution is not None:
        raise ValueError(
            "A bilinear plan has no mesh; leave resolution out, and set its length with steps=."
        )
    scale, path = plan._path.units()
    own, limits = dataclasses.replace(plan, _path=path), read_bounds(bounds, plan.system)
    return in_its_units(
        plan.system,
        plan._task,
        scale,
        lambda *_: refined_bilinear_plan(own, steps, limits, optimizer, throw),
    )
