"""An estimate of a Lipschitz constant from Jacobians."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._semilinear.contraction.suprema import ONCE, spectral_norms
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import cast, common_dtype, is_traced, read
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.formulas import Formula
from jaxctrl._tracing.orders import differentiable_up_to

_SAMPLES, _CORNER_BITS, _CLIMBERS, _STEPS = 4096, 9, 32, 100


def estimate_lipschitz(f: Callable[[Any, Any], Any], box: Any, T: Any) -> Float[Array, ""]:
    """The largest ‖Df(t, x)‖₂ that a search finds for x in a box and t in [0, T].

    This is an estimate from below, and it certifies nothing: it can miss a narrow peak, it does
    not see a jump of f, and it says nothing about motions that leave the box.

    It takes 4096 points: the centre, the corners (512 of them above eight states) and quasi-random
    ones, the same in every call. Then it climbs from the best 32 along the gradient. The cost is
    about 7000 Jacobians and their singular values.

    Args:
        f: A function f(t, x) as for `SemilinearSystem`, or such a system's `f`.
        box: `(low, high)`. At least one has a number for each state; the other may be one number.
        T: The horizon.

    Returns:
        The estimate, which has first derivatives. It is `inf` if f or Df is not finite at one of
        the points.

    Raises:
        ValueError: For a box that is empty, not finite or of the wrong shape, or T ≤ 0.

    Example:
        >>> import jax.numpy as jnp, jaxctrl as jc
        >>> print(f"{jc.estimate_lipschitz(lambda t, x: jnp.sin(t) * x**3, (-1, 2), 3):.6f}")
        12.000000
    """
    low, high = _read_box(box)
    # A system checks f and traces it.
    blank = LinearSystem(np.zeros((len(low), len(low)), low.dtype))
    try:
        system = SemilinearSystem(blank, f)
    except (TypeError, ValueError) as error:
        if isinstance(error, ValueError) and not isinstance(error.__cause__, IndexError):
            raise
        raise ValueError(
            f"f(t, x) fails for an x of {len(low)} number(s); give the box one for each state."
        ) from error
    T = read_horizon(system, T)
    problem = system.f, low, high, T
    largest, place = _search(*lax.stop_gradient(problem))
    return with_derivatives_of(largest, _slope, *differentiable_up_to(1, problem, ONCE), place)


def _read_box(box: Any) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    try:
        low, high = box
    except (TypeError, ValueError) as error:
        raise ValueError("box must be a pair (low, high).") from error
    ends = read(low, "The box's low end"), read(high, "The box's high end")
    shapes, size = [end.values.shape for end in ends], max(end.values.size for end in ends)
    dtype = common_dtype(*ends)
    if dtype.kind == "c" or size == 0 or any(shape not in [(), (size,)] for shape in shapes):
        raise ValueError(
            "The box's ends must be real, with one number for each state, but are "
            f"{dtype} with shapes {shapes[0]} and {shapes[1]}."
        )
    low, high = (end.values for end in ends)
    if not is_traced((low, high)) and np.any(low > high):
        raise ValueError("The box is empty, since its low end is above its high end.")
    low, high = (jnp.broadcast_to(cast(end, dtype), size) for end in ends)
    return low, high


def _slope(f: Formula, low: Array, high: Array, T: Array, place: Float[Array, " n+1"]) -> Array:
    """‖Df‖ at a place in the unit cube, whose first coordinate is the time."""
    t, x = T * place[0], (1 - place[1:]) * low + place[1:] * high
    D, value = jax.jacfwd(lambda x: (f(t, x),) * 2, has_aux=True)(x)
    finite = jnp.isfinite(D).all() & jnp.isfinite(value).all()
    return jnp.where(finite, spectral_norms(jnp.where(finite, D, 0)), jnp.inf)


@compiled()
def _search(f: Formula, low: Array, high: Array, T: Array) -> tuple[Array, Array]:
    def slope(place: Array) -> Array:
        return _slope(f, low, high, T, place)

    def climb(place: Array) -> tuple[Array, Array]:
        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            value, place, uphill, length = state
            trial = jnp.clip(place + length * uphill, 0, 1)
            new, gradient = jax.value_and_grad(slope)(trial)
            # A face of the cube that blocks the way must not shorten the other components.
            blocked = jnp.where(gradient > 0, trial == 1, trial == 0)
            gradient = jnp.where(blocked | ~jnp.isfinite(gradient), 0, gradient)
            direction = gradient / (abs(gradient).max() + np.finfo(gradient.dtype).tiny)
            better = new > value
            kept = (
                jnp.where(better, *pair)
                for pair in [(new, value), (trial, place), (direction, uphill)]
            )
            return *kept, length * jnp.where(better, 1.5, 0.5).astype(length.dtype)

        first = jnp.full_like(T, -1), place, jnp.zeros_like(place), jnp.full_like(T, 0.01)
        return lax.fori_loop(0, _STEPS, step, first)[:2]

    points = jnp.asarray(_points(len(low) + 1), low.dtype)
    _, best = lax.top_k(lax.map(slope, points, batch_size=256), _CLIMBERS)
    values, places = jax.vmap(climb)(points[best])
    valid = (low <= high).all() & (T > 0)
    return jnp.where(valid, values.max(), jnp.nan), places[values.argmax()]


def _points(dimension: int) -> Float[np.ndarray, "count dimension"]:
    """A shifted Sobol sequence in the unit cube, its centre, and corners."""
    from scipy.stats import qmc  # slow to import

    generator = np.random.default_rng(0)
    corners = generator.integers(2, size=(2**_CORNER_BITS, dimension))
    bits = min(dimension, _CORNER_BITS)
    corners[:, :bits] = np.arange(len(corners))[:, None] >> np.arange(bits) & 1
    points = (
        qmc.Sobol(dimension, scramble=False).random(_SAMPLES) + generator.random(dimension)
    ) % 1
    special = np.vstack([np.full(dimension, 0.5), np.unique(corners, axis=0)])
    points[-len(special) :] = special
    return points
