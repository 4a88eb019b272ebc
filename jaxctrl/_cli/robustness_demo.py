"""`jaxctrl demo robustness`: one plan, checked on many plants that differ from its model."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctrl._plans.verification import verify
from jaxctrl._steering import steer
from jaxctrl._sweep import sweep
from jaxctrl._systems.second_order import SecondOrderSystem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLANTS, _SPREAD, _TOLERANCE = 10_000, 0.02, 0.05


def _chain(stiffness: Float[Array, "2"]) -> SecondOrderSystem:
    wall, link = stiffness
    return SecondOrderSystem(jnp.array([[wall + link, -link], [-link, link]]), [1, 0])


def robustness_demo() -> "Figure":
    """Print the share of the plants that land, and draw the miss of each."""
    print("Two masses hang on two springs, with a force on the first. Move both by 1 in time 5.")
    plan = steer(_chain(jnp.ones(2)), [0, 0], [[1, 1], [0, 0]], 5)
    print(plan)
    print(
        f"\nNow apply it to {_PLANTS:,} plants whose springs are each off by about {_SPREAD:.0%}."
    )
    errors = _SPREAD * np.random.default_rng(0).standard_normal((_PLANTS, 2))
    checks = sweep(
        lambda error: verify(plan, _chain(1 + error), tol=_TOLERANCE, throw=False),
        errors,
        chunk_size=500,
    )
    # The figure is of the miss alone, so the rule for each entry is left out.
    misses = np.asarray(checks.miss)
    share = float(np.mean(checks.miss + checks.error <= _TOLERANCE))
    print(f"{share:.1%} land within {_TOLERANCE:g}.", end=" ")
    print(f"The median miss is {np.median(misses):.3f}, and the worst {misses.max():.3f}.")
    return _draw(errors, misses, share)


def _draw(errors: np.ndarray, misses: np.ndarray, share: float) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    plane, shares = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    x, y = 100 * errors.T
    dots = plane.scatter(x, y, c=misses, s=4, linewidths=0, vmin=0, rasterized=True)
    border = plane.tricontour(x, y, misses, [_TOLERANCE], colors="C3")
    plane.set(xlabel="error of the first spring (%)", ylabel="error of the second spring (%)")
    plane.set_title("Plants between the red lines land", fontsize="medium")
    figure.colorbar(dots, ax=plane, label="miss").add_lines(border)
    shares.plot(np.sort(misses), np.linspace(0, 100, len(misses)))
    shares.axvline(_TOLERANCE, color="C3")
    shares.set(xlabel="miss", ylabel="plants that miss by less (%)", xlim=(0, None), ylim=(0, 101))
    shares.grid(alpha=0.25)
    shares.set_title(f"The red line is the tolerance, {_TOLERANCE:g}", fontsize="medium")
    figure.suptitle(f"One plan on {len(misses):,} plants: {share:.1%} land")
    return figure
