"""`jaxctrl demo bilinear`: Tie's example as printed, with the default choices, and refined."""

from typing import Any

import numpy as np

from jaxctrl._controllability.verbs import controllability
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.verification import verify
from jaxctrl._steering import refine, steer
from jaxctrl.examples._tie import tie_bilinear


def bilinear_demo() -> Plan:
    """Print the account, and return the paper's own plan, whose picture has its root locus."""
    system, x0, x1, _ = problem = tie_bilinear()
    print(f"Tie, Example 1: x(k+1) = (A + u(k)I)x(k), from {x0} to {x1}.\n")
    print(controllability(system), end="\n\n", flush=True)

    printed: Any = steer(*problem, q=10, K=500)
    print("With the paper's q = 10 and K = 500, one step changes the orthant. Then")
    print(f"  mu        {_row(printed.root_locus.mu)}")
    print(f"  controls  {_row(printed.root_locus.controls)}, ten times over\n", flush=True)

    default: Any = steer(*problem)
    plans = {
        "the paper's choices": printed,
        f"defaults: q = {default.root_locus.q}, K = {default.root_locus.K:.4g}": default,
        "refine(plan, steps=12)": (refined := refine(default, steps=12)),
    }
    print(f"{'':28}{'steps':>6}{'energy':>12}{'miss':>10}{'simulated miss':>16}")
    for name, plan in plans.items():
        figures = f"{plan.T:6d}{plan.energy:12.7g}{plan.miss:10.1e}{verify(plan).miss:16.1e}"
        print(f"{name:28}{figures}", flush=True)
    print(f"\nThe refined controls are {_row(refined.u(np.arange(12)), 3)}.")
    return printed


def _row(values: Any, decimals: int = 6) -> str:
    return " ".join(f"{value:.{decimals}f}" for value in np.ravel(values))
