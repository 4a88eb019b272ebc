"""Time `steer` and `refine` on Sharma and George's Example 6.2 beside CasADi with IPOPT.

There are 1024 targets around the paper's. CasADi's collocation problem is built once and solved for
each target, from the solution for the paper's target. An error is the worst over 16 targets of the
miss under SciPy's `solve_ivp` and, where the least energy is sought, of the relative distance from
that of a much finer CasADi mesh.
"""

from collections.abc import Callable
from typing import Any

import casadi
import jax
import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator
from timing import compare

import jaxctrl as jc

COUNT, CHECKED = 1024, 16
# The quickest of the options that were tried. They save about a tenth.
TUNING = {
    "warm_start_init_point": "yes",
    "fast_step_computation": "yes",
    "nlp_scaling_method": "none",
    "mumps_mem_percent": 5,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}


class Peer:
    """Gauss collocation with the input free at each node.

    The usual form has the whole state at the nodes as unknowns, and IPOPT's default options. The
    `tuned` one has only the positions, and also starts from the multipliers.
    """

    def __init__(self, problem: Any, intervals: int, degree: int, *, tuned: bool = True) -> None:
        linear = problem.system.linear
        self.K, self.B, self.x0 = np.asarray(linear.K), np.asarray(linear.B), np.ravel(problem.x0)
        points, weights = legendre.leggauss(degree)
        self.intervals, self.nodes, h = intervals, (points + 1) / 2, 1 / intervals
        expand = np.linalg.inv(legendre.legvander(points, degree - 1))
        # Rows of values at the nodes, times these, are integrals to each node and to the end.
        up_to = (legendre.legvander(points, degree) @ legendre.legint(expand, lbnd=-1)).T * h / 2
        whole = weights * h / 2

        U, target = casadi.SX.sym("u", degree, intervals), casadi.SX.sym("target", 3)
        X = casadi.SX.sym("x", 3 if tuned else 6, degree * intervals)
        z, constraints = casadi.DM(self.x0), []
        for k, inner in enumerate(casadi.horzsplit(X, degree)):
            if tuned:
                push = self.acceleration(inner, U[:, k].T)
                rates = casadi.vertcat(z[3:] + push @ up_to, push)
                drift = z[:3] + z[3:] @ casadi.DM(h * self.nodes).T
                constraints.append(inner - drift - push @ (up_to @ up_to))
                z += rates @ whole
            else:
                slopes = (inner - z) @ np.linalg.inv(up_to)
                constraints.append(h * (slopes - self.rate(inner, U[:, k].T)))
                z += slopes @ whole
        program = {
            "x": casadi.veccat(U, X),
            "p": target,
            "f": casadi.sum2(whole[None] @ U**2),
            "g": casadi.veccat(*constraints, z[:3] - target),
        }
        ipopt = {"print_level": 0, "sb": "yes", **(TUNING if tuned else {})}
        options = {"print_time": False, "calc_lam_p": False, "ipopt": ipopt}
        self.solver = casadi.nlpsol("solver", "ipopt", program, options)
        first = self.solver(p=problem.x1, lbg=0, ubg=0)
        self.start = {"x0": first["x"], "lam_g0": first["lam_g"], "lbg": 0, "ubg": 0}

    def acceleration(self, x: Any, u: Any) -> Any:
        f = casadi.vertcat(casadi.sin(x[0, :]) / 82, casadi.cos(x[1, :]) / 81, x[2, :] / 80)
        return casadi.DM(self.B) @ u - casadi.DM(self.K) @ x + f

    def rate(self, z: Any, u: Any) -> Any:
        return casadi.vertcat(z[3:, :], self.acceleration(z[:3, :], u))

    def solve(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energies, and the inputs at the nodes."""
        results = [self.solver(p=target, **self.start) for target in targets]
        size = self.intervals * len(self.nodes)
        inputs = np.array([result["x"].full()[:size, 0] for result in results])
        return np.array([float(result["f"]) for result in results]), inputs

    def miss(self, inputs: np.ndarray, nodes: Any, target: np.ndarray) -> float:
        """Integrate an input that is given at the same nodes of equal intervals of [0, 1]."""
        z, rows = self.x0, inputs.reshape(-1, len(nodes))
        for row in rows:
            u = BarycentricInterpolator(nodes, row)
            z = solve_ivp(
                lambda t, z, u=u: self.rate(casadi.DM(z), float(u(t))).full()[:, 0] / len(rows),
                (0, 1),
                z,
                method="DOP853",
                rtol=1e-12,
                atol=1e-12,
            ).y[:, -1]
        return float(np.linalg.norm(z[:3] - target) / np.linalg.norm(self.x0))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem = jc.examples.sharma_george_semilinear()
    targets = problem.x1 + 0.3 * np.random.default_rng(0).normal(size=(COUNT, 3))
    least = Peer(problem, intervals=16, degree=9).solve(targets[:CHECKED])[0]
    peers = {
        "CasADi, tuned, 2 intervals of 9": Peer(problem, intervals=2, degree=9),
        "CasADi, tuned, 1 interval of 12": Peer(problem, intervals=1, degree=12),
        "CasADi, usual, 2 intervals of 9": Peer(problem, intervals=2, degree=9, tuned=False),
    }
    theirs = {name: lambda p=p: (*p.solve(targets), p.nodes) for name, p in peers.items()}
    judge, nodes = next(iter(peers.values())), (legendre.leggauss(12)[0] + 1) / 2

    def ours(finish: Callable[[jc.Plan], jc.Plan]) -> Callable[[], Any]:
        system, x0, _, T = problem
        plans = jax.jit(jax.vmap(lambda x1: finish(jc.steer(system, x0, x1, T, throw=False))))
        return lambda: plans(targets)

    def error(result: Any, *, of_energy: bool) -> float:
        if isinstance(result, jc.Plan):
            times = (np.arange(8)[:, None] + nodes).ravel() / 8
            result = np.asarray(result.energy), np.asarray(result.u(times)), nodes
        energies, inputs, places = result
        misses = [judge.miss(inputs[k], places, targets[k]) for k in range(CHECKED)]
        excess = abs(energies[:CHECKED] / least - 1).max() if of_energy else 0
        return max(*misses, excess) if np.isfinite(energies).all() else np.inf

    compare(
        f"steer, Example 6.2, {COUNT} targets",
        {"jaxctrl": ours(lambda plan: plan), **theirs},
        lambda result: error(result, of_energy=False),
    )
    del theirs["CasADi, usual, 2 intervals of 9"]
    compare(
        f"steer and refine, Example 6.2, {COUNT} targets",
        {"jaxctrl": ours(lambda plan: jc.refine(plan, throw=False)), **theirs},
        lambda result: error(result, of_energy=True),
    )


if __name__ == "__main__":
    main()
