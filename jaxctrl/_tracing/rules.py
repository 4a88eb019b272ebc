"""One operation of a trace as a function, and its derivative rule as a trace."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

_Run = Callable[..., Sequence[Any]]


def bound(primitive: Primitive, settings: dict[str, Any]) -> _Run:
    def run(*operands: Any) -> Sequence[Any]:
        result = primitive.bind(*operands, **primitive.get_bind_params(settings))
        return result if primitive.multiple_results else [result]

    return run


def forward_rule(run: _Run, kinds: list[Any], from_reverse: bool = False) -> Any:
    """A jaxpr from operands of these types and their tangents to results and theirs.

    Only floating-point arrays have tangents. `from_reverse` transposes a reverse rule, because
    the solvers take Jacobians in forward mode.
    """

    def rule(operands: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
        def smooth(free: list[Any]) -> tuple[list[Any], Any]:
            results = run(*_replace_inexact(operands, free))
            return _inexact(results), results

        free = _inexact(operands)
        if not from_reverse:
            _, changes, results = jax.jvp(smooth, (free,), (tangents,), has_aux=True)
            return results, changes
        values, pull_back, _ = jax.vjp(smooth, free, has_aux=True)
        return run(*operands), jax.linear_transpose(pull_back, values)((tangents,))[0]

    return jax.make_jaxpr(rule)(kinds, _inexact(kinds))


def with_forward_rule(primal: _Run, rule: _Run) -> _Run:
    """`primal`, with a rule in the form of `forward_rule`."""
    function = jax.custom_jvp(lambda *operands: list(primal(*operands)))

    @function.defjvp
    def _(operands: Any, tangents: Any) -> tuple[Any, Any]:
        changes = [t for x, t in zip(operands, tangents, strict=True) if _is_inexact(x)]
        both = list(rule(*operands, *changes))
        # Each floating-point result is there twice.
        count = len(both) - len(_inexact(both)) // 2
        results, rest = both[:count], iter(both[count:])
        return results, [
            next(rest) if _is_inexact(x) else np.zeros(np.shape(x), jax.dtypes.float0)
            for x in results
        ]

    return function


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.inexact)


def _inexact(values: Sequence[Any]) -> list[Any]:
    return list(filter(_is_inexact, values))


def _replace_inexact(values: Sequence[Any], new: Sequence[Any]) -> list[Any]:
    rest = iter(new)
    return [next(rest) if _is_inexact(value) else value for value in values]
