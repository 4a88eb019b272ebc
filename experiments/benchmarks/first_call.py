"""Time the first answers of a process, beside the same steps written by hand in JAX and Diffrax.

The plant has 7 states and 2 inputs with standard normal entries, and T = 2. The script steers it,
samples u and x at 201 times, integrates the input, and takes the gradient of the energy in A. By
hand, that is Van Loan's method with JAX's `expm`, and Diffrax's Dopri8, each step under `jit`. An
error is the relative one of the energy, against 50-digit arithmetic.
"""

import sys
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import van_loan
from timing import cold_rows, report, time_first_call

import jaxctrl as jc

generator = np.random.default_rng(0)
A, B, x0, x1 = (generator.normal(size=shape) for shape in [(7, 7), (7, 2), 7, 7])
T = 2.0
TIMES = np.linspace(0, T, 201)


def energy(A: Any) -> jax.Array:
    return jc.minimum_energy(jc.LinearSystem(A, B), x0, x1, T)


def steer(A: Any) -> tuple[jax.Array, jc.Plan]:
    plan = jc.steer(jc.LinearSystem(A, B), x0, x1, T)
    return plan.energy, plan


def script(A: Any) -> tuple[Any, ...]:
    plan = jc.steer(jc.LinearSystem(A, B), x0, x1, T)
    return plan.energy, plan.u(TIMES), plan.x(TIMES), jc.verify(plan).miss, jax.grad(energy)(A)


def steer_by_hand(A: Any) -> tuple[jax.Array, jax.Array]:
    """The energy, and the costate at the end."""
    E, W = van_loan.response(jnp, jax.scipy.linalg, A * T, B * T**0.5)
    costate = jnp.linalg.solve(W, x1 - E @ x0)
    return (x1 - E @ x0) @ costate, costate


def input_by_hand(A: Any, costate: Any, t: Any) -> jax.Array:
    return B.T @ (jax.scipy.linalg.expm(A.T * (T - t)) @ costate)


def integrate_by_hand(A: Any, costate: Any) -> jax.Array:
    """One integration gives both the samples of x and the check of the landing."""
    term = diffrax.ODETerm(lambda t, x, _: A @ x + B @ input_by_hand(A, costate, t))
    control, saved = diffrax.PIDController(1e-12, 1e-12), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(
        term, diffrax.Dopri8(), 0, T, None, x0, saveat=saved, stepsize_controller=control
    ).ys


def energy_by_hand(A: Any) -> jax.Array:
    return steer_by_hand(A)[0]


STEPS = [
    jax.jit(step)
    for step in (
        steer_by_hand,
        jax.vmap(input_by_hand, (None, None, 0)),
        integrate_by_hand,
        jax.grad(energy_by_hand),
    )
]


def script_by_hand(A: Any) -> tuple[Any, ...]:
    solve, inputs, integrate, gradient = STEPS
    found, costate = solve(A)
    return found, inputs(A, costate, TIMES), integrate(A, costate), gradient(A)


JOBS = {
    "steer, sample, verify and grad": (script, script_by_hand, 1.5),
    "jit(grad(minimum_energy))": (
        jax.jit(jax.value_and_grad(energy)),
        jax.jit(jax.value_and_grad(energy_by_hand)),
        4,
    ),
    "steer": (steer, STEPS[0], None),
    "jit(steer)": (jax.jit(steer), STEPS[0], None),
}


def main() -> None:
    for title, (*_, most) in JOBS.items():
        rows = cold_rows(__file__, {"jaxctrl": [title, "0"], "By hand, JAX": [title, "1"]})
        report(f"Cold: {title}, 7 states", rows, {"By hand": 1 / most} if most else None)


def measure(title: str, rival: str) -> None:
    def error(result: Any) -> float:
        return abs(result[0] / van_loan.exact_energy(A * T, B * T**0.5, x0, x1) - 1)

    time_first_call(lambda: JOBS[title][int(rival)](A), error)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
