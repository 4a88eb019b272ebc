"""A function of time at any number of times, without a compilation for each number."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Real

from jaxctrl._tracing.arrays import is_traced

Times = Real[Array, "*times"]

# Enough times for matrix products to run at full speed and to hide the cost of a call.
_CHUNK, _LONG_CHUNK = 128, 8192
# A large batch fills the processor with fewer times.
_SHORT_CHUNK, _MOST_SAMPLES = 8, 2048
# Up to this many states, a whole chunk takes about a millisecond, so one time need not compile.
_FEW_STATES = 16


def chunk_length(times: Times, states: int, members: int) -> int:
    """How many times to take at once, for a batch of `members` systems."""
    if times.size == 1 and states * members > _FEW_STATES:
        return 1
    if times.size >= 2 * _LONG_CHUNK and members == 1:
        return _LONG_CHUNK
    return min(_CHUNK, max(_SHORT_CHUNK, _MOST_SAMPLES // max(members, 1)))


def sample_in_chunks(
    sample: Callable[[Any, Any], Array], motion: Any, times: Times, length: int
) -> Array:
    """`sample(motion, times)`, whose result has the times on its last axis but one.

    If nothing is traced, `sample` sees only vectors of `length` times. They are padded, and the
    results are cut and joined, on the host: on the device that too would compile for each shape.
    """
    if is_traced((motion, times)):
        return sample(motion, times)
    padded = np.zeros((max(1, -(-times.size // length)), length), times.dtype)
    padded.flat[: times.size] = np.asarray(times)
    chunks = [sample(motion, chunk) for chunk in padded]
    values = np.concatenate(chunks, axis=-2)[..., : times.size, :]
    values = values.reshape(*values.shape[:-2], *times.shape, values.shape[-1])
    return jax.device_put(values, _placement(chunks[0]))


def _placement(chunk: Array) -> jax.sharding.Sharding | None:
    """Where the results belong, if the motion is tied to certain devices."""
    sharding = chunk.sharding if chunk.committed else None
    if isinstance(sharding, jax.sharding.NamedSharding):
        # Only the axes of the batch keep their lengths.
        return sharding.update(spec=jax.P(*sharding.spec[: chunk.ndim - 2]))
    return sharding
