"""What an Optax optimiser proposes."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def read_optimizer(optimizer: Any) -> Any:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise ValueError(
            "optimizer must be an Optax optimiser, such as optax.adam(1e-2), but is a "
            f"{type(optimizer).__name__}."
        )
    return optimizer


def propose(
    optimizer: Any, memory: Any, v: Float[Array, " unknowns"], gradient: Float[Array, " unknowns"]
) -> tuple[Float[Array, " unknowns"], Any]:
    """The optimiser's update for half the energy, and its new state."""
    import optax

    value = v @ v / 2

    def along_the_plane(point: Array) -> Array:
        # For optimisers with a line search. It is exact for a linear system without bounds.
        return value + (point - v) @ (gradient + (point - v) / 2)

    update, new = optax.with_extra_args_support(optimizer).update(
        gradient, memory, v, value=value, grad=gradient, value_fn=along_the_plane
    )
    new = jax.tree.map(lambda leaf, old: jnp.asarray(leaf, jnp.result_type(old)), new, memory)
    return jnp.asarray(update, v.dtype), new
