"""Which spring lets a motor lift an arm with the least effort, within its torque and its speed?

The arm θ'' = u - sin θ - 0.1θ' - kθ + p is lifted from rest at the bottom to rest at θ = 2.5.
L-BFGS chooses the spring's stiffness k and preload p, by the gradient of the energy of a
constrained plan. Finite differences check that gradient. SciPy's SLSQP, with no code of jaxctrl,
then solves for the spring and the torque together.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pictures
from matplotlib.figure import Figure
from scipy.optimize import minimize

import jaxctrl as jc

T, LIFT, TORQUE, SPEED = 4.0, 2.5, 1.5, 0.8
NO_SPRING = np.zeros(2)


def acceleration(spring: Any, angle: Any, rate: Any, torque: Any) -> Any:
    return torque - jnp.sin(angle) - 0.1 * rate - spring[0] * angle + spring[1]


def lift(spring: Any) -> jc.Plan:
    arm = jc.NonlinearSystem(lambda t, x, u: [x[1], acceleration(spring, *x, u)], 2, 1)
    limits = [jc.constraints.inputs(-TORQUE, TORQUE), jc.constraints.states(high=[None, SPEED])]
    return jc.steer(arm, [0, 0], [LIFT, 0], T, constraints=limits)


def energy(spring: Any) -> jax.Array:
    return lift(spring).energy


def design() -> np.ndarray:
    """The springs on the way from none to the best."""
    springs = [NO_SPRING]
    # In these units the first step is short. With a far stiffer spring no lift is feasible.
    unit = 0.1
    minimize(
        jax.value_and_grad(lambda scaled: energy(unit * scaled)),
        NO_SPRING,
        jac=True,
        method="L-BFGS-B",
        callback=lambda scaled: springs.append(unit * scaled),
        options={"gtol": 1e-5},
    )
    return np.array(springs)


def all_at_once(steps: int = 200) -> tuple[np.ndarray, float]:
    """The best spring and its energy, with an acceleration that is constant on each step."""
    h = T / steps
    # The rates at the ends of the steps, and the angles and rates at their middles.
    sums = np.tri(steps) * h
    rates = sums - h / 2 * np.eye(steps)
    angles = (sums - h / 2 * np.eye(steps)) @ rates - h**2 / 8 * np.eye(steps)

    def torques(unknowns: Any) -> jax.Array:
        spring, pushes = unknowns[:2], unknowns[2:]
        return pushes - acceleration(spring, angles @ pushes, rates @ pushes, 0)

    def ends(unknowns: Any) -> jax.Array:
        return jnp.stack([h * (rates @ unknowns[2:]).sum() - LIFT, unknowns[2:].sum()])

    def room(unknowns: Any) -> jax.Array:
        return jnp.concatenate([SPEED - sums @ unknowns[2:], TORQUE**2 - torques(unknowns) ** 2])

    result = minimize(
        jax.jit(jax.value_and_grad(lambda unknowns: h * (torques(unknowns) ** 2).sum())),
        np.r_[NO_SPRING, np.zeros(steps)],
        jac=True,
        method="SLSQP",
        constraints=[
            {"type": kind, "fun": jax.jit(rows), "jac": jax.jit(jax.jacfwd(rows))}
            for kind, rows in [("eq", ends), ("ineq", room)]
        ],
        options={"maxiter": 500, "ftol": 1e-12},
    )
    return result.x[:2], result.fun


def draw(plans: dict[str, jc.Plan]) -> Figure:
    figure, t = Figure(figsize=(10, 4), layout="constrained"), np.linspace(0, T, 801)
    speed, torque = figure.subplots(1, 2)
    for name, plan in plans.items():
        speed.plot(t, plan.x(t)[:, 1], label=f"{name}: energy {plan.energy:.3f}")
        torque.plot(t, plan.u(t))
    for axes, label, limits in (speed, "speed", [SPEED]), (torque, "torque", [-TORQUE, TORQUE]):
        axes.hlines(limits, 0, T, color="0.25", linestyle="--", linewidth=1)
        axes.set(xlabel="time", ylabel=label)
        axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle("A motor lifts an arm, within the dashed limits")
    return figure


def main() -> None:
    springs = design()
    plans = {"No spring": lift(NO_SPRING), "Best spring": lift(springs[-1])}
    spring, least = all_at_once()
    print(f"{'':34}{'stiffness':>10}{'preload':>12}{'energy':>11}")
    for name, (k, preload), value in [
        ("No spring", NO_SPRING, plans["No spring"].energy),
        (f"After {len(springs) - 1} steps of L-BFGS", springs[-1], plans["Best spring"].energy),
        ("SLSQP on spring and torque", spring, least),
    ]:
        print(f"{name:34}{k:10.4f}{preload:12.4f}{value:11.6f}")
    trial, step = np.array([0.1, 0.2]), 1e-3
    differences = [(energy(trial + e) - energy(trial - e)) / (2 * step) for e in step * np.eye(2)]
    error = abs(jax.grad(energy)(trial) / np.array(differences) - 1).max()
    print(f"At k = 0.1 and p = 0.2, the gradient differs from finite differences by {error:.0e}.")
    pictures.save(draw(plans), "spring_design")
    agrees = abs(plans["Best spring"].energy / least - 1) < 1e-3 and error < 1e-4
    if not (agrees and jc.verify(plans["Best spring"]).ok):
        sys.exit("The design does not agree with its checks.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
