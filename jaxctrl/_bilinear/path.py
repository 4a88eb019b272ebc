"""The motion of a bilinear plan."""

import numpy as np
from jaxtyping import Array, Float

from jaxctrl._linalg.norms import squared_norm
from jaxctrl._plans.plan import Path


class StepPath(Path):
    """The input and the state at each step. Steps from T on have no input."""

    inputs: Float[Array, "steps+1 m"]
    states: Float[Array, "steps+1 N"]

    def input(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        return self.inputs[t.astype(np.int32)]

    def state(self, t: Float[Array, ""]) -> Float[Array, " N"]:
        return self.states[t.astype(np.int32)]

    def input_energy(self) -> Float[Array, " m"]:
        return squared_norm(self.inputs, axis=0)
