"""The public transition matrix and Gramians, for constant and varying coefficients."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxctrl._collocation import discrete, varying
from jaxctrl._collocation.meshes import read_resolution
from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, hermitian_part
from jaxctrl._linear.gramians import constant_gramian
from jaxctrl._linear.transition import constant_transition
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.times import read_horizon, read_times
from jaxctrl._tracing.arrays import Numbers, cast, real_dtype
from jaxctrl._tracing.compilation import compiled


def gramian(system: Any, T: Any, *, resolution: int | None = None) -> Inexact[Array, "n n"]:
    """The controllability Gramian W = ∫₀ᵀ Φ(T, t)BB*Φ(T, t)* dt, or the sum over T steps.

    Above order one this is the n×n Gramian of the position; `system.first_order()` gives the
    full one. W is formed from `gramian_factor`, so it is accurate to rounding on stiff systems
    and long horizons too. Do not solve with it: `minimum_energy` keeps twice as many digits.
    The cost is O(n³ log(‖A‖T)). A time-varying system is integrated as in `transition_matrix`.

    Args:
        system: A linear system of any order, continuous, discrete or time-varying.
        T: The horizon. It may be `inf` for a stable time-invariant system.
        resolution: For a time-varying system, a number of equal intervals to integrate on. By
            default the mesh adapts, except under `jit` and `vmap`, where it has 16 intervals.

    Returns:
        W, which is Hermitian. Under a JAX transformation it is NaN where a plain call raises.

    Raises:
        ValueError: If T is not positive, is `inf` for a system that is not stable, W overflows, or
            the mesh is too coarse.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.gramian(jc.LinearSystem([[0, 1], [0, 0]], [0, 1]), 3))
        [[9.  4.5]
         [4.5 3. ]]
    """
    return _gramian(system, T, resolution, factor=False)


def gramian_factor(system: Any, T: Any, *, resolution: int | None = None) -> Inexact[Array, "n n"]:
    """The lower triangular L with a diagonal that is not negative and LL* = `gramian(system, T)`.

    W is formed only if it is well conditioned, so L resolves directions that are 1/eps² times
    weaker than the strongest, and exists when W is singular. Its derivative exists only where W is
    not. Above 16 states, L may be right only to rounding in each row, so that its weak columns lose
    eps·cond(L).

    Args:
        system: A linear system of any order, continuous, discrete or time-varying.
        T: The horizon. It may be `inf` for a stable time-invariant system.
        resolution: For a time-varying system, a number of equal intervals to integrate on. By
            default the mesh adapts, except under `jit` and `vmap`, where it has 16 intervals.

    Returns:
        L. Failures are reported as in `gramian`, and the cost is the same.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.gramian_factor(jc.LinearSystem(-2, 6), float("inf")).round(12))
        [[3.]]
    """
    return _gramian(system, T, resolution, factor=True)


@compiled("factor")
def _from_root(G: Inexact[Array, "n columns"], T: Float[Array, ""], factor: bool) -> Array:
    G = factorisations.at_least_square(G) * jnp.where(T > 0, 1, jnp.nan)
    if not factor:
        return hermitian_part(G @ adjoint(G))
    return factorisations.smooth_triangular_factor(G)


def transition_matrix(
    system: Any, t: Any, t0: Any = 0, *, resolution: int | None = None
) -> Inexact[Array, "*times N N"]:
    """The matrix Φ(t, t0) that takes the state at t0 to the state at t when there is no input.

    It is exp(A(t - t0)), or the power t - t0 of A in discrete time. Above order one it acts on
    the first-order state. An undamped second-order system uses `wave_kernels` and any other
    continuous system `expm`, with their accuracy. The cost is O(n³ log(‖A‖|t - t0|)).

    A time-varying system is integrated by Radau collocation, at O(n³) for each interval of a mesh
    and for each t. No interval's estimated error exceeds 1e-11 of the largest entry (1e-5 in single
    precision), unless the rounding of a stiff A(t) does. The mesh has an edge at each of the
    system's `jumps`. A few other jumps are found, but their times have no derivative, and a pulse
    shorter than |t - t0|/100 can be missed. The mesh follows A(t), not its derivatives in
    parameters: for a sin(100t) at a = 0, set `resolution`. In discrete time there is no mesh, and Φ
    is the product A(t - 1)···A(t0).

    Args:
        system: A linear system of any order, continuous, discrete or time-varying.
        t: A time, or a 1-D array of times, which then form the first axis of the result.
        t0: The starting time. It may follow t, if A is invertible in discrete time.
        resolution: For a time-varying system, a number of equal intervals to integrate on. By
            default the mesh adapts, except under `jit` and `vmap`, where it has 16 intervals.

    Returns:
        Φ(t, t0). Under a JAX transformation it is NaN where a plain call raises `ValueError`,
        as it does when the mesh is too coarse.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.transition_matrix(jc.SecondOrderSystem(0, 1), 5, 2))
        [[ 1.  3.]
         [-0.  1.]]
    """
    system = varying.read_linear(system, "transition matrix")
    resolution, real = read_resolution(resolution), real_dtype(system._dtype)
    end, start = read_times(system, t, "t").values, read_times(system, t0, "t0").values
    if start.ndim and end.ndim and start.shape != end.shape:
        raise ValueError(f"t and t0 must have one length, but have {len(end)} and {len(start)}.")
    if isinstance(system, TimeInvariantSystem):
        return constant_transition(system, end, start)
    t, t0 = jnp.broadcast_arrays(*(cast(Numbers("t", each, None), real) for each in (end, start)))
    if system.discrete:
        return discrete.transition(system, t, t0)
    return varying.transition(system, t, t0, resolution)


def _gramian(system: Any, T: Any, resolution: Any, *, factor: bool) -> Array:
    system, resolution = varying.read_linear(system, "Gramian"), read_resolution(resolution)
    if isinstance(system, TimeInvariantSystem):
        return constant_gramian(system, T, factor=factor)
    T = read_horizon(system, T)
    if system.discrete:
        return discrete.gramian(system, T, factor=factor)
    return _from_root(varying.gramian_root(system, T, resolution), T, factor)
