"""Draw the picture of the README, from the example above it: `python docs/chain.py`."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxctrl as jc


def main(path: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    K, T = np.array([[2.0, -1], [-1, 1]]), 5
    start, goal = [0, 0], [[1, 1], [0, 0]]
    system = jc.SecondOrderSystem(K, [1, 0])
    plan = jc.steer(system, start, goal, T)
    slope = jax.grad(jc.minimum_energy)(system, start, goal, T).K[0, 0]

    figure = Figure(figsize=(9, 2.5), layout="constrained")
    force, motion, design = figure.subplots(1, 3)
    times = np.linspace(0, T, 301)
    force.plot(times, plan.u(times), color="C2")
    force.set(title="The input of least energy", xlabel="time", ylabel="force")
    motion.plot(times, plan.x(times), label=["mass 1", "mass 2"])
    motion.plot(T, 1, "kx", label="target")
    motion.set(title="The motion lands", xlabel="time", ylabel="position")
    motion.legend(frameon=False)

    changes, near = np.linspace(-1, 1, 41), np.array([-0.5, 0.5])
    variants = [jc.SecondOrderSystem(K + np.diag([change, 0]), [1, 0]) for change in changes]
    design.plot(K[0, 0] + changes, [jc.steer(each, start, goal, T).energy for each in variants])
    design.plot(K[0, 0] + near, plan.energy + slope * near, "C3--", label="gradient.K[0, 0]")
    design.plot(K[0, 0], plan.energy, "C3o")
    design.set(title="The energy has a gradient", xlabel="stiffness K[0, 0]", ylabel="energy")
    design.legend(frameon=False)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(Path(__file__).with_suffix(".png"))
