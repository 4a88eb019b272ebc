"""The published values are ours, the errata are right, and docs/papers.md names what exists."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

import jaxctrl as jc

PAGE = (Path(__file__).parents[2] / "docs" / "papers.md").read_text("utf-8")


# Sharma and George's figures take long to compile, and are left to the test of the whole command.
@pytest.mark.parametrize(
    ("paper", "part", "agreements", "errata"),
    [
        ("sharma_george", "values", 16, 7),
        ("remsing", "comparisons", 21, 0),
        ("kalogeropoulos_psarrakos", "comparisons", 9, 0),
        ("tie", "comparisons", 16, 2),
    ],
)
def test_every_published_value_is_ours_or_a_known_erratum(load, paper, part, agreements, errata):
    comparisons = list(getattr(load(f"papers.{paper}"), part)())
    status = load("papers.comparison").report({paper: comparisons})
    verdicts = [comparison.verdict() for comparison in comparisons]
    assert (status, verdicts.count("agrees"), verdicts.count("erratum")) == (0, agreements, errata)


@pytest.mark.parametrize(
    ("ours", "decimals", "verdict"),
    [
        (1.23 + 1e-13, None, "agrees"),
        (1.23 + 1e-11, None, "DISAGREES"),
        (1.2251, 2, "agrees"),
        (1.2249, 2, "DISAGREES"),
        (1.2399, 2, "agrees"),
        (1.2401, 2, "DISAGREES"),
        (4.561, 2, "erratum"),
        (4.571, 2, "DISAGREES"),
        (np.nan, 2, "DISAGREES"),
        ([1.23, 1.23], 2, "DISAGREES"),
    ],
)
def test_a_value_must_have_the_published_or_the_corrected_digits(load, ours, decimals, verdict):
    judge = load("papers.comparison")
    comparison = judge.Comparison("", 1.23, ours, decimals, erratum=judge.Erratum("", 4.56))
    assert comparison.verdict() == verdict
    assert judge.report({"": [comparison]}) == (verdict == "DISAGREES")


def test_scipy_finds_the_same_corrections_to_sharma_and_george(load):
    paper = load("papers.sharma_george")
    nodes, weights = np.polynomial.legendre.leggauss(30)

    def response(A, B, times):
        return np.array([linalg.solve(A, linalg.sinm(A * t) @ B) for t in times])

    def gramian(A, B, T):
        responses = response(A, B, T * (nodes + 1) / 2)
        return T / 2 * responses.T * weights @ responses

    assert pytest.approx(np.array(paper.RIGHT_SINE), abs=5e-5) == linalg.sinm(paper.A_LINEAR)
    assert pytest.approx(np.array(paper.RIGHT_W), abs=5e-5) == gramian(paper.A_LINEAR, [0, 0, 1], 2)
    A, B, errata = paper.A_SEMILINEAR, [1, 1, 0], paper.WITH_PRINTED_B
    W = gramian(A, B, 1)
    assert pytest.approx(np.array(errata["W"].corrected), abs=5e-5) == W
    P = linalg.solve(W, response(A, B, np.linspace(0, 1, 2001)).T)
    assert linalg.norm(P, axis=0).max() == pytest.approx(errata["p"].corrected, abs=1e-4)


def exists(call):
    """Whether `name` or `name(keyword=value)` is public and takes those keywords."""
    owner, (*parents, name) = jc, call.partition("(")[0].split(".")
    for parent in parents:
        owner = getattr(owner, parent)
    if inspect.isclass(owner):
        return hasattr(owner, name) or name in owner.__annotations__
    keywords = set(re.findall(r"(\w+)=", call))
    if name not in owner.__all__:
        return False
    return keywords <= set(inspect.signature(getattr(owner, name)).parameters)


def test_every_function_that_the_page_names_exists():
    calls = re.findall(r"`(.+?)`", PAGE.partition("`import jaxctrl as jc`")[2])
    assert len(calls) > 40
    assert not [call for call in calls if not exists(call)]
    assert not any(map(exists, ["steer(r=1)", "Plan.v", "classical.steer", "_sweep"]))
