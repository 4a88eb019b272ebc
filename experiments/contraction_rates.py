"""How far are the contraction bounds from the rate at which the iteration really converges?

The force of Sharma and George's Example 6.2 is scaled up, from its Lipschitz constant α = 1/80
until their iteration diverges. `steer` turns to Newton's method before that, so the plain iteration
is run here, in NumPy and SciPy. That also makes it a check on `contraction_jacobian`.
"""

import functools
import sys
from typing import NamedTuple

import jax
import numpy as np
import pictures
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.linalg import expm
from scipy.optimize import bisect, brentq

import jaxctrl as jc

ALPHAS = 1 / 80, 0.04, 0.1, 0.3, 1, 2, 3, 5, 8, 12, 16, 18, 24
SETTLED, MOST_STEPS = 1e-13, 10_000


class Iteration:
    """The map x ↦ g + ∫k(t, s) f(x(s)) ds of Example 6.2, by the trapezoidal rule."""

    def __init__(self, points: int = 101) -> None:
        system, (x0, v0), x1, T = jc.examples.sharma_george_semilinear()
        K, B = np.asarray(system.linear.K), np.asarray(system.linear.B)
        t, h = np.linspace(0, T, points, retstep=True)
        weights = np.r_[h / 2, np.full(points - 2, h), h / 2]
        E = expm(t[:, None, None] * np.block([[0 * K, np.eye(3)], [-K, 0 * K]]))
        free, S = (E[:, :3] @ np.r_[x0, v0]).ravel(), E[:, :3, 3:]
        # Takes a force to its motion from rest. S(0) = 0 stands in for the times s > t.
        lags = np.subtract.outer(range(points), range(points)).clip(0)
        respond = (S[lags] * weights[:, None, None]).swapaxes(1, 2).reshape(3 * points, -1)
        YB = S[::-1] @ B
        P = YB.mT @ np.linalg.inv(np.einsum("s,sij,skj->ik", weights, YB, YB))
        close = respond @ (B @ P).reshape(-1, 3)
        self.g, self.k = free + close @ (x1 - free[-3:]), respond - close @ respond[-3:]
        self.start = np.tile(x0, (points, 1))

    def steps(self, alpha: float, most: int = MOST_STEPS) -> np.ndarray:
        """How far each iteration moves the position at most, until it has settled."""
        x, steps = self.start, []
        while len(steps) < most and (not steps or steps[-1] > SETTLED):
            f = 80 * alpha * np.c_[np.sin(x[:, 0]) / 82, np.cos(x[:, 1]) / 81, x[:, 2] / 80]
            x, before = (self.g + self.k @ f.ravel()).reshape(-1, 3), x
            steps.append(np.linalg.norm(x - before, axis=1).max())
        return np.array(steps)


def rate(steps: np.ndarray) -> float:
    """The mean ratio of two steps after the first third, or NaN if they never settle."""
    if not steps[-1] <= SETTLED:
        return np.nan
    # The last step may be all rounding.
    late = steps[len(steps) // 3 : -1]
    return (late[-1] / late[0]) ** (1 / (len(late) - 1))


class Row(NamedTuple):
    """The four measures of contraction at one α, the observed one, and what `steer` makes of it."""

    alpha: float
    bound: float
    sharp_bound: float
    norm: float
    radius: float
    observed: float
    steer_steps: int
    steer_miss: float


@functools.cache
def measure(iteration: Iteration, alpha: float) -> Row:
    example, x0, x1, T = jc.examples.sharma_george_semilinear()
    system = jc.SemilinearSystem(example.linear, lambda t, x: 80.0 * alpha * example.f(t, x))
    plan = jc.steer(system, x0, x1, T)
    certificate, jacobian = (
        jc.contraction(system, T, lipschitz=alpha),
        jc.contraction_jacobian(plan),
    )
    measures = certificate.bound, certificate.sharp_bound, jacobian.norm, jacobian.spectral_radius
    observed = rate(iteration.steps(alpha))
    return Row(alpha, *map(float, measures), observed, int(plan.iterations), float(plan.miss))


MEASURES = {
    "bound": "the paper's bound",
    "sharp_bound": "the sharp bound",
    "norm": "the Jacobian's norm",
    "radius": "the spectral radius",
}


def reaches_one(iteration: Iteration, name: str) -> float:
    """The α at which one of the measures reaches 1."""
    above = next(k for k, a in enumerate(ALPHAS) if getattr(measure(iteration, a), name) > 1)
    between = ALPHAS[above - 1], ALPHAS[above]
    return brentq(lambda a: getattr(measure(iteration, a), name) - 1, *between, rtol=1e-5)


def draw(iteration: Iteration, table: Row, limit: float) -> Figure:
    figure = Figure(figsize=(11.5, 4.8), layout="constrained")
    rates, steps = figure.subplots(1, 2)
    for name, label in MEASURES.items():
        rates.loglog(table.alpha, getattr(table, name), label=label)
    rates.plot(table.alpha, table.observed, "ko", fillstyle="none", label="observed")
    rates.axhline(1, color="0.3", linestyle="--", linewidth=1)
    rates.axvspan(limit, ALPHAS[-1], color="0.88", label="the iteration diverges")
    rates.set(xlabel="Lipschitz constant α", ylabel="ratio of two steps", xlim=(0.01, ALPHAS[-1]))
    rates.xaxis.set_major_formatter("{x:g}")
    rates.legend(loc="upper left", frameon=False, ncols=2, columnspacing=1)
    rates.set_ylim(top=1e5)
    for alpha, shade in zip((18, 16, 12, 8, 3, 1 / 80), np.linspace(0, 0.85, 6), strict=True):
        sizes = iteration.steps(alpha, most=60)
        colour = colormaps["plasma"](shade)
        steps.semilogy(np.arange(len(sizes)) + 1, sizes, color=colour, label=f"α = {alpha:g}")
    steps.set(xlabel="iteration", ylabel="largest move of the position", ylim=(SETTLED, 100))
    steps.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for axes in rates, steps:
        axes.grid(alpha=0.25)
    figure.suptitle("Sharma and George's iteration on Example 6.2, as its force grows")
    return figure


def main() -> None:
    iteration = Iteration()
    rows = [measure(iteration, alpha) for alpha in ALPHAS]
    print(*(f"{name:>11}" for name in Row._fields))
    for row in rows:
        print(*(f"{'diverges':>11}" if np.isnan(each) else f"{each:11.4g}" for each in row))
    print()
    for name, label in MEASURES.items():
        print(f"At α = {reaches_one(iteration, name):.4g}, {label} reaches 1.")
    limit = bisect(lambda a: iteration.steps(a)[-1] - SETTLED, 1, ALPHAS[-1], xtol=2e-3)
    print(f"The iteration settles within {MOST_STEPS} steps up to α = {limit:.4g}.")
    table = Row(*np.array(rows).T)
    pictures.save(draw(iteration, table, limit), "contraction_rates")
    if not (np.diff([table.radius, table.norm, table.sharp_bound, table.bound], axis=0) > 0).all():
        sys.exit("A bound is below what it should bound.")
    if not np.array_equal(table.radius < 1, np.isfinite(table.observed)):
        sys.exit("The spectral radius does not tell where the iteration converges.")
    # Where the iteration settles in a few steps, their ratio has not yet reached its limit.
    slow = (table.radius > 0.2) & (table.radius < 1)
    if not np.allclose(table.observed[slow], table.radius[slow], rtol=2e-3, atol=0):
        sys.exit("The spectral radius is not the observed rate.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
