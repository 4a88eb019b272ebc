"""The motion of a plan that was found with `scale=`."""

import dataclasses

from jaxtyping import Array, Float, Inexact

from jaxctrl._plans.plan import Path


class ScaledPath(Path):
    """The user's problem, with a motion that was found in the units of `scale`."""

    scale: Float[Array, " N"]
    inner: Path

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        return self.inner.input(t)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        return self.inner.state(t) * self.scale

    def input_energy(self) -> Float[Array, " m"]:
        return self.inner.input_energy()

    def cost(self) -> Float[Array, ""] | None:
        return self.inner.cost()

    def has_cost(self) -> bool:
        return self.inner.has_cost()

    def condition(self, known: Float[Array, ""]) -> Float[Array, ""]:
        return self.inner.condition(known)

    def prepared(self) -> Path:
        inner = self.inner.prepared()
        return self if inner is self.inner else dataclasses.replace(self, inner=inner)

    def junction_times(self) -> Float[Array, " junctions"]:
        return self.inner.junction_times()

    def units(self) -> tuple[Float[Array, " N"], Path]:
        return self.scale, self.inner
