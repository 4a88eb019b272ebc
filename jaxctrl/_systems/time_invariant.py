"""What every time-invariant linear kind of system supplies in addition."""

import abc
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
from jaxtyping import Array, Inexact, Real

from jaxctrl._linalg.exponential import expm
from jaxctrl._linalg.twofold import Twofold
from jaxctrl._systems.base import System

if TYPE_CHECKING:
    from jaxctrl._systems.linear import LinearSystem


class TimeInvariantSystem(System):
    """A linear system with constant matrices."""

    B: Inexact[Array, "n m"]
    C: Inexact[Array, "p n"] | None
    discrete: bool = eqx.field(static=True)

    @abc.abstractmethod
    def first_order(self) -> "LinearSystem":
        """The companion form, whose state stacks the position and its derivatives."""

    def _exact_dynamics(self) -> tuple[Twofold, Twofold]:
        """A and B of the companion form, with the digits that forming it rounds away."""
        form = self.first_order()
        return Twofold.of(form.A), Twofold.of(form.B)

    def _companion_condition(self) -> Real[Array, ""] | float:
        """How many roundings forming the companion form can be worth."""
        return 1.0

    def _propagator(self, t: Real[Array, ""]) -> Inexact[Array, "N N"]:
        """The transition matrix of the companion form over a continuous time t."""
        return expm(self.first_order().A * t)

    @property
    def _layout(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.B.shape, self.B.dtype)

    def _coefficients(self, t: Real[Array, ""]) -> tuple[Array, Array]:
        form = self.first_order()
        return form.A, form.B

    def _with_inputs(self, B: Inexact[Array, "n k"]) -> Self:
        return eqx.tree_at(lambda system: system.B, self, B)
