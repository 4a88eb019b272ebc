"""A family of optimal-control problems in CasADi, for IPOPT or FATROP."""

from typing import Any

import casadi
import numpy as np
from control_problems import Family, Input, Solutions
from numpy.polynomial import legendre
from scipy.interpolate import BarycentricInterpolator

# The quickest of the options that were tried.
OPTIONS = {
    "ipopt": {
        "sb": "yes",
        "fast_step_computation": "yes",
        "nlp_scaling_method": "none",
        "mumps_mem_percent": 50,
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
    },
    "fatrop": {"mu_init": 0.1},
}


class Peer:
    """A program of SX expressions with exact Hessians, built once, with the target as a parameter.

    It is Gauss collocation, with the input free at each point. Multiple shooting with Runge-Kutta
    steps was no quicker. Limits hold at the points, and not between them. The unknowns are ordered
    by interval, as FATROP needs. Each solve starts from a straight line and no input.
    """

    def __init__(self, family: Family, solver: str, intervals: int, degree: int) -> None:
        self.family, self.h = family, family.T / intervals
        points, weights = legendre.leggauss(degree)
        self.nodes, self.weights = (points + 1) / 2, weights * self.h / 2
        self.edges = np.linspace(0, family.T, intervals + 1)
        n, m = family.states, family.inputs
        limit = np.full(n, np.inf) if family.limit is None else np.array(family.limit)
        X, target = casadi.SX.sym("x", n, intervals + 1), casadi.SX.sym("target", n)
        inputs = [casadi.SX.sym("u", m, degree) for _ in range(intervals)]
        # Each unknown comes with a guess and a limit.
        unknowns, equations, free = [], [], np.full(n, np.inf)
        for k, U in enumerate(inputs):
            inner = casadi.SX.sym("z", n, degree)
            line = target @ casadi.DM((k + self.nodes) / intervals).T
            unknowns += [
                (X[:, k], target * k / intervals, free),
                (casadi.vec(U), np.zeros(m * degree), np.full(m * degree, np.inf)),
                (casadi.vec(inner), casadi.vec(line), np.tile(limit, degree)),
            ]
            end, defects = self.collocate(X[:, k], U, inner)
            equations += [X[:, k + 1] - end, defects, *([] if k else [X[:, 0]])]
        unknowns += [(X[:, -1], target, free)]
        x, guess, x_limit = (casadi.vertcat(*part) for part in zip(*unknowns, strict=True))
        g = casadi.vertcat(*equations, X[:, -1] - target)
        cost = sum(casadi.sum1(U**2 @ self.weights) for U in inputs)
        options = {"print_time": False, "calc_lam_p": False, "error_on_fail": True}
        options[solver] = {"print_level": 0, "tol": 1e-6, **OPTIONS[solver]}
        options |= {"oracle_options": {"cse": True}}
        if solver == "fatrop":
            options |= {"structure_detection": "auto", "equality": [True] * g.numel()}
        program = {"x": x, "p": target, "f": cost, "g": g}
        solve = casadi.nlpsol("solver", solver, program, options)
        p = casadi.MX.sym("target", n)
        start = casadi.Function("guess", [target], [guess])(p)
        found = solve(x0=start, p=p, lbx=-x_limit, ubx=x_limit, lbg=0, ubg=0)
        extract = casadi.Function("inputs", [x], [casadi.veccat(*inputs)])
        self.function = casadi.Function("steer", [p], [found["f"], extract(found["x"])])

    def rate(self, x: Any, u: Any) -> Any:
        return casadi.vertcat(*self.family.rate(x, u, casadi))

    def collocate(self, x: Any, U: Any, inner: Any) -> tuple[Any, Any]:
        """The state at the end of an interval, and the defects at its points."""
        degree, points = len(self.nodes), 2 * self.nodes - 1
        expand = np.linalg.inv(legendre.legvander(points, degree - 1))
        up_to = legendre.legvander(points, degree) @ legendre.legint(expand, lbnd=-1) * self.h / 2
        slopes = (inner - x) @ np.linalg.inv(up_to.T)
        rates = casadi.horzcat(*(self.rate(inner[:, j], U[:, j]) for j in range(degree)))
        return x + slopes @ self.weights, casadi.vec(self.h * (slopes - rates))

    def solve(self, targets: np.ndarray) -> Solutions:
        """CasADi loops over the targets itself, outside Python."""
        costs, inputs = (part.full().T for part in self.function(targets.T))
        inputs = inputs.reshape(len(targets), -1, len(self.nodes), self.family.inputs)

        def input_of(member: int) -> Input:
            pieces = [BarycentricInterpolator(self.nodes, rows) for rows in inputs[member]]
            return Input(lambda t: pieces[int(t / self.h)](t / self.h % 1), self.edges)

        return Solutions(costs.ravel(), input_of)
