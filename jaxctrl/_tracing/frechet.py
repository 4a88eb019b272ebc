"""Derivatives of matrix functions, of every order, as one JAX primitive.

The primitive is the k-th Fréchet derivative Dᵏf(A)[E₁, …, Eₖ] of a stack of matrices. Each
transformation maps it to itself, so the algorithm for f always sees the whole batch and may use
loops whose length depends on the data:

- `vmap` adds a batch axis.
- The derivative with respect to A is the primitive of order k + 1.
- tr(E₀ Dᵏf(A)[E₁, …, Eₖ]) is symmetric in E₀, …, Eₖ, being a derivative of the trace of f's
  antiderivative. So the transpose in Eᵢ puts the transposed cotangent in its place.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact

from jaxctrl._tracing.batches import is_on_one_cpu, over_chunks
from jaxctrl._tracing.compilation import compiled

# With this many entries in each, the stacks of one algorithm stay in a processor's cache. That
# pays at middle sizes, whose chunks have these lengths.
_CHUNK_ENTRIES, _CHUNK_LENGTHS = 8192, range(32, 512)


class MatrixFunctions(NamedTuple):
    """Power series in one matrix, with scalar coefficients, that are computed together."""

    # Only forward-mode differentiation has to pass through the algorithm.
    algorithm: Callable[[Array], tuple[Array, ...]]
    outputs: int

    def __call__(self, A: Inexact[Array, "*batch n n"]) -> list[Inexact[Array, "*batch n n"]]:
        return _derivative.bind(A, functions=self)


@compiled("functions")
def _evaluate(A: Array, *directions: Array, functions: MatrixFunctions) -> list[Array]:
    if A.size == 0:
        return [A] * functions.outputs

    def differentiate(A: Array, *directions: Array) -> tuple[Array, ...]:
        if not directions:
            return functions.algorithm(A)
        return jax.jvp(lambda A: differentiate(A, *directions[1:]), (A,), directions[:1])[1]

    flat = (math.prod(A.shape[:-2]), *A.shape[-2:])
    stacks, size = [each.reshape(flat) for each in (A, *directions)], flat[0]
    length = _CHUNK_ENTRIES // A.shape[-1] ** 2
    if length in _CHUNK_LENGTHS and size >= 8 * length and is_on_one_cpu():
        results = over_chunks(lambda take: differentiate(*map(take, stacks)), size, length)
    else:
        results = differentiate(*stacks)
    return [each.reshape(A.shape) for each in results]


def _jvp(primals: Any, tangents: Any, *, functions: MatrixFunctions) -> tuple[Any, Any]:
    bind = functools.partial(_derivative.bind, functions=functions)
    terms = [
        bind(*primals[:i], tangent, *primals[i + 1 :]) if i else bind(*primals, tangent)
        for i, tangent in enumerate(tangents)
        if type(tangent) is not ad.Zero
    ]
    return bind(*primals), [
        functools.reduce(operator.add, parts) for parts in zip(*terms, strict=True)
    ]


def _transpose(cotangents: Any, *arguments: Any, functions: MatrixFunctions) -> list[Array | None]:
    (slot,) = (i for i, each in enumerate(arguments) if ad.is_undefined_primal(each))
    before, after = arguments[:slot], arguments[slot + 1 :]
    terms = [
        _derivative.bind(*before, cotangent.mT, *after, functions=functions)[i].mT
        for i, cotangent in enumerate(cotangents)
        if type(cotangent) is not ad.Zero
    ]
    total = functools.reduce(operator.add, terms) if terms else None
    return [total if i == slot else None for i in range(len(arguments))]


def _batch(_axis: Any, arguments: Any, axes: Any, *, functions: MatrixFunctions) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        return _derivative.bind(*arguments, functions=functions), [None] * functions.outputs
    pairs = list(zip(arguments, axes, strict=True))
    stacks = (each[None] if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in pairs)
    results = _derivative.bind(*jnp.broadcast_arrays(*stacks), functions=functions)
    return results, [0] * functions.outputs


_derivative = Primitive("frechet_derivative")
_derivative.multiple_results = True
_derivative.def_impl(_evaluate)
_derivative.def_abstract_eval(lambda A, *_, functions: [A] * functions.outputs)
mlir.register_lowering(_derivative, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_derivative] = _jvp
ad.primitive_transposes[_derivative] = _transpose
batching.fancy_primitive_batchers[_derivative] = _batch
