"""The derivative of the steering iteration at a plan."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxctrl._collocation import collocation
from jaxctrl._collocation.collocation import Grid
from jaxctrl._collocation.meshes import read_resolution
from jaxctrl._plans.plan import Path, Plan, require_one_plan
from jaxctrl._plans.status import Status, explain, first_failure
from jaxctrl._semilinear.contraction.arnoldi import spectral_radius
from jaxctrl._semilinear.contraction.kernel import Kernel, build_kernel, kernel_problem
from jaxctrl._semilinear.contraction.sampling import spread_over, tabulate
from jaxctrl._semilinear.contraction.suprema import upper_peak
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.nonlinear import require_matrices
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl._systems.summaries import batch_summary, is_printable, summary
from jaxctrl._tracing.arrays import is_double, is_traced
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.orders import differentiable_up_to

_NO_DERIVATIVES = "contraction_jacobian has no derivatives; differentiate contraction instead."


class ContractionJacobian(eqx.Module):
    """The size of the iteration's derivative v ↦ ∫₀ᵀ k(t, s) Df(s, x(s)) v(s) ds at a motion x.

    Attributes:
        norm: sup_t ∫‖k(t, s) Df(s, x(s))‖ds. Near x, no step grows by more than this factor.
        spectral_radius: The factor by which the steps shrink in the long run. The iteration
            converges near a fixed point if it is below 1.
        status: `Status.OK`, or why both are NaN.

    Example:
        >>> import jaxctrl as jc
        >>> local = jc.contraction_jacobian(jc.steer(*jc.examples.sharma_george_semilinear()))
        >>> print(local.spectral_radius <= local.norm < 1)
        True
    """

    norm: Float[Array, ""]
    spectral_radius: Float[Array, ""]
    status: Int[Array, ""]

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return "ContractionJacobian(...)"
        if self.status.ndim:
            return batch_summary("Jacobians", self.status == Status.OK)
        if (status := Status(int(self.status))) != Status.OK:
            return f"Jacobian of the iteration: failed: {explain(status, self.norm.dtype)}"
        lines = {"norm": f"{self.norm:.3g}", "radius": f"{self.spectral_radius:.5g}"}
        return summary("Jacobian of the iteration", **lines)


def contraction_jacobian(plan: Plan, *, resolution: int | None = None) -> ContractionJacobian:
    """The norm and the spectral radius of the steering iteration's derivative at a plan.

    Df comes from automatic differentiation along the plan's motion, and the kernel is that of the
    plan's own target. These figures are local, so they explain convergence but certify nothing.

    The norm has the accuracy and the cost of `contraction`'s sharp bound. The radius comes from
    Arnoldi's method, so the derivative is never stored. Neither can be differentiated.

    Args:
        plan: A plan that is `ok`, from `steer` or `refine`. A linear one gives zeros.
        resolution: A number of equal intervals, as for `contraction`.

    Returns:
        A `ContractionJacobian`. Under `jit` and `vmap`, a failed plan gives NaN and its status.

    Raises:
        ValueError: For a plan that failed, or a batch of plans.

    Example:
        >>> import jaxctrl as jc
        >>> print(jc.contraction_jacobian(jc.steer(*jc.examples.sharma_george_semilinear())))
        Jacobian of the iteration
          norm       0.00353
          radius     0.00053293
    """
    require_one_plan(plan, "contraction_jacobian")
    require_matrices(plan.system)
    if not is_traced(plan.status) and (status := Status(int(plan.status))) != Status.OK:
        raise ValueError(f"The plan failed ({status.name}), so it has no motion to linearise at.")
    path, resolution = plan._path, read_resolution(resolution)
    if isinstance(path.system, BilinearSystem):
        raise ValueError("A bilinear plan is not found by the iteration; pass a semilinear plan.")
    if not isinstance(path.system, SemilinearSystem):
        zero = jnp.where(plan.ok, jnp.zeros_like(plan.tol), jnp.nan)
        return ContractionJacobian(zero, zero, plan.status)
    path = differentiable_up_to(0, path, _NO_DERIVATIVES)
    system, C = kernel_problem(path.system, path.task)

    def build(edges: Array) -> tuple[tuple[Kernel, Array], Array]:
        kernel, D = _linearise(path, build_kernel(system, C, path.T, edges))
        return (kernel, D), kernel.excess

    (kernel, D), intervals = tabulate(build, path.system, path.T, resolution, path)
    if not is_traced(kernel.status) and kernel.status != Status.OK:
        unknown = jnp.full_like(plan.tol, jnp.nan)
        return ContractionJacobian(unknown, unknown, kernel.status)
    return _measure(kernel, D, plan.status, intervals)


@compiled()
def _linearise(path: Path, kernel: Kernel) -> tuple[Kernel, Float[Array, "P q n n"]]:
    """The kernel, judged together with the table of Df, and that table."""
    system, edges, times = path.system, kernel.edges, Grid.of(kernel.edges, path.T).times
    assert isinstance(system, SemilinearSystem)

    def slope(t: Array) -> Array:
        return jax.jacfwd(system.f, 1)(t, path.state(jnp.minimum(t, path.T))[: system._size])

    D = jax.vmap(jax.vmap(slope))(times)
    # Df is only integrated, so it may jump in an interval that is short enough.
    errors = collocation.tails(D.reshape(*times.shape, -1)).max(axis=1) * jnp.diff(edges)
    errors /= jnp.where(D.any(), abs(D).max(), 1)
    aim, limit = (1e-6, 1e-3) if is_double(D.dtype) else (1e-4, 1e-3)
    finite = jnp.isfinite(D).all()
    status = first_failure({Status.NOT_FINITE: ~finite, Status.UNRESOLVED: errors.sum() > limit})
    return kernel._replace(
        excess=jnp.where(finite, jnp.maximum(kernel.excess, errors / aim), 0),
        status=jnp.where(kernel.status == Status.OK, status, kernel.status),
    ), D


@compiled("intervals")
def _measure(kernel: Kernel, D: Array, status: Array, intervals: int) -> ContractionJacobian:
    kernel, D = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), (kernel, D))
    spread, grid = spread_over(kernel.edges, intervals), Grid.of(kernel.edges, kernel.T)
    times = collocation.halve(spread)
    norm, _ = upper_peak(times, lax.map(lambda t: kernel.row(t, spread, D)[0], times))
    root, reciprocal = grid.roots()
    rest = jnp.zeros(kernel.maps.ends.shape[1], D.dtype)

    def derivative(v: Array) -> Array:
        """One step of the iteration, on positions scaled so that their length is the L² norm."""
        F = jnp.einsum("pqij,pqj->pqi", D, v.reshape(D.shape[:3]) * reciprocal)
        U = -kernel.inputs @ jnp.einsum("pq,pqrn,pqn->r", grid.weights, kernel.G, F)
        return (root * collocation.respond(kernel.maps, rest, collocation.drive(U, F))[0]).ravel()

    radius, settled = spectral_radius(derivative, D[..., 0].size, D.dtype)
    status = jnp.where(status == Status.OK, kernel.status, status)
    status = jnp.where((status == Status.OK) & ~settled, np.int32(Status.NOT_CONVERGED), status)
    norm, radius = (jnp.where(status == Status.OK, figure, jnp.nan) for figure in (norm, radius))
    return ContractionJacobian(norm, radius, status)
