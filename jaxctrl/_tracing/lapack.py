"""The one door to LAPACK, for the package's factorisations and those in users' functions.

On a CPU, jaxlib 0.10.2 hands a large batch to its thread pool and blocks one of the pool's own
threads until that is done. As many independent batches as there are cores then wait for ever. A
single matrix is factored in place, so a batch is taken one matrix at a time here.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Inexact

from jaxctrl._tracing.compilation import full_precision

# JAX's primitives that take one stack of matrices.
FACTORISATIONS = frozenset(
    {"cholesky", "eig", "eigh", "hessenberg", "lu", "qr", "schur", "svd", "tridiagonal"}
)


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of arrays, the first a matrix, that loops over a batch of those on a CPU."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @full_precision
    def _(_size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if each else None for each in batched])

        def in_turn(*arrays: Array) -> Any:
            def member(rows: list[Array | None]) -> Any:
                return wrapped(*(a if r is None else r for a, r in zip(arrays, rows, strict=True)))

            return lax.map(member, [a if b else None for a, b in zip(arrays, batched, strict=True)])

        if batched[0]:
            result = lax.platform_dependent(*arrays, cpu=in_turn, default=together)
        else:
            # These are only more columns, but an enclosing `vmap` may still bring more matrices.
            result = one_at_a_time(together)(*arrays)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@full_precision
def triangular_solve(
    matrix: Inexact[Array, "n n"], right: Inexact[Array, "rows columns"], **form: bool
) -> Inexact[Array, "rows columns"]:
    """`lax.linalg.triangular_solve`, with all its derivatives."""
    is_transposed = form.pop("transpose_a", False)
    triangle = (jnp.tril if form.get("lower") else jnp.triu)(matrix)
    if form.get("unit_diagonal"):
        triangle = jnp.where(jnp.eye(len(matrix), dtype=bool), 1, triangle)
    triangle = triangle.conj() if form.get("conjugate_a") else triangle
    triangle = triangle.T if is_transposed else triangle

    def product(x: Array) -> Array:
        return triangle @ x if form.get("left_side") else x @ triangle

    def solver(transpose: bool) -> Callable[[Any, Array], Array]:
        def substitute(matrix: Array, right: Array) -> Array:
            return lax.linalg.triangular_solve(matrix, right, transpose_a=transpose, **form)

        return lambda _, right: one_at_a_time(substitute)(lax.stop_gradient(matrix), right)

    return lax.custom_linear_solve(product, right, solver(is_transposed), solver(not is_transposed))
