"""A problem in the basis and with the step that the square-root method takes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.balancing import balance
from jaxctrl._linalg.compensated import Compensated, power_of_two
from jaxctrl._linalg.norms import adjoint, norm_bound
from jaxctrl._linear.basis import Basis, change_basis
from jaxctrl._linear.problem import Ends, Model
from jaxctrl._linear.schedule import Schedule
from jaxctrl._systems.times import is_valid_horizon
from jaxctrl._systems.weights import Roots, take_roots
from jaxctrl._tracing.arrays import is_double
from jaxctrl._tracing.derivatives import anchored
from jaxctrl._tracing.loops import zeros_unless


class Aim(NamedTuple):
    """Cx(T) = x1 from x0, in the plant's basis. A column that was not finite is zero."""

    C: Inexact[Array, "p N"]
    x0: Inexact[Array, "N k"]
    x1: Inexact[Array, "p k"]
    invalid: Bool[Array, " k"]


class Plant(NamedTuple):
    """A and B in the basis. They are zero unless the model is valid."""

    basis: Basis
    schedule: Schedule
    valid: Bool[Array, ""]
    A: Inexact[Array, "N N"]
    B: Inexact[Array, "N m"]
    roots: Roots | None

    def step(self, model: Model) -> Float[Array, ""]:
        h = self.schedule.step(jnp.where(self.valid, model.T, 1))
        return jnp.where(h > 0, h, 1)

    def varied(self, model: Model) -> "Plant":
        """The same, with derivatives in the system."""
        # Masking both before and after keeps the NaN of an invalid system out of every derivative.
        form = zeros_unless(self.valid, zeros_unless(self.valid, model.system).first_order())
        changed = self.basis.inward(form.A), self.basis.inverse() @ form.B
        A, B = anchored((self.A, self.B), changed)
        return self._replace(A=A, B=B)

    def constants(self, model: Model) -> Float[Array, " r"]:
        """The constant states are as large as their references are in the basis."""
        assert model.weights is not None
        references = self.basis.inverse() @ lax.stop_gradient(model.weights.references)
        return power_of_two(abs(references).max(axis=0))

    def deviation(self, model: Model) -> Inexact[Array, "N N+r"]:
        """What takes the state with its constants to x - xr."""
        assert model.weights is not None
        return jnp.hstack([self.basis.matrix(), -model.weights.references / self.constants(model)])

    def aim(self, model: Model, ends: Ends, *, smooth: bool) -> Aim:
        C, x0, x1 = model.selector(), ends.x0, ends.x1
        finite = jnp.isfinite(x0).all(axis=0) & jnp.isfinite(x1).all(axis=0)
        is_matrix = jnp.isfinite(C).all()
        C, (x0, x1) = zeros_unless(is_matrix, C), zeros_unless(finite, (x0, x1))
        C, x0 = C @ self.basis.matrix(), self.basis.inverse() @ x0
        if model.weights is not None:
            x0 = ends.extended(x0, model.weights, self.constants(model), smooth=smooth)
            C = jnp.pad(C, ((0, 0), (0, len(x0) - model.size)))
        return Aim(C, x0, x1, ~(finite & is_matrix))


def series_lengths(dtype: np.dtype) -> tuple[int, int]:
    """With ‖A‖h ≤ 1, the polynomials and the terms of a series that compensated arithmetic sees."""
    return (16, 24) if is_double(dtype) else (9, 14)


def prepare(model: Model, *, endless: bool) -> tuple[Plant, Compensated, Compensated]:
    """The plant, and its A and B to more digits. With `endless`, T may outlast the response."""
    system, weights = model.system, model.weights
    A, B = system._exact_dynamics()
    valid = jnp.isfinite(A.high).all() & jnp.isfinite(B.high).all()
    valid &= is_valid_horizon(system, model.T) & (endless | jnp.isfinite(model.T))
    valid &= True if weights is None else weights.valid
    (A, B), T = zeros_unless(valid, (A, B)), jnp.where(valid, model.T, 1)
    roots = None if weights is None else take_roots(weights)
    rate = 0.0 if roots is None else _fastest_rate(A.high, B.high, roots)
    # One step reaches only as many states of a chain as it has polynomials, and shows none of the
    # motion inside it. A chain too long for four steps is beyond the working precision.
    basis, A, B, schedule = change_basis(A, B, T, system.discrete, rate, 2)
    covers = schedule.covers & (endless | system.discrete | (schedule.fraction > 0))
    schedule = schedule._replace(
        covers=covers, levels=zeros_unless(valid & covers, schedule.levels)
    )
    # A common factor brings B near 1, so that nothing is larger than the energy requires.
    unit = power_of_two(abs(B.high).max())
    basis, B = basis._replace(scaling=basis.scaling * unit), B.map(lambda part: part / unit)
    return Plant(basis, schedule, valid, A.high, B.high, roots), A, B


def _fastest_rate(A: Array, B: Array, roots: Roots) -> Float[Array, ""]:
    """A bound on how fast optimal motions change: the norm of the balanced Hamiltonian matrix."""
    blocks = B @ roots.whitener, adjoint(roots.F)
    sizes = jnp.stack([abs(block).max() for block in blocks])
    # The unit of the costate is free, so only the product of the two sizes matters.
    G, S = (
        sizes.prod() * (scaled := block / jnp.where(size > 0, size, 1)) @ adjoint(scaled)
        for block, size in zip(blocks, sizes, strict=True)
    )
    hamiltonian = jnp.block([[A, G], [S, -adjoint(A)]])
    scaling = balance(hamiltonian)
    return norm_bound(hamiltonian * (scaling / scaling[:, None]))
