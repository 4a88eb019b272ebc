"""The first-order form of A_l q⁽ˡ⁾ + … + A₀q = Bu."""

import abc

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxctrl._linalg import compensated, factorisations
from jaxctrl._linalg.compensated import Compensated
from jaxctrl._systems.checks import is_singular, scaled_condition
from jaxctrl._systems.linear import LinearSystem, TimeInvariantSystem
from jaxctrl._tracing.compilation import compiled


class PolynomialSystem(TimeInvariantSystem):
    """A system given by the coefficients of a matrix polynomial in d/dt."""

    @abc.abstractmethod
    def _polynomial(self) -> tuple[list[Array], Array | None]:
        """A₀ to A_(l-1), and A_l. None stands for the identity."""

    def first_order(self) -> LinearSystem:
        """The companion form, whose state stacks the position and its derivatives."""
        return _first_order(self)

    def _exact_dynamics(self) -> tuple[Compensated, Compensated]:
        right, leading = self._equation()
        if leading is None:
            return super()._exact_dynamics()
        solved = compensated.solve(leading, right)
        A, B = self._companion(solved.high, shift=1)
        A_low, B_low = self._companion(solved.low, shift=0)
        return Compensated(A, A_low), Compensated(B, B_low)

    def _companion_condition(self) -> Array | float:
        leading = self._polynomial()[1]
        return 1.0 if leading is None else scaled_condition(leading)

    def _solve_leading(self, right: Array) -> Array:
        leading = self._polynomial()[1]
        return right if leading is None else factorisations.solve(leading, right)

    def _equation(self) -> tuple[Array, Array | None]:
        """The right side [-A₀, …, -A_(l-1), B] of the equation for q⁽ˡ⁾, and A_l."""
        lower, leading = self._polynomial()
        return jnp.hstack([*(-A for A in lower), self.B]), leading

    def _companion(self, last_rows: Array, shift: int) -> tuple[Array, Array]:
        n, N = self._size, self.order * self._size
        upper = shift * jnp.eye(N - n, N + self._inputs, n, dtype=self._dtype)
        stacked = jnp.vstack([upper, last_rows])
        return stacked[:, :N], stacked[:, N:]


@compiled()
def _first_order(system: PolynomialSystem) -> LinearSystem:
    right, leading = system._equation()
    if leading is not None:
        # Under a trace a singular A_l cannot be refused. NaN marks it, and the solve is kept
        # finite so that the gradients of the other systems in a batch are unharmed.
        singular = is_singular(lax.stop_gradient(leading))
        leading = jnp.where(singular, jnp.eye(system._size, dtype=system._dtype), leading)
        right = jnp.where(singular, jnp.nan, factorisations.solve(leading, right))
    C = system.C
    if C is not None:
        C = jnp.pad(C, ((0, 0), (0, (system.order - 1) * system._size)))
    return LinearSystem(*system._companion(right, shift=1), C)
