"""What every time-invariant linear kind of system supplies to the verbs."""

import abc
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Inexact, Real

from jaxctrl._linalg.arrays import is_traced
from jaxctrl._linalg.exponential import expm
from jaxctrl._linalg.twofold import Twofold

if TYPE_CHECKING:
    from jaxctrl._systems.linear import LinearSystem


class System(eqx.Module):
    """A linear system of `order` blocks of states: the position, then its derivatives."""

    B: Inexact[Array, "n m"]
    C: Inexact[Array, "p n"] | None
    discrete: bool = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The highest derivative in the system's equation."""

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
    def _size(self) -> int:
        """The length of the position."""
        return self.B.shape[-2]

    @property
    def _inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def _dtype(self) -> np.dtype:
        return self.B.dtype

    def _astype(self, dtype: np.dtype) -> Self:
        return self if dtype == self._dtype else jax.tree.map(lambda M: M.astype(dtype), self)

    def _with_inputs(self, B: Inexact[Array, "n k"]) -> Self:
        return eqx.tree_at(lambda system: system.B, self, B)

    def __str__(self) -> str:
        if is_traced(self) or getattr(self.B, "ndim", 0) != 2:
            return repr(self)
        time = "discrete" if self.discrete else "continuous"
        return (
            f"{type(self).__name__}: {self.order * self._size} state(s), "
            f"{self._inputs} input(s), {time} time, {self._dtype}"
        )
