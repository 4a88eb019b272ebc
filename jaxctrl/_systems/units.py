"""`scale=`: a problem in units in which every state has a typical size of 1."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Real

from jaxctrl._linalg.norms import norm
from jaxctrl._systems.base import System
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.linear import LinearSystem, TimeInvariantSystem
from jaxctrl._systems.states import Task, read_rows
from jaxctrl._systems.weights import Weights
from jaxctrl._tracing.arrays import is_traced, read, real_dtype
from jaxctrl._tracing.compilation import compiled


class InUnits(System):
    """The first-order form of a system that is not a pair of matrices, with the state z/scale."""

    original: System
    scale: Float[Array, " N"]
    C: Inexact[Array, "p n"] | None = None  # pyright: ignore[reportIncompatibleVariableOverride]
    discrete: bool = eqx.field(static=True, default=False)

    @property
    def order(self) -> int:
        return 1

    def first_order(self) -> System:
        return self

    @property
    def _layout(self) -> jax.ShapeDtypeStruct:
        shape = *self.scale.shape, self.original._inputs
        return jax.ShapeDtypeStruct(shape, self.original._dtype)

    def _coefficients(self, t: Real[Array, ""]) -> tuple[Array, Array]:
        return _similar(*self.original._coefficients(t), self.scale)

    def _rate(self, t: Real[Array, ""], z: Inexact[Array, " N"], u: Array) -> Inexact[Array, " N"]:
        return self.original._rate(t, z * self.scale, u) / self.scale

    def _rounding(self, t: Real[Array, ""], z: Inexact[Array, " N"], u: Array) -> Array:
        return self.original._rounding(t, z * self.scale, u) / self.scale

    @property
    def _is_linear(self) -> bool:
        return self.original._is_linear

    @property
    def _linear_part(self) -> System:
        return self if self._is_linear else system_in_units(self.original._linear_part, self.scale)

    @property
    def _jumps(self) -> Any:
        return self.original._jumps

    def _force(self, t: Real[Array, ""], x: Float[Array, " N"]) -> Float[Array, " N"]:
        n = self.original._size
        force = self.original._force(t, (x * self.scale)[:n])
        return jnp.pad(force, (len(x) - n, 0)) / self.scale


def read_scale(system: System, scale: Any) -> Float[Array, " N"] | None:
    """A size for each entry of the first-order state. Rows left out repeat the last one."""
    if scale is None:
        return None
    sizes, n = read(scale, "scale").values, system._size
    xp = sizes.__array_namespace__()
    sizes = xp.full(n, sizes) if sizes.ndim == 0 else sizes
    rows = read_rows(sizes, "scale", n, system.order).values
    dtype, limits = real_dtype(system._dtype), np.finfo(system._dtype)
    is_known = not is_traced(rows)
    if xp.iscomplexobj(rows) or (is_known and not (rows > 0).all()):
        raise ValueError("scale is the typical size of each state, so every entry must be above 0.")
    if is_known and not ((rows > limits.tiny) & (rows < limits.max)).all():
        raise ValueError(f"scale has an entry that {dtype} cannot hold; use double precision.")
    sizes = xp.pad(rows, ((0, system.order - len(rows)), (0, 0)), mode="edge").ravel().astype(dtype)
    if is_known:
        return jax.device_put(sizes)
    return lax.stop_gradient(jnp.where(sizes > 0, sizes, np.nan))


def in_units(system: System, task: Task, scale: Float[Array, " N"]) -> tuple[System, Task]:
    """The same problem, of order one. The task may hold many starts and targets."""
    return system_in_units(system, scale), _task_in_units(task, scale)


def system_in_units(system: System, scale: Float[Array, " N"]) -> System:
    if not isinstance(system, TimeInvariantSystem | BilinearSystem):
        return InUnits(original=system, scale=scale, discrete=system.discrete)
    # Known numbers stay known inside a `jit`, where they guide the choice of a mesh.
    with jax.ensure_compile_time_eval():
        return _constant_in_units(system, scale)


@compiled()
def weights_in_units(weights: Weights, scale: Float[Array, " N"]) -> Weights:
    column = scale[:, None]
    return weights._replace(S=column * weights.S * scale, references=weights.references / column)


@compiled()
def _constant_in_units(system: TimeInvariantSystem | BilinearSystem, scale: Array) -> System:
    if isinstance(system, BilinearSystem):
        return eqx.tree_at(lambda system: system.A, system, system.A * (scale / scale[:, None]))
    form = system.first_order()
    return LinearSystem(*_similar(form.A, form.B, scale), discrete=form.discrete)


@compiled()
def _task_in_units(task: Task, scale: Float[Array, " N"]) -> Task:
    start, target = (rows.reshape(*rows.shape[:-2], 1, -1) for rows in (task.start, task.target))
    if task.output is None and target.shape[-1] == len(scale):
        return Task(start / scale, target / scale, None)
    C = task.selector() * scale
    sizes = lax.stop_gradient(norm(C, axis=1))
    sizes = jnp.where(sizes > 0, sizes, 1)
    return Task(start / scale, target / sizes, C / sizes[:, None])


def _similar(A: Inexact[Array, "N N"], B: Array, scale: Array) -> tuple[Array, Array]:
    return A * (scale / scale[:, None]), B / scale[:, None]
