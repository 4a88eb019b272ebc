"""Where should two actuators sit on a chain of masses, to stop its swing with the least energy?

Six unit masses hang from a wall by unit springs. The free end is pulled out by 1 and let go, and
all must be at rest at T = 20. Adam moves the actuators down the gradient of `minimum_energy`, from
many starts at once. A scan of all pairs of positions, in NumPy and SciPy, checks where it ends.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pictures
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.linalg import expm
from scipy.ndimage import minimum_filter

import jaxctrl as jc

N, T, WIDTH = 6, 20, 0.5
STARTS, STEPS = 32, 100
MASSES = np.arange(1, N + 1)
STRETCH = np.eye(N) - np.eye(N, k=-1)
K, PULLED, REST = STRETCH.T @ STRETCH, MASSES / N, np.zeros((2, N))
GRID = np.linspace(1, N, 251)


def forces(positions: Any) -> jax.Array:
    """B. Each actuator spreads a force of unit norm over the masses near it, as a bell curve."""
    B = jnp.exp(-(((MASSES[:, None] - positions) / WIDTH) ** 2) / 2)
    return B / jnp.linalg.norm(B, axis=0)


def energy(positions: Any) -> jax.Array:
    system = jc.SecondOrderSystem(K, forces(positions))
    return jc.minimum_energy(system, PULLED, REST, T, throw=False)


def descend(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions and energies on the way from each start, with the steps on the first axis."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS), b1=0.8, b2=0.9)

    def step(carry: tuple[Any, Any], _: None) -> tuple[Any, Any]:
        positions, state = carry
        value, slope = jax.vmap(jax.value_and_grad(energy))(positions)
        # The slope of the logarithm, since the energy spans many decades.
        updates, state = optimizer.update(slope / value[:, None], state)
        return ((positions + updates).clip(1, N), state), (positions, value)

    paths, energies = jax.lax.scan(step, (starts, optimizer.init(starts)), length=STEPS)[1]
    return np.asarray(paths), np.asarray(energies)


def scan(positions: np.ndarray) -> np.ndarray:
    """The energy dᵀW⁻¹d of every pair of positions, where W is the sum of each actuator's."""
    A = np.block([[0 * K, np.eye(N)], [-K, 0 * K]])
    nodes, weights = np.polynomial.legendre.leggauss(64)
    responses = expm(T * (nodes[:, None, None] + 1) / 2 * A)[:, :, N:] @ np.array(forces(positions))
    W = np.einsum("t,tip,tjp->pij", T / 2 * weights, responses, responses)
    d = expm(T * A)[:, :N] @ PULLED
    return np.array([np.linalg.solve(first + W, d) @ d for first in W])


def draw(table: np.ndarray, paths: np.ndarray, energies: np.ndarray, best: np.ndarray) -> Figure:
    figure = Figure(figsize=(11.5, 5.6), layout="constrained")
    plane, progress = figure.subplots(1, 2, width_ratios=[5, 4])
    scale = LogNorm(table.min(), 5 * table.min())
    colours = plane.pcolormesh(GRID, GRID, table, norm=scale, cmap="Blues")
    bar = figure.colorbar(colours, label="energy in the scan", extend="max")
    for chosen, colour, label in (~best, "0.3", "other descents"), (best, "C1", "best descents"):
        plane.plot(*paths[:, chosen].transpose(2, 0, 1), color=colour, linewidth=1)
        plane.plot(*paths[-1, chosen].T, "o", color=colour, markersize=4, clip_on=False)
        progress.semilogy(energies[:, chosen], color=colour, linewidth=1)
        progress.plot([], "o-", color=colour, markersize=4, linewidth=1, label=label)
    star = {"marker": "*", "markersize": 17, "color": "C3", "fillstyle": "none", "clip_on": False}
    plane.plot(*GRID[np.argwhere(table == table.min())].T, linestyle="", **star)
    progress.axhline(table.min(), linestyle="--", markevery=[1], label="least in the scan", **star)
    plane.set(xlabel="position of one actuator (mass number)", ylabel="position of the other")
    progress.set(xlabel="step of Adam", ylabel="energy", ylim=(0.9 * scale.vmin, scale.vmax))
    progress.grid(alpha=0.25, which="both")
    for axis in bar.ax.yaxis, progress.yaxis:
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("{x:g}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"Two actuators stop a chain of {N} masses, counted from the wall")
    return figure


def main() -> None:
    paths, energies = descend(np.random.default_rng(0).uniform(1, N, (STARTS, 2)))
    ends, table = energies[-1], scan(GRID)
    found, best = np.sort(paths[-1, ends.argmin()]), ends <= 1.001 * ends.min()
    scanned = np.sort(GRID[np.argwhere(table == table.min())[0]])
    at_masses = scan(MASSES)
    print(f"{'':40}{'positions':>14}{'energy':>11}")
    for name, (first, second), value in [
        (f"Best of {STARTS} descents of {STEPS} steps", found, ends.min()),
        (f"Best of {len(GRID) * (len(GRID) + 1) // 2} scanned pairs", scanned, table.min()),
        (
            "Best pair of masses",
            MASSES[np.argwhere(at_masses == at_masses.min())[0]],
            at_masses.min(),
        ),
        ("Both ends", (1, N), at_masses[0, -1]),
    ]:
        print(f"{name:40}{first:7.3f}{second:7.3f}{value:11.6f}")
    minima = np.triu(table == minimum_filter(table, 3)).sum()
    print(f"The scan has {minima} local minima, and its median energy is {np.median(table):.3g}.")
    print(
        f"{best.sum()} descents end within 0.1 % of the best, and half below {np.median(ends):.3g}."
    )
    error = abs(scan(found)[0, 1] / ends.min() - 1)
    print(f"At the best end, the scan's formula differs from jaxctrl by {error:.0e}.")
    pictures.save(draw(table, paths, energies, best), "actuator_placement")
    if not (ends.min() <= table.min() and error < 1e-10):
        sys.exit("The descent does not agree with the scan.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
