"""`vmap` in chunks, over all devices and processes."""

import functools
import numbers
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxctrl._tracing.arrays import is_traced, is_whole
from jaxctrl._tracing.memory import require_memory, size_in_bytes, within_memory
from jaxctrl._tracing.programs import Program, split
from jaxctrl._tracing.sharding import gathered, is_on_explicit_mesh

# By default a device takes at most this many members, and its largest array this many bytes.
_MOST_MEMBERS, _MOST_BYTES = 4096, 2**25
# A prime, so that the arrays that grow with the batch can be told by their size.
_MARKER = 7919


def sweep(
    fn: Callable[..., Any],
    *batched: Any,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """`jax.vmap(fn)(*batched)`, compiled once and run in chunks on every device.

    Only one chunk is on the devices at a time, and the results gather in the host's memory, in the
    order of the inputs. Under `jax.distributed`, every process makes the same call with the same
    inputs, computes its share, and gets all the results. Under `jit`, `grad` or `jax.set_mesh` the
    chunks are a loop that is not split over devices.

    Args:
        fn: A function of one member of each batch, which returns a pytree of arrays. What all
            members share, it closes over. Pass `throw=False` to the verbs in it, or one failure
            ends the sweep.
        *batched: Pytrees whose arrays have the same length along their first axis. A list of
            numbers counts as an array.
        chunk_size: How many members are computed at once, rounded up to a multiple of the number of
            devices. By default each device takes 4096, or fewer if they are large.
        progress: Whether to show a bar. By default it shows in a terminal or a notebook.

    Returns:
        What `fn` returns, with the batch as the first axis of every array.

    Raises:
        ValueError: If the arrays differ in length, or `chunk_size` is not a positive integer.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.sweep(lambda A: jc.expm(A)[0, 0], [[[0.0]], [[1.0]], [[2.0]]]).round(3))
        [1.    2.718 7.389]
    """
    if not callable(fn):
        raise ValueError(f"sweep takes a function first, but got a {type(fn).__name__}.")
    if chunk_size is not None and not (is_whole(chunk_size) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive integer, but is {chunk_size!r}.")
    leaves, structure = _read_batch(batched)
    members = [jax.ShapeDtypeStruct(leaf.shape[1:], _canonical(leaf.dtype)) for leaf in leaves]
    # Tracing anew sees today's values of what fn closes over. Equal programs share compiled code.
    closed, shapes = jax.make_jaxpr(lambda *a: fn(*structure.unflatten(a)), return_shape=True)(
        *members
    )
    one = functools.partial(eval_jaxpr, closed.jaxpr, closed.consts)
    # What is tied to the caller's own mesh cannot move to that of the sweep.
    is_loop = is_traced((leaves, closed.consts, jnp.zeros(()))) or is_on_explicit_mesh(
        closed.consts
    )
    count = len(leaves[0])
    devices = 1 if is_loop else jax.device_count()
    size = chunk_size or devices * _members_that_fit(one, members)
    size = -(-min(size, max(count, 1)) // devices) * devices

    if is_loop:
        results = lax.map(lambda member: one(*member), gathered(leaves), batch_size=size)
    else:
        cure = "Return less for each member, or sweep in parts."
        require_memory(count * size_in_bytes(shapes), what="Gathering the results", cure=cure)
        leaves = [np.asarray(leaf) if is_on_explicit_mesh(leaf) else leaf for leaf in leaves]
        outputs = [np.empty((count, *each.shape), each.dtype) for each in jax.tree.leaves(shapes)]
        run = functools.partial(_run_chunk, *split(closed, orders=0), leaves)
        for start, stop in _chunks(count, size, progress):
            # The last member fills up the last chunk, so nothing new can fail there.
            parts = run(np.minimum(start + np.arange(size), count - 1))
            for whole, part in zip(outputs, parts, strict=True):
                whole[start:stop] = part[: stop - start]
        results = _on_the_host(outputs)
    return jax.tree.structure(shapes).unflatten(results)


def _read_batch(batched: tuple[Any, ...]) -> tuple[list[Any], Any]:
    def is_table(node: Any) -> bool:
        return isinstance(node, list | range) and all(
            isinstance(entry, numbers.Number) or is_table(entry) for entry in node
        )

    found, structure = jax.tree.flatten_with_path(batched, is_leaf=is_table)
    if not found:
        raise ValueError("sweep needs at least one batch of arrays after the function.")
    leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for _, leaf in found]
    for (path, _), leaf in zip(found, leaves, strict=True):
        name = f"batched{jax.tree_util.keystr(path)}"
        if leaf.ndim == 0 or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OSU"):
            raise ValueError(
                f"{name} is not an array of numbers with a batch axis; let the function close "
                "over what all members share."
            )
        if len(leaf) != len(leaves[0]):
            raise ValueError(
                f"Every array needs the same length along its first axis, but the first has "
                f"{len(leaves[0])} and {name} has {len(leaf)}."
            )
    return leaves, structure


def _canonical(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def _members_that_fit(one: Callable[..., Any], members: list[jax.ShapeDtypeStruct]) -> int:
    """A power of two, judged by the largest array that grows with the batch."""

    def sizes(jaxpr: Jaxpr) -> Iterator[int]:
        for variable in [*jaxpr.invars, *(v for step in jaxpr.eqns for v in step.outvars)]:
            kind: Any = variable.aval
            if hasattr(kind, "shape") and kind.size % _MARKER == 0:
                yield kind.size // _MARKER * kind.dtype.itemsize
        for step in jaxpr.eqns:
            for inner in jaxprs_in_params(step.params):
                yield from sizes(inner)

    batch = [jax.ShapeDtypeStruct((_MARKER, *each.shape), each.dtype) for each in members]
    largest = max(1, *sizes(jax.make_jaxpr(jax.vmap(one))(*batch).jaxpr))
    return min(2 ** max((_MOST_BYTES // largest).bit_length() - 1, 0), _MOST_MEMBERS)


def _chunks(count: int, size: int, progress: bool | None) -> Iterator[tuple[int, int]]:
    from tqdm import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not progress or jax.process_index() > 0
    with tqdm(total=count, desc="Sweeping", unit=" cases", disable=hidden) as bar:
        for start in range(0, count, size):
            yield start, min(start + size, count)
            bar.update(min(size, count - start))


def _run_chunk(
    program: Program, shared: list[Any], leaves: list[Any], indices: np.ndarray
) -> list[np.ndarray]:
    """Each process computes a share on its own devices, and then they exchange the results."""
    mesh = Mesh(np.array(jax.local_devices()), ("batch",))
    share = np.split(indices, jax.process_count())[jax.process_index()]

    def compute() -> list[np.ndarray]:
        everywhere, spread = (NamedSharding(mesh, PartitionSpec(*a)) for a in [(), ("batch",)])
        chunk = jax.device_put([leaf[share] for leaf in leaves], spread)
        return jax.device_get(_guarded(program, mesh, jax.device_put(shared, everywhere), chunk))

    if jax.process_count() == 1:
        return compute()
    from jax.experimental.multihost_utils import process_allgather

    # All hear of a failure, or the others would wait for ever.
    try:
        parts = compute()
    except Exception:
        process_allgather(np.array([-1, -1]))
        raise
    lengths = process_allgather(np.array([len(leaves[0]), len(share)]))
    if (lengths < 0).any():
        raise RuntimeError(f"The sweep failed in process {lengths[:, 0].argmin()}; see its error.")
    if (lengths != lengths[0]).any():
        raise ValueError("Every process must pass sweep the whole batch and the same chunk_size.")
    return process_allgather(parts, tiled=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(program: Program, mesh: Mesh, shared: list[Any], chunk: list[Any]) -> list[Any]:
    def each(shared: list[Any], chunk: list[Any]) -> list[Any]:
        return jax.vmap(functools.partial(program, shared))(*chunk)

    # Each device runs the whole program on its members, so none waits for another's loops.
    spread = PartitionSpec("batch")
    return jax.shard_map(
        each, mesh=mesh, in_specs=(PartitionSpec(), spread), out_specs=spread, check_vma=False
    )(shared, chunk)


_guarded = within_memory(_mapped)


def _on_the_host(arrays: list[np.ndarray]) -> list[jax.Array]:
    """JAX arrays that take no memory on an accelerator until they are used there."""
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        host = None
    with jax.default_device(host):
        return jax.device_put(arrays)
