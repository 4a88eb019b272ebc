"""Time `steer` and `refine` on Sharma and George's Example 6.2 beside CasADi with IPOPT.

Run `python experiments/benchmarks/semilinear.py`. There are 1024 targets around the paper's.
CasADi's collocation problem is built once and solved for each target, from the solution for the
paper's target. An error is the worst over 16 targets of the miss under SciPy's `solve_ivp` and,
where the least energy is sought, of the relative distance from that of a much finer CasADi mesh.
"""

from collections.abc import Callable
from typing import Any

import casadi
import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator
from timing import compare

import jaxctrl as jc

COUNT, CHECKED = 1024, 16


class Peer:
    """Gauss collocation with the input free at each node."""

    def __init__(self, problem: jc.examples.Problem, panels: int, degree: int) -> None:
        linear: Any = problem.system.linear  # pyright: ignore[reportAttributeAccessIssue]
        self.K, self.B, self.x0 = np.asarray(linear.K), np.asarray(linear.B), np.ravel(problem.x0)
        self.panels, h = panels, problem.T / panels
        self.nodes = casadi.collocation_points(degree, "legendre")
        slopes, ends, weights = casadi.collocation_coeff(self.nodes)
        U, X = casadi.SX.sym("u", degree, panels), casadi.SX.sym("x", 6, degree * panels)
        starts, target = casadi.SX.sym("start", 6, panels), casadi.SX.sym("target", 3)
        x, constraints = casadi.DM(self.x0), []
        for k in range(panels):
            inner = X[:, k * degree : (k + 1) * degree]
            points = casadi.horzcat(starts[:, k], inner)
            rates = casadi.horzcat(*(self.rate(inner[:, j], U[j, k]) for j in range(degree)))
            constraints += [starts[:, k] - x, casadi.vec(points @ slopes - h * rates)]
            x = points @ ends
        program = {
            "x": casadi.veccat(U, X, starts),
            "p": target,
            "f": h * casadi.sum2(weights.T @ U**2),
            "g": casadi.vertcat(*constraints, x[:3] - target),
        }
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        self.solver = casadi.nlpsol("solver", "ipopt", program, quiet)
        self.guess = self.solver(p=problem.x1, lbg=0, ubg=0)["x"]

    def rate(self, z: Any, u: Any) -> Any:
        f = casadi.vertcat(casadi.sin(z[0]) / 82, casadi.cos(z[1]) / 81, z[2] / 80)
        return casadi.vertcat(z[3:], casadi.DM(self.B) * u - casadi.DM(self.K) @ z[:3] + f)

    def solve(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energies, and the inputs at the nodes."""
        results = [self.solver(x0=self.guess, p=target, lbg=0, ubg=0) for target in targets]
        size = self.panels * len(self.nodes)
        inputs = np.array([result["x"].full()[:size, 0] for result in results])
        return np.array([float(result["f"]) for result in results]), inputs

    def miss(self, inputs: np.ndarray, nodes: Any, target: np.ndarray) -> float:
        """Integrate an input that is given at the same nodes of equal panels of [0, 1]."""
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
    peer = Peer(problem, panels=2, degree=9)
    least = Peer(problem, panels=16, degree=9).solve(targets[:CHECKED])[0]
    nodes = (np.polynomial.legendre.leggauss(12)[0] + 1) / 2

    def ours(finish: Callable[[jc.Plan], jc.Plan], resolution: int | None) -> Callable[[], Any]:
        def plan(target: Any) -> jc.Plan:
            system, x0, _, T = problem
            return finish(jc.steer(system, x0, target, T, resolution=resolution, throw=False))

        plans = jax.jit(jax.vmap(plan))
        return lambda: plans(targets)

    def error(result: Any, *, of_energy: bool) -> float:
        if isinstance(result, jc.Plan):
            times = (np.arange(8)[:, None] + nodes).ravel() / 8
            energies, inputs, places = np.asarray(result.energy), np.asarray(result.u(times)), nodes
        else:
            (energies, inputs), places = result, peer.nodes
        misses = [peer.miss(inputs[k], places, targets[k]) for k in range(CHECKED)]
        excess = abs(energies[:CHECKED] / least - 1).max() if of_energy else 0
        return max(*misses, excess) if np.isfinite(energies).all() else np.inf

    jobs = {"steer": lambda plan: plan, "steer and refine": lambda p: jc.refine(p, throw=False)}
    for name, finish in jobs.items():
        compare(
            f"{name}, Example 6.2, {COUNT} targets",
            {
                "jaxctrl, 2 panels": ours(finish, 2),
                "jaxctrl, default mesh": ours(finish, None),
                "CasADi, 2 panels": lambda: peer.solve(targets),
            },
            lambda result, name=name: error(result, of_energy=name != "steer"),
        )


if __name__ == "__main__":
    main()
