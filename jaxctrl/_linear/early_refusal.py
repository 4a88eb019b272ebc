"""Refuse a large plan at once if only the square-root method could give it, and that cannot fit.

The direct method would otherwise spend its O(n³) operations first, for nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Bool

from jaxctrl._linear.direct.solve import room_for
from jaxctrl._linear.direct.step import make_step, series_lengths
from jaxctrl._linear.problem import Ends, Model
from jaxctrl._tracing.low_optimisation import lightly_compiled
from jaxctrl._tracing.memory import device_of, fits, require_memory, size_in_bytes

# Below this many states the direct method takes no longer than this check.
_LARGE = 400


def refuse_if_hopeless(model: Model, ends: Ends, room: int, careful: Callable[..., Any]) -> None:
    """For known numbers, where the direct method has `room` steps and `careful` is the other."""
    if model.size < _LARGE:
        return
    size, device = size_in_bytes(jax.eval_shape(careful, model, ends)), device_of(model)
    if not fits(size, device) and _is_beyond_direct(model, ends, room=room):
        require_memory(
            size,
            device,
            at_least=True,
            what="This plan is stiff or ill-conditioned, and so",
            cure="Shorten the horizon, aim at fewer outputs, or use fewer states or more memory.",
        )


@lightly_compiled("room")
def _is_beyond_direct(model: Model, ends: Ends, room: int) -> Bool[Array, ""]:
    """Whether there are too many steps, or too few for W to have full rank. It costs O(n²)."""
    steps = make_step(model, 2 * room.bit_length(), None).steps
    coefficients = 1 if model.system.discrete else series_lengths(model.T.dtype, False)[0]
    unknowns = steps * coefficients * model.system._inputs
    return (steps > room_for(model, room)) | (unknowns < len(ends.x1))
