"""Closing the loop with state feedback."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact

from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.higher_order import HigherOrderSystem
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.nonlinear import require_matrices
from jaxctrl._systems.second_order import SecondOrderSystem
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl._systems.states import numbers_of
from jaxctrl._systems.time_varying import TimeVaryingSystem
from jaxctrl._tracing.arrays import Numbers, cast, common_dtype, is_traced, read
from jaxctrl._tracing.compilation import compiled, full_precision

_KINDS = LinearSystem | SecondOrderSystem | HigherOrderSystem | TimeVaryingSystem


def feedback(system: Any, gains: Any) -> Any:
    """The closed loop under u = v - F₀q - F₁q' - … - F_(l-1)q⁽ˡ⁻¹⁾, whose input is v.

    Each coefficient A_j becomes A_j + BF_j. So x' = Ax + Bu becomes x' = (A - BF)x + Bv, and a
    second-order system gets the stiffness K + BF₀ and the damping D + BF₁. Feedback changes the
    eigenvalues, but not what can be controlled. It can be traced, and costs one product a gain.

    Args:
        system: A linear or semilinear system of any order, in continuous or discrete time.
        gains: The m×n matrices [F₀, …, F_(l-1)], position first, with None for a zero. Or one
            m×nl matrix that holds them side by side, as pole placement or LQR on
            `system.first_order()` gives it. With one input, a vector is a row.

    Returns:
        A system of the same kind, with the same B and C.

    Example:
        >>> import jaxctrl as jc
        >>> loop = jc.feedback(jc.SecondOrderSystem(K=1, B=2), [3, 4])
        >>> print(loop.K, loop.D)
        [[7.]] [[8.]]
    """
    system = as_system(system)
    if isinstance(system, SemilinearSystem):
        linear = feedback(system.linear, gains)
        if linear._dtype != system._dtype:
            return SemilinearSystem(linear, system.f, jumps=system.jumps)
        return eqx.tree_at(lambda system: system.linear, system, linear)
    require_matrices(system)
    if not isinstance(system, _KINDS):
        raise ValueError(
            f"A {type(system).__name__} has no term Bu to feed the state back through."
        )
    if system._inputs == 0:
        raise ValueError("The system has no inputs to feed the state back to; give it a matrix B.")
    given = _read_gains(system, gains)
    dtype = common_dtype(numbers_of(system), *(F for F in given if F is not None))
    return _closed(system._astype(dtype), [F if F is None else cast(F, dtype) for F in given])


def _read_gains(system: System, gains: Any) -> list[Numbers | None]:
    """One m×n gain for each derivative."""
    m, n, order = system._inputs, system._size, system.order
    has_gaps = isinstance(gains, list | tuple) and any(F is None for F in gains)
    if not has_gaps:
        whole = _read_whole(gains)
        if whole is not None and _fits(whole.values.shape, m, n * order):
            matrix = whole.values.reshape(m, n * order)
            gains = [matrix[:, k * n : (k + 1) * n] for k in range(order)]
            return [whole._replace(values=F) for F in gains]
    is_list = isinstance(gains, list | tuple) or getattr(gains, "ndim", 0) > 1
    if is_list and not hasattr(gains, "toarray") and len(gains) == order:
        parts = [F if F is None else read(F, f"The gain F{k}") for k, F in enumerate(gains)]
        if all(F is None or _fits(F.values.shape, m, n) for F in parts):
            return [F if F is None else F._replace(values=F.values.reshape(m, n)) for F in parts]
    several = f", or a list of {order} of shape {(m, n)} with None for a zero" if order > 1 else ""
    raise ValueError(
        f"gains must be a matrix of shape {(m, n * order)}, with a row for each input and a "
        f"column for each state{several}."
    )


def _read_whole(gains: Any) -> Numbers | None:
    """The gains as one array, unless they are a list of gains that are written in unlike ways."""
    try:
        return read(gains, "gains")
    except ValueError:
        if isinstance(gains, list | tuple) and any(hasattr(F, "__len__") for F in gains):
            return None
        raise


def _fits(shape: tuple[int, ...], rows: int, columns: int) -> bool:
    """Whether this is the shape, or that of a vector which fills its one row or column."""
    vectors = [(), (rows * columns,), (columns, rows)] if 1 in (rows, columns) else []
    return shape in [(rows, columns), *vectors] and np.prod(shape) == rows * columns


def _closed(system: Any, gains: list[Inexact[Array, "m n"] | None]) -> System:
    if isinstance(system, TimeVaryingSystem):
        return _closed_in_time(system, gains[0])
    if isinstance(system, LinearSystem):
        return eqx.tree_at(lambda loop: loop.A, system, _add(system.A, system.B, gains[0], -1))
    if isinstance(system, HigherOrderSystem):
        pairs = zip(system.coefficients, [*gains, None], strict=True)
        coefficients = tuple(_add(A, system.B, F) for A, F in pairs)
        return eqx.tree_at(lambda loop: loop.coefficients, system, coefficients)
    stiffness, damping = gains
    if damping is not None and not is_traced(damping) and not np.asarray(damping).any():
        damping = None  # An undamped system stays one, and keeps its wave kernels.
    return eqx.tree_at(
        lambda loop: (loop.K, loop.D),
        system,
        (_add(system.K, system.B, stiffness), _add(system.D, system.B, damping)),
        is_leaf=lambda node: node is None,
    )


def _closed_in_time(system: TimeVaryingSystem, F: Array | None) -> TimeVaryingSystem:
    @full_precision
    def closed(t: Array) -> Array:
        A, B = system._coefficients(t)
        return A if F is None else A - B @ F

    return TimeVaryingSystem(
        closed, system.B, system.C, discrete=system.discrete, jumps=system.jumps
    )


def _add(A: Array | None, B: Array, F: Array | None, sign: int = 1) -> Array | None:
    """A ± BF, where None is zero."""
    result = A if F is None else _add_product(A, B, F, sign)
    if result is not None and not is_traced(result) and not np.isfinite(result).all():
        raise ValueError(f"The closed loop overflows {B.dtype}; use smaller gains.")
    return result


@compiled("sign")
def _add_product(A: Array | None, B: Array, F: Array, sign: int) -> Array:
    return B @ F if A is None else A + sign * (B @ F)
