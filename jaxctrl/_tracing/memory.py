"""Refuse a program that cannot fit in memory, and raise if one runs out all the same.

XLA lays out all the arrays of a program when it compiles it, so the need is known before the run.
Such a run is also awaited. If jaxlib 0.10 cannot allocate a result, `block_until_ready` raises, but
reading any result as a number waits for ever.
"""

import functools
import gc
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxctrl._tracing.arrays import is_staging, is_traced
from jaxctrl._tracing.free_memory import free_memory

# Arguments with fewer entries in all, and programs that need fewer bytes, are not worth a check.
_FEW_ENTRIES, _FEW_BYTES = 2**12, 2**26
# Threads and the matrix libraries take memory that XLA does not count.
_RESERVE, _RESERVED_SHARE = 2**27, 1 / 32
# Under `vmap`, tracing a copy is worth it if so many times the arguments would not fit, and
# compiling the copy if so many would not.
_GROWTH_OF_RESULTS, _GROWTH_OF_WORK = 2**13, 2**9
_CURE = "Use fewer states, a smaller batch or more memory."


class NotEnoughMemory(MemoryError):
    """A `MemoryError` whose message is a sentence for the user."""


def within_memory(jitted: Any) -> Callable[..., Any]:
    """A function from `jax.jit` that raises `MemoryError` where it would not fit.

    Inside another `jit` nothing is checked, because the program that will run is the outer one.
    """

    @functools.lru_cache(maxsize=64)
    def known(_signature: Any) -> list[int]:
        return []

    @functools.wraps(jitted)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = _arrays_beneath(leaves)
        if not _is_large_run(arrays):
            return jitted(*args, **kwargs)
        device = _device(arrays)
        needs = known((structure, device, *map(_kind, leaves)))
        if not needs and not is_traced(leaves):
            needs.append(_need(jitted.trace(*args, **kwargs), arrays, device))
        elif not needs and any(dict(_batches(leaf)) for leaf in leaves):
            needs.append(_need_of_batch(jitted, structure, leaves, device))
        if needs and needs[0] < _FEW_BYTES and not is_traced(leaves):
            return jitted(*args, **kwargs)
        require_memory(sum(needs), device)
        return _awaited(functools.partial(jitted, *args, **kwargs))

    return call


def fits(size: int, device: Any = None) -> bool:
    """Whether so many more bytes can be taken now, on a device or else on the host."""
    return size < _FEW_BYTES or _with_reserve(size) <= free_memory(device).size


def require_memory(
    size: int,
    device: Any = None,
    *,
    at_least: bool = False,
    what: str = "This problem",
    cure: str = _CURE,
) -> None:
    """Raise `MemoryError`, with the figures, unless so many bytes fit."""
    if fits(size, device):
        return
    gc.collect()  # Earlier results may be held by nothing but a cycle.
    if not fits(size, device):
        free = free_memory(device)
        raise NotEnoughMemory(
            f"{what} needs {'at least' if at_least else 'about'} {_text(_with_reserve(size))} of "
            f"memory, but only {_text(free.size)} is free {free.where}. {cure}"
        )


