"""How many perturbed plants does a least-energy plan still land?

A chain of three masses on springs moves by 1, from rest to rest, with a force on the first. Each
plan is applied to 10,000 plants whose masses and springs are all off, by up to 10 %. SciPy
integrates a sample of them again.
"""

import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pictures
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import jaxctrl as jc

PLANTS, RECHECKED, TOLERANCE = 10_000, 5, 0.05
HORIZONS = 6, 8, 12, 20
TARGET = np.array([[1, 1, 1], [0, 0, 0]])


def chain(errors: Any) -> jc.SecondOrderSystem:
    masses, springs = 1 + errors
    stretch = np.eye(3) - np.eye(3, k=-1)
    K = stretch.T @ (springs[:, None] * stretch)
    return jc.SecondOrderSystem(K, [1, 0, 0], M=jnp.diag(masses))


def scipy_miss(plan: jc.Plan, errors: np.ndarray) -> float:
    plant = chain(errors).first_order()
    A, B = np.asarray(plant.A), np.asarray(plant.B)
    motion = solve_ivp(
        lambda t, z: A @ z + B @ np.asarray(plan.u(t)),
        (0, float(plan.T)),
        np.zeros(6),
        method="DOP853",
        rtol=1e-11,
        atol=1e-12,
    )
    return float(np.linalg.norm(motion.y[:, -1] - TARGET.ravel()) / np.linalg.norm(TARGET))


@jax.jit
def miss(plan: jc.Plan, errors: Any) -> Any:
    return jc.verify(plan, chain(errors), tol=TOLERANCE, throw=False).miss


def main() -> None:
    generator = np.random.default_rng(0)
    spreads = np.geomspace(1e-3, 0.1, PLANTS)
    errors = spreads[:, None, None] * generator.uniform(-1, 1, (PLANTS, 2, 3))
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    print(f"{'T':>3} {'energy':>9} {'land':>7} {'seconds':>8} {'distance from SciPy':>20}")
    for T in HORIZONS:
        plan, start = jc.steer(chain(np.zeros((2, 3))), np.zeros(3), TARGET, T), time.perf_counter()
        misses = np.asarray(jc.sweep(jax.tree_util.Partial(miss, plan), errors, chunk_size=500))
        seconds, lands = time.perf_counter() - start, misses <= TOLERANCE
        sample = generator.choice(PLANTS, RECHECKED)
        distance = max(abs(scipy_miss(plan, errors[k]) - misses[k]) for k in sample)
        print(f"{T:3} {plan.energy:9.4g} {lands.mean():7.1%} {seconds:8.1f} {distance:20.0e}")
        if not distance < 1e-6:
            sys.exit("SciPy finds other misses.")
        bins = (100 * values.reshape(25, -1).mean(1) for values in (spreads, lands))
        axes.plot(*bins, marker=".", label=f"T = {T}, energy {plan.energy:.3g}")
    axes.set(xscale="log", xlabel="largest error of a mass or spring (%)")
    axes.set(ylabel=f"plants that land within {TOLERANCE:g} (%)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    pictures.save(figure, "batch_verification")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
