"""Plot the miss and the energy against the number of driven nodes, for jaxctrl and nctpy.

The 100-region connectome in the folder JAXCTRL_DATA goes from zeros to ones in T = 1, with ever
fewer nodes of one random order driven. Both inputs are integrated here in the same way: by
Romberg's rule on nctpy's own 1001 times, in long double.
"""

import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pictures
import scipy.integrate
from matplotlib.figure import Figure
from nctpy.energies import get_control_inputs, integrate_u, minimum_energy_fast

import jaxctrl as jc

COUNTS = (100, 80, 60, 50, 42, 36, 32, 29, 27, 25, 24, 23, 22, 21, 20, 19, 18, 16, 14)
TIMES = np.linspace(0, 1, 1001)
TOLERANCE = 1e-6


class Row(NamedTuple):
    """What one number of driven nodes gave. Ours are NaN where we refuse."""

    driven: int
    condition: float
    energy: float
    miss: float
    reported_miss: float
    nctpy_energy: float
    nctpy_miss: float
    nctpy_fast: float


def final_state(A: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """Where x' = Ax + forcing(t) leads from zero, given the forcing at `TIMES`."""
    h = np.longdouble(1) / (len(TIMES) - 1)
    step = term = np.eye(len(A), dtype=np.longdouble)
    for k in range(1, 10):
        term = term @ A * (h / k)
        step = step + term
    # Romberg's weights for one panel of eight steps, which has order eight.
    panel = scipy.integrate.romb(np.eye(9, dtype=np.longdouble), dx=h)
    weights = np.zeros(len(TIMES), np.longdouble)
    for start in range(0, len(TIMES) - 1, 8):
        weights[start : start + 9] += panel
    x = np.zeros(len(A), np.longdouble)
    for weight, push in zip(weights, forcing, strict=True):
        x = step @ x + weight * push
    return x


def measure(adjacency: np.ndarray, drivers: np.ndarray) -> Row:
    n = len(adjacency)
    # Weights of 0 and 1 keep the shape of B, so that one compilation serves every count.
    system = jc.networks.system(adjacency, np.isin(np.arange(n), drivers).astype(float))
    A, B, x0, x1 = np.asarray(system.A), np.asarray(system.B), np.zeros(n), np.ones(n)

    def miss(u: Any) -> float:
        return float(np.linalg.norm(final_state(A, np.asarray(u) @ B.T) - x1) / np.linalg.norm(x1))

    plan = jc.steer(system, x0, x1, 1, throw=False)
    ours = (plan.energy, miss(plan.u(TIMES)), plan.miss) if plan.ok else [np.nan] * 3
    _, u, _ = get_control_inputs(A, 1, B, x0, x1, "continuous", S=np.zeros((n, n)))
    theirs = integrate_u(u).sum() / 1000, miss(u), minimum_energy_fast(A, 1, B, x0, x1).sum()
    return Row(len(drivers), float(plan.condition), *map(float, (*ours, *theirs)))


def draw(rows: list[Row]) -> Figure:
    table = Row(*np.array(rows).T)
    figure = Figure(figsize=(7.5, 8.5), layout="constrained")
    misses, energies, conditions = figure.subplots(3, sharex=True, height_ratios=[3, 3, 2])
    misses.plot(table.driven, table.miss, "o-", label="jaxctrl")
    hollow = {"markerfacecolor": "none", "markersize": 9, "linewidth": 1}
    misses.plot(table.driven, table.nctpy_miss, "s-", label="nctpy", **hollow)
    misses.plot(table.driven, table.reported_miss, ":", color="C0", label="jaxctrl's own estimate")
    misses.axhline(TOLERANCE, color="0.3", linestyle="--", linewidth=1, label="tolerance")
    energies.plot(table.driven, table.energy, "o-", label="jaxctrl")
    energies.plot(
        table.driven, table.nctpy_energy, "s-", label="nctpy get_control_inputs", **hollow
    )
    energies.plot(table.driven, table.nctpy_fast, "^-", label="nctpy minimum_energy_fast", **hollow)
    energies.legend(frameon=False)
    conditions.plot(table.driven, table.condition, "o-", color="0.3")
    refused = [row.driven for row in rows if np.isnan(row.energy)]
    labels = "miss, relative to the target", "energy", "cond(W)"
    for axes, label in zip((misses, energies, conditions), labels, strict=True):
        if refused:
            ends = min(refused) - 0.5, max(refused) + 0.5
            axes.axvspan(*ends, color="0.9", zorder=0, label="jaxctrl refuses")
        axes.set(xscale="log", yscale="log", ylabel=label)
        axes.grid(alpha=0.25)
    ticks = [15, 20, 25, 30, 40, 50, 70, 100]
    conditions.set_xticks(ticks, map(str, ticks))
    conditions.set_xticks([], minor=True)
    conditions.set_xlabel("driven nodes")
    misses.legend(frameon=False)
    figure.suptitle("Steering a 100-region connectome from zeros to ones in T = 1")
    return figure


def main() -> None:
    if not (folder := os.environ.get("JAXCTRL_DATA")):
        print("Driven nodes: skipped, because JAXCTRL_DATA is not set")
        return
    adjacency = jc.load_matrix(Path(folder) / "enigma" / "strucMatrix_ctx_schaefer_100.csv")
    order = np.random.default_rng(0).permutation(len(adjacency))
    rows = [measure(adjacency, order[:count]) for count in COUNTS]
    print(*(f"{name:>13}" for name in Row._fields))
    for row in rows:
        print(*(f"{'refused':>13}" if np.isnan(each) else f"{each:13.4g}" for each in row))
    pictures.save(draw(rows), "driven_nodes")
    if any(row.miss > 10 * TOLERANCE for row in rows):
        sys.exit("A plan that said ok did not land.")
    if any(np.isnan(row.energy) and row.condition <= 1e18 for row in rows):
        sys.exit("A problem with cond(W) up to 1e18 was refused.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