def size_in_bytes(tree: Any) -> int:
    """Of all the arrays in a pytree, or of those that its shapes stand for."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def device_of(tree: Any) -> Any:
    """Where a computation on these known arrays runs."""
    return _device(jax.tree.leaves(tree))


def _is_large_run(arrays: list[Any]) -> bool:
    if sum(array.size for array in arrays) < _FEW_ENTRIES or is_traced(arrays):
        return False
    return not (jax.config.jax_disable_jit or is_staging())  # pyright: ignore[reportAttributeAccessIssue]


def _need(traced: Any, arrays: list[Any], device: Any) -> int:
    """The bytes of results and working arrays. A plain call reuses what it compiles."""
    results = size_in_bytes(traced.out_info)
    # Compiling takes seconds, and the results alone may settle the matter.
    if device.platform == "cpu" or jax.device_count() == 1:
        require_memory(results, device, at_least=True)
    layout = traced.lower().compile().memory_analysis()
    if layout is None:
        return results
    # NumPy arguments are copied, if the program reads them.
    present = size_in_bytes([array for array in arrays if isinstance(array, jax.Array)])
    copies = max(layout.argument_size_in_bytes - present, 0)
    return copies + layout.output_size_in_bytes + layout.temp_size_in_bytes


def _need_of_batch(jitted: Any, structure: Any, leaves: list[Any], device: Any) -> int:
    """`vmap` hides the program that it runs, so this traces a copy. A small batch gets zero."""
    kept = [leaf for leaf in leaves if _is_array(leaf)]
    arrays, batches = _arrays_beneath(kept), [dict(_batches(leaf)) for leaf in kept]
    headroom = free_memory(device).size / size_in_bytes(arrays)
    if headroom > _GROWTH_OF_RESULTS:
        return 0
    sizes = {trace: size for batch in batches for trace, size in batch.items()}

    def copy(*stacks: Any) -> list[Any]:
        def member(*parts: Any) -> None:
            supply = iter(parts)
            args, kwargs = structure.unflatten(
                [next(supply) if _is_array(x) else x for x in leaves]
            )
            # Returning them through `vmap` would give each member a copy of what all share.
            results.extend(map(_beneath, jax.tree.leaves(jitted(*args, **kwargs))))

        mapped, results = member, []
        for trace in reversed(sizes):
            mapped = jax.vmap(mapped, tuple(0 if trace in batch else None for batch in batches))
        mapped(*stacks)
        return results

    def stack(leaf: Any, batch: dict[int, int]) -> jax.ShapeDtypeStruct:
        axes = [size for trace, size in sizes.items() if trace in batch]
        return jax.ShapeDtypeStruct((*axes, *leaf.shape), jax.typeof(leaf).dtype)

    traced = jax.jit(copy).trace(*map(stack, kept, batches))
    if headroom > _GROWTH_OF_WORK:
        return size_in_bytes(traced.out_info)
    return _need(traced, arrays, device)


def _awaited(run: Callable[[], Any]) -> Any:
    try:
        results = run()
        jax.block_until_ready(_arrays_beneath(jax.tree.leaves(results)))
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
            raise
        raise NotEnoughMemory(f"This problem ran out of memory. {_CURE}") from error
    return results


def _layers(leaf: Any) -> Iterator[Any]:
    """A value, and in turn what each `vmap` or derivative has wrapped in it."""
    yield leaf
    if isinstance(leaf, Tracer):
        inner = getattr(leaf, "val" if hasattr(leaf, "batch_dim") else "primal", None)
        if inner is not None:
            yield from _layers(inner)


def _beneath(leaf: Any) -> Any:
    return [*_layers(leaf)][-1] if isinstance(leaf, Tracer) else leaf


def _arrays_beneath(leaves: list[Any]) -> list[Any]:
    """A derivative may wrap a Python number, which is left out."""
    return [leaf for leaf in map(_beneath, leaves) if _is_array(leaf)]


def _batches(leaf: Any) -> Iterator[tuple[int, int]]:
    """For each `vmap` over a value, its identity and its length."""
    for layer in _layers(leaf):
        if isinstance(getattr(layer, "batch_dim", None), int):
            yield id(layer._trace), layer.val.shape[layer.batch_dim]


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | Tracer)


def _kind(leaf: Any) -> Any:
    """What the compiled program depends on. Other leaves than arrays may be static."""
    if not _is_array(leaf):
        return leaf
    return leaf.dtype, *((type(layer), np.shape(layer)) for layer in _layers(leaf))


def _device(arrays: list[Any]) -> Any:
    largest = max(arrays, key=np.size)
    if not isinstance(largest, jax.Array):
        return jax.local_devices()[0]
    return min(largest.sharding.addressable_devices, key=lambda device: device.id)


def _with_reserve(size: int) -> float:
    return size * (1 + _RESERVED_SHARE) + _RESERVE


def _text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
