"""Tie: the five steps of Example 1, with Figure 1.

jaxctrl picks a Jordan basis of its own, so its motion and its products of factors A + uI are
compared in the paper's basis P.
"""

import functools
from collections.abc import Iterator

import numpy as np
import pictures
from scipy.linalg import block_diag

import jaxctrl as jc

from .comparison import Comparison, Erratum

P = np.array([[0, 0, 1, 0, 0], [1, 0, 0, 0, 1], [0, 1, 1, 0, 0], [1, 0, 0, 0, 0], [0, 0, 1, 1, 0]])
MU = [-0.126597, -0.510202, -0.253520, 1.053639, 0.875121, -0.633326]
CONTROLS = [-500.126605, -1.008777, -0.991090, 0.972255, 1.028536, 1.981266, 2.017817]
# A group's factors magnify rounding, since they range from 0.009 to 500.
PRODUCTS = 1e-8


def comparisons() -> Iterator[Comparison]:
    system, start, target, _ = problem = jc.examples.tie_bilinear()
    J = P @ np.asarray(system.A) @ np.linalg.inv(P)
    yield Comparison("Step 1: PAP⁻¹", block_diag([[1, 1], [0, 1]], [[-2, 1], [0, -2]], -1), J)
    yield Comparison("Step 1: Pξ", [0, 1, 0, 1, 1], P @ start)
    yield Comparison("Step 1: Pη", [20, 30, -30, -120, -100], P @ target)
    nearly = jc.controllability(system).verdict == "nearly controllable"
    yield Comparison("Step 1: nearly controllable", True, nearly)

    plan = jc.steer(*problem, q=10, K=500)
    locus, u = plan.root_locus, np.ravel(plan.u(np.arange(plan.T)))
    yield Comparison("Step 1: the shift b", 0, locus.shift)
    yield Comparison("Step 2: u(0)", 0, u[0], decimals=6)
    yield Comparison("Step 2: ζ", [1, 1, 1, -2, -1], P @ np.asarray(plan.x(1)))

    Phi = block_diag([[30, -10], [0, 30]], [[60, 45], [0, 60]], 100)
    yield Comparison("Step 3: Φ, from all ten groups", Phi, product(J, u[1:]), tolerance=PRODUCTS)
    root = block_diag(tenth_root(30, -10), tenth_root(60, 45), 100**0.1)
    ours = product(J, locus.controls)
    yield Comparison("Step 4: Φ^(1/10), from one group", root, ours, tolerance=PRODUCTS)

    yield Comparison("Step 5: μ", MU, locus.mu, 6)
    yield Comparison("Step 5: the double zeros of G", [-1, 1, 2], np.sort(locus.zeros))
    denominator = np.poly(locus.poles).real[[0, 1, -2, -1]]
    published = [1, -4 - MU[0], 4 + MU[-1], -1]
    yield Comparison("Step 5: s⁷, s⁶, s and 1 in the denominator of G", published, denominator, 6)
    yield Comparison("Step 5: the controls", CONTROLS, locus.controls, 6)
    yield lemma_1(locus.controls)
    pictures.save(jc.plot(plan), "tie_figure_1")
    yield Comparison(
        "Figure 1: all roots are real from some K below 500", True, locus.least_K < 500
    )

    yield Comparison("The number of steps", 71, plan.T)
    yield Comparison("x(71) under our controls", target, end(problem, u), tolerance=PRODUCTS)
    error = end(problem, np.array([0, *CONTROLS * 10])) - target
    miss = np.linalg.norm(error) / np.linalg.norm(target)
    erratum = Erratum("six decimals are too few for these controls to land", 0.0056)
    yield Comparison("The relative miss of the published controls", 0, miss, 4, erratum=erratum)


def lemma_1(controls: np.ndarray) -> Comparison:
    """The sum of the products of all controls but one, by equations (4) and (14) with a = K."""
    eigenvalues = np.array([1, -2, -1])
    squares = np.prod(eigenvalues**2)
    constant, term = squares + MU[-1], 500 * np.sum(squares / eigenvalues)
    erratum = Erratum("each λ is a double root, so the term in a is doubled", constant + 2 * term)
    name = "Lemma 1: the last entry of (14), for this example"
    return Comparison(name, constant + term, np.poly(controls)[-2], 6, erratum=erratum)


def product(J: np.ndarray, controls: np.ndarray) -> np.ndarray:
    return functools.reduce(np.matmul, (J + u * np.eye(len(J)) for u in controls))


def tenth_root(diagonal: float, corner: float) -> list[list[float]]:
    return [[diagonal**0.1, corner / (10 * diagonal**0.9)], [0, diagonal**0.1]]


def end(problem: jc.examples.Problem, controls: np.ndarray) -> np.ndarray:
    steps = len(controls)
    return np.asarray(jc.simulate(problem.system, problem.x0, steps, controls[:, None]).x(steps))
