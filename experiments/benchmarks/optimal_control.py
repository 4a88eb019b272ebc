"""Time `steer` on nonlinear problems beside CasADi with IPOPT and with FATROP.

The problems are in `control_problems.py`. No rival gets a guess, and all must succeed on every
target. An error is the worst miss under SciPy's `solve_ivp` over the first 16 targets. Each peer
has the quickest of the meshes that were found to land within 1e-6. jaxctrl runs under `jit`, with
its default mesh and with about the smallest `resolution` that lands. A first call is a plain one,
which refines its own mesh.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from control_problems import FAMILIES, Family, Input, Solutions
from timing import Row, cold_rows, compare, peak_of_process, report, time_first_call

import jaxctrl as jc

COUNT, CHECKED = 256, 16
# The first resolution to try, and each peer's number of intervals and of points in each. The
# resolutions 20, 8 and 6 leave some targets unresolved.
MESHES = {
    "cart-pole": (24, {"ipopt": (20, 6), "fatrop": (20, 6)}),
    "planar quadrotor": (10, {"ipopt": (6, 5), "fatrop": (6, 5)}),
    "speed-limited pendulum": (8, {"ipopt": (5, 4), "fatrop": (5, 4)}),
}
BOUNDED = "speed-limited pendulum"


def steering(family: Family, resolution: int | None = None) -> Callable[[Any], jc.Plan]:
    """From a target to a plan."""
    system = jc.NonlinearSystem(
        lambda t, x, u: family.rate(x, u, jnp), family.states, family.inputs
    )
    limit = None if family.limit is None else np.array(family.limit)
    constraints = [] if limit is None else [jc.constraints.states(-limit, limit)]
    options = {"constraints": constraints, "resolution": resolution, "throw": False}
    return lambda target: jc.steer(system, np.zeros(family.states), target, family.T, **options)


def as_solutions(plans: jc.Plan, T: float) -> Solutions:
    """One plan, or a batch of them."""

    def input_of(member: int) -> Input:
        plan = jax.tree.map(lambda leaf: leaf[member], plans) if plans.ok.ndim else plans
        edges = np.unique([0, *np.asarray(plan._path.junction_times()), T])
        return Input(functools.partial(_input_at, plan.u), edges)

    return Solutions(np.atleast_1d(plans.cost), input_of)


@jax.jit
def _input_at(u: Callable[[Any], jax.Array], t: float) -> jax.Array:
    return u(t)


def worst_miss(family: Family, targets: np.ndarray, result: Solutions | jc.Plan) -> float:
    found = as_solutions(result, family.T) if isinstance(result, jc.Plan) else result
    if not np.isfinite(found.costs).all():
        return np.inf
    members = range(min(CHECKED, len(found.costs)))
    return max(family.miss(found.input_of(k), targets[k]) for k in members)


def coarsest(family: Family, targets: np.ndarray, resolution: int) -> tuple[int, Any]:
    """The first resolution from this one on at which all land, and its compiled batch."""
    for _ in range(4):
        solve = jax.jit(jax.vmap(steering(family, resolution)))
        seconds, plans = timed(solve, targets)
        miss = worst_miss(family, targets, plans)
        print(
            f"  resolution={resolution}: {plans.ok.sum()} ok, and a first call of {seconds:.1f} s"
        )
        if miss <= 1e-6:
            return resolution, solve
        resolution += -(-resolution // 5)
    raise RuntimeError("No resolution that was tried lands on every target.")


def beside_the_peers(name: str) -> None:
    from casadi_peer import Peer

    family, (resolution, meshes) = FAMILIES[name], MESHES[name]
    targets = family.targets(COUNT)
    print(f"\nLooking for a mesh for the {name}")
    resolution, batch = coarsest(family, targets, resolution)
    ours = f"jaxctrl, resolution={resolution}"
    peers = {
        f"CasADi, {solver.upper()}, {mesh[0]} x {mesh[1]}": Peer(family, solver, *mesh)
        for solver, mesh in meshes.items()
    }
    batches = {ours: batch, "jaxctrl, default mesh": jax.jit(jax.vmap(steering(family)))}
    batches |= {label: peer.solve for label, peer in peers.items()}
    compare(
        f"steer, {name}, {COUNT} targets",
        {label: lambda solve=solve: solve(targets) for label, solve in batches.items()},
        lambda result: worst_miss(family, targets, result),
        targets={"CasADi": 5},
        budget=1,
    )
    single = jax.jit(steering(family, resolution))
    calls = {ours: lambda: single(targets[1])}
    calls |= {label: lambda peer=peer: peer.solve(targets[1:2]) for label, peer in peers.items()}
    compare(
        f"steer, {name}, one target",
        calls,
        lambda result: worst_miss(family, targets[1:], result),
        targets={"CasADi": 1},
        rounds=5,
    )


def first_calls() -> None:
    rows = cold_rows(__file__, {name: ["first", name] for name in [*FAMILIES, "expm"]}, rounds=1)
    for name in FAMILIES:
        rivals = {"jaxctrl": rows[name], "JAX, jit(expm)": rows["expm"]}
        report(f"Cold: steer, {name}", rivals, {"JAX": 1 / 15})


def first(name: str) -> None:
    if name == "expm":
        A, expm = np.random.default_rng(0).normal(size=(4, 4)), jax.jit(jax.scipy.linalg.expm)
        time_first_call(lambda: expm(A), lambda E: abs(E - scipy.linalg.expm(A)).max())
        return
    family = FAMILIES[name]
    targets = family.targets(2)[1:]
    time_first_call(
        lambda: steering(family)(targets[0]), lambda plan: worst_miss(family, targets, plan)
    )


def finer_mesh() -> None:
    """The memory is the compiler's own count, since a single solve hardly moves the process's."""
    family, usual = FAMILIES[BOUNDED], 16
    targets, rows = family.targets(2)[1:], {}
    for resolution in (usual, 10 * usual):
        start = time.perf_counter()
        solve = jax.jit(steering(family, resolution)).lower(targets[0]).compile()
        compilation = time.perf_counter() - start
        seconds, plan = min((timed(solve, targets[0]) for _ in range(20)), key=lambda run: run[0])
        memory: Any = solve.memory_analysis()
        rows[f"{resolution} intervals, {plan.iterations} iterations"] = Row(
            seconds, compilation, worst_miss(family, targets, plan), memory.temp_size_in_bytes
        )
    report(f"steer, {BOUNDED}, ten times the mesh", rows)


def large_batch(count: int = 2000) -> None:
    """No motion within the speed limit gets as far as every tenth target."""
    family = FAMILIES[BOUNDED]
    targets, is_feasible = family.targets(count), np.arange(1, count + 1) % 10 > 0
    targets[~is_feasible, 0] = 4
    solve = jax.jit(jax.vmap(steering(family))).lower(targets).compile()
    seconds, plans = timed(solve, targets)
    print(
        f"\nsteer, {BOUNDED}, {count} targets: {seconds:.1f} s, and the process peaks at "
        f"{peak_of_process() / 1e9:.2f} GB.\n  {plans.ok[is_feasible].sum()} of the "
        f"{is_feasible.sum()} feasible targets are ok, and {plans.ok[~is_feasible].sum()} of the "
        f"{(~is_feasible).sum()} others."
    )


def timed(solve: Callable[[Any], jc.Plan], targets: np.ndarray) -> tuple[float, jc.Plan]:
    start = time.perf_counter()
    plans = jax.block_until_ready(solve(targets))
    return time.perf_counter() - start, plans


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # These two report the peak of a process, which its children inherit, and so they come first.
    first_calls()
    large_batch()
    finer_mesh()
    for name in FAMILIES:
        beside_the_peers(name)


if __name__ == "__main__":
    first(sys.argv[2]) if sys.argv[1:] else main()
