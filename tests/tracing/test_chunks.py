"""A batch that is taken in chunks, and redone only where needed."""

import jax
import numpy as np
import pytest

from jaxctrl._tracing.batches import in_chunks
from jaxctrl._tracing.fallback import unless_trusted


@pytest.mark.parametrize("size", [4, 11])
def test_chunks_keep_the_order_and_only_the_needed_members_are_replaced(size):
    def member(x, shared):
        doubled = in_chunks(lambda x, shared: (shared * x, shared), 4, x, shared)
        return unless_trusted(x % 3 == 0, doubled, lambda x: (-x, 0 * x), 4, x)

    x = np.arange(2.0 * size).reshape(2, size)
    found = jax.jit(jax.vmap(jax.vmap(member, (0, None)), (0, None)))(x, 2.0)
    np.testing.assert_array_equal(found, np.where(x % 3 > 0, [-x, 0 * x], [2 * x, 2 + 0 * x]))
