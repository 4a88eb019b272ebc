"""Show how the time and memory of `steer` grow with the horizon.

It steers a damped chain of 30 masses and, with JAXCTRL_DATA naming the folder of public models, the
stiff LF10 beam. Each plan is also sampled at 201 times. The error column holds the plan's miss.
"""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import compare

import jaxctrl as jc


def time_horizons(title: str, system: jc.SecondOrderSystem, target: float, T: float) -> None:
    def steer(T: float) -> tuple[Any, ...]:
        plan = jc.steer(system, np.zeros(len(system.K)), target, T, output=True)
        times = np.linspace(0, T, 201)
        return plan.miss, plan.u(times), plan.x(times)

    calls = {f"T = {each:g}": lambda T=each: steer(T) for each in (T, 1000 * T)}
    compare(title, calls, lambda result: float(result[0]))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if folder := os.environ.get("JAXCTRL_DATA"):
        beam = jc.load_system(Path(folder) / "oberwolfach_lf10" / "LF10.mat")
        assert isinstance(beam, jc.SecondOrderSystem)
        time_horizons("steer, LF10 beam", beam, 1e-3, 0.01)
    K = 2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
    chain = jc.SecondOrderSystem(K, np.eye(30)[0], D=K / 100, C=np.eye(30)[-1])
    time_horizons("steer, chain of 30 masses", chain, 1, 50)


if __name__ == "__main__":
    main()
