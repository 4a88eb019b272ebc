"""Sharma and George (2007): Examples 6.1 and 6.2, with Figures 1 and 2, and property (v)."""

from collections.abc import Iterator

import numpy as np
import pictures

import jaxctrl as jc

from .comparison import Comparison, Erratum

A_LINEAR = np.array([[1, -2, 0], [-2, 1, -1], [0, -2, 1]])
A_SEMILINEAR = np.array([[-2, 2, 3], [2, 4, 3], [2, -2, 4]])

INEXACT = "the example's last digits are off, by up to 6e-4"
RIGHT_SINE = [[-0.1514, -0.2815, -0.4964], [-0.2815, -0.6479, -0.1408], [-0.9929, -0.2815, 0.3450]]
RIGHT_W = [[0.0731, -0.0405, -0.2126], [-0.0405, 0.0272, 0.1255], [-0.2126, 0.1255, 0.6910]]

OTHER_B = "the example prints B = (1, 1, 0), but was computed with (0, 1, 1)"
WITH_PRINTED_B = {
    "Q": Erratum(OTHER_B, [[1, 12, -24], [1, 24, 96], [0, -12, -480]]),
    "W": Erratum(
        OTHER_B, [[0.0412, 0.0473, 0.0181], [0.0473, 0.1515, 0.0082], [0.0181, 0.0082, 0.0136]]
    ),
    "p": Erratum(OTHER_B, 57.0203),
    "αaT(1 + abpT) < 1": Erratum(OTHER_B, False),
}


def comparisons() -> Iterator[Comparison]:
    yield from values()
    yield figure(1, jc.examples.sharma_george_linear(), target=[1, -1, 2])
    yield figure(2, jc.examples.sharma_george_semilinear(), target=[0, -1, 1])


def values() -> Iterator[Comparison]:
    yield from linear_example()
    yield from semilinear_example()


def linear_example() -> Iterator[Comparison]:
    system, _, _, T = jc.examples.sharma_george_linear()
    A = A_LINEAR
    yield Comparison("Example 6.1: the square of A", A @ A, system.K)
    Q = [[0, 2, 24], [0, -2, -28], [1, 3, 25]]
    yield Comparison("Example 6.1: Q", Q, position_matrix(system))
    yield Comparison("Example 6.1: controllable", True, jc.controllability(system).controllable)

    sine = [[-0.1512, -0.2810, -0.4965], [-0.2810, -0.6478, -0.1405], [-0.9931, -0.2810, 0.3453]]
    yield Comparison(
        "Example 6.1: sin A", sine, jc.sinm(A), 4, erratum=Erratum(INEXACT, RIGHT_SINE)
    )
    cosine = [[-0.0972, 0.4385, -0.3188], [0.4385, -0.4160, 0.2192], [-0.6375, 0.4385, 0.2215]]
    yield Comparison("Example 6.1: cos A", cosine, jc.cosm(A), 4)
    W = [[0.0733, -0.0406, -0.2130], [-0.0406, 0.0272, 0.1255], [-0.2130, 0.1255, 0.6915]]
    yield Comparison(
        "Example 6.1: W", W, jc.gramian(system, T), 4, erratum=Erratum(INEXACT, RIGHT_W)
    )

    rank = np.linalg.matrix_rank(np.asarray(jc.cosm(A * np.pi / 2)), tol=1e-12)
    erratum = Erratum("this A has the eigenvalue 1, and cos(π/2) = 0", 2)
    yield Comparison("Property (v): the rank of cos(Aπ/2), for that A", 3, rank, erratum=erratum)


def semilinear_example() -> Iterator[Comparison]:
    system, _, _, T = jc.examples.sharma_george_semilinear()
    A = A_SEMILINEAR
    yield Comparison("Example 6.2: the square of A", A @ A, system.linear.K)
    Q = [[0, 10, 100], [1, 44, 836], [1, 4, -464]]
    W = [[0.0682, 0.1128, 0.0241], [0.1128, 0.1998, 0.0525], [0.0241, 0.0525, 0.0994]]
    as_printed = jc.SecondOrderSystem(system.linear.K, [1, 1, 0])
    for B, linear, known in (
        ("(0, 1, 1)", system.linear, {}),
        ("(1, 1, 0)", as_printed, WITH_PRINTED_B),
    ):
        certificate = jc.contraction(linear, T, lipschitz=1 / 80)
        for name, *rest in [
            ("Q", Q, position_matrix(linear)),
            ("controllable", True, jc.controllability(linear).controllable),
            ("W", W, jc.gramian(linear, T), 4),
            ("a", 1.0316, certificate.a, 4),
            ("b", 1.4142, certificate.b, 4),
            ("p", 52.1831, certificate.p, 4),
            ("αaT(1 + abpT) < 1", True, certificate.bound < 1),
        ]:
            yield Comparison(f"Example 6.2 with B = {B}: {name}", *rest, erratum=known.get(name))
    alpha = jc.estimate_lipschitz(system.f, (np.full(3, -10), np.full(3, 10)), T)
    yield Comparison("Example 6.2: the Lipschitz constant α", 1 / 80, alpha)


def position_matrix(system: jc.SecondOrderSystem) -> np.ndarray:
    """The paper's Q = [B, KB, K²B]."""
    return np.asarray(jc.controllability_matrix(jc.LinearSystem(system.K, system.B)))


def figure(number: int, problem: jc.examples.Problem, target: list[int]) -> Comparison:
    """Redraw a figure. Of its curves the paper gives only the ends, so the input is replayed."""
    plan = jc.steer(*problem)
    pictures.save(jc.plot(plan), f"sharma_george_figure_{number}")
    end = jc.simulate(problem.system, problem.x0, problem.T, plan.u).x(problem.T)
    return Comparison(f"Figure {number}: x(T) under the input drawn", target, end, tolerance=1e-9)
