"""Sharma and George's contraction constant, and a sharp one."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._collocation.meshes import read_resolution
from jaxctrl._plans.status import Status
from jaxctrl._semilinear.contraction.constants import constants
from jaxctrl._semilinear.contraction.kernel import kernel_problem
from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.options import read_order
from jaxctrl._systems.states import Task, read_output, read_task
from jaxctrl._systems.summaries import is_printable, summary
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import cast, is_traced, read
from jaxctrl._tracing.compilation import compiled

_OBSTACLES = {
    Status.UNREACHABLE: "the linear part cannot reach every such target, to working precision",
    Status.UNRESOLVED: "the mesh is too coarse; pass a larger resolution=, or shorten the horizon",
    Status.OVERFLOW: "the response overflows; shorten the horizon",
    Status.NOT_FINITE: "A(t) or B(t) gave NaN or infinity",
    Status.INVALID_INPUT: "an argument is not valid; call it outside jit and vmap to learn which",
}


class Contraction(eqx.Module):
    """Bounds on the factor by which the steering iteration shrinks distances between motions.

    S(t, s) is the response of the position at t to an impulse on the right-hand side at s, and
    P(t) takes a gap in the target to the least-energy input that closes it. All norms are 2-norms.

    Attributes:
        a: sup ‖S(t, s)‖.
        b: sup ‖B(t)‖.
        p: sup ‖P(t)‖.
        bound: The paper's αaT(1 + abpT), for the Lipschitz constant α. For another target than
            the position, the second a is the largest response of that target.
        sharp_bound: α sup_t ∫‖k(t, s)‖ds for the iteration's kernel k. It is at most `bound`.
        max_lipschitz: Every smaller α is certified.
        status: `Status.OK`, or why nothing can be certified: `UNREACHABLE`, `UNRESOLVED`,
            `OVERFLOW`, `NOT_FINITE` or `INVALID_INPUT`. Then both bounds are `inf`, and so is
            whichever of a, b and p is not known, and `max_lipschitz` is 0.

    Example:
        >>> import jaxctrl as jc
        >>> system, _, _, T = jc.examples.sharma_george_semilinear()
        >>> found = jc.contraction(system, T, lipschitz=1)
        >>> print(found.bound < 1, found.certified, f"{found.max_lipschitz:.2f}")
        False True 2.86
    """

    a: Float[Array, ""]
    b: Float[Array, ""]
    p: Float[Array, ""]
    bound: Float[Array, ""]
    sharp_bound: Float[Array, ""]
    max_lipschitz: Float[Array, ""]
    status: Int[Array, ""]

    @property
    def certified(self) -> Bool[Array, ""]:
        """Whether `sharp_bound < 1`, so that the iteration converges for all states and targets."""
        return self.sharp_bound < 1

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return "Contraction(...)"
        if self.status.ndim:
            count = f"{np.sum(self.certified)} of {self.status.size} certified"
            return f"Batch of contractions of shape {self.status.shape}: {count}"
        if (status := Status(int(self.status))) != Status.OK:
            return f"Contraction: not certified: {_OBSTACLES[status]}"
        lines = {
            "a, b, p": f"{self.a:.5g}, {self.b:.5g}, {self.p:.5g}",
            "bound": f"{self.bound:.5g}",
            "sharp": f"{self.sharp_bound:.3g}",
            "lipschitz": f"certified below {self.max_lipschitz:.3g}",
        }
        return summary(f"Contraction: {'' if self.certified else 'not '}certified", **lines)


def contraction(
    system: System,
    T: Any,
    *,
    lipschitz: Any,
    output: Any = None,
    derivatives: int = 0,
    resolution: int | None = None,
) -> Contraction:
    """Certify that the iteration of Sharma and George steers a semilinear system.

    The iteration is x ↦ g + ∫₀ᵀ k(t, s) f(s, x(s)) ds. If it contracts, every target is reached
    from every state, and the iteration finds the input. The test is sufficient, not necessary.

    Every figure errs upwards by an estimate of its error, which is not interval arithmetic: a, b
    and p by about 1e-7 in double precision, and the sharp bound by 0.02 % to 3 %, as does the a of
    a time-varying system. The cost is about 500 P² singular values of n×n matrices, for P intervals
    that span three radians of the fastest lasting oscillation each. All figures have first
    derivatives.

    Args:
        system: A semilinear system or just its linear part, real and in continuous time.
        T: The horizon.
        lipschitz: α with ‖f(t, x) - f(t, y)‖ ≤ α‖x - y‖ for all t, x and y. It is taken on trust.
        output: A matrix C, if only Cx(T) is aimed at. True takes the system's own C.
        derivatives: How many derivatives the target prescribes too; 1 for rest to rest.
        resolution: A number of equal intervals. By default the mesh adapts, except under `jit` and
            `vmap`. A mesh that is too coarse certifies nothing.

    Returns:
        A `Contraction`.

    Raises:
        ValueError: For a discrete or complex system, a wrong shape, T ≤ 0 or a negative α.

    Example:
        >>> import jaxctrl as jc
        >>> K = [[14, -2, 12], [10, 14, 30], [0, -12, 16]]
        >>> print(jc.contraction(jc.SecondOrderSystem(K, [0, 1, 1]), 1, lipschitz=1 / 80))
        Contraction: certified
          a, b, p    1.0316, 1.4142, 52.183
          bound      0.99463
          sharp      0.00437
          lipschitz  certified below 2.86
    """
    linear = as_system(system)._linear_part
    if linear.discrete:
        raise ValueError("The certificate is for continuous time, but the system is discrete.")
    linear, task = _read_target(linear, output, derivatives)
    if np.iscomplexobj(task.start):
        raise ValueError(
            "The certificate is for a real system and output; make states of the real and "
            "imaginary parts."
        )
    system, C = kernel_problem(linear, task)
    T, lipschitz = read_horizon(system, T), _read_lipschitz(lipschitz, system._dtype)
    figures, status = constants(system, C, T, read_resolution(resolution))
    is_position = len(task.target) == 1 and task.output is None
    return _certify(figures, status, T, lipschitz, is_position)


def _read_target(linear: System, output: Any, derivatives: Any) -> tuple[System, Task]:
    rows = 1 + read_order(derivatives, "derivatives", linear.order - 1)
    C = read_output(linear, output)
    target = np.zeros((rows, linear._size if C is None else len(C.values)), int)
    return read_task(linear, np.zeros(linear._size, int), target, output)


def _read_lipschitz(value: Any, dtype: np.dtype) -> Float[Array, ""]:
    numbers = read(value, "lipschitz")
    values = numbers.values
    if values.ndim or np.iscomplexobj(values) or not (is_traced(values) or values >= 0):
        raise ValueError(f"lipschitz must be one real number, at least 0, but is {value}.")
    return cast(numbers, dtype)


@compiled("is_position")
def _certify(
    figures: Float[Array, " 5"], status: Array, T: Array, lipschitz: Array, is_position: bool
) -> Contraction:
    status = jnp.where(lipschitz >= 0, status, np.int32(Status.INVALID_INPUT))
    ok = status == Status.OK
    resolved = ok | (status == Status.UNREACHABLE)
    known = jnp.stack([resolved, resolved, ok, ok, ok])
    a, b, p, reach, sharp = jnp.unstack(jnp.where(known, figures, 1))
    paper = a * T * (1 + (a if is_position else reach) * b * p * T)
    sharp = lax.min(sharp, paper)
    return Contraction(
        a=jnp.where(resolved, a, jnp.inf),
        b=jnp.where(resolved, b, jnp.inf),
        p=jnp.where(ok, p, jnp.inf),
        bound=jnp.where(ok, lipschitz * paper, jnp.inf),
        sharp_bound=jnp.where(ok, lipschitz * sharp, jnp.inf),
        max_lipschitz=jnp.where(ok, 1 / sharp, 0),
        status=status,
    )
