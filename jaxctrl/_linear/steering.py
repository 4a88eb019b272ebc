"""The plan of a time-invariant linear system, by whichever method can be trusted."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linear.direct import solve as direct
from jaxctrl._linear.direct.path import DirectPath
from jaxctrl._linear.energy import linear_energy
from jaxctrl._linear.problem import Ends, LinearPath, Model
from jaxctrl._linear.square_root import solve as square_root
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.batches import is_batched
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import is_differentiated, with_derivatives_of
from jaxctrl._tracing.fallback import smooth_unless_trusted, unless_trusted
from jaxctrl._tracing.loops import batch_max, select, zeros_like
from jaxctrl._tracing.low_optimisation import lightly_compiled

_direct_plan = lightly_compiled("room")(direct.plan)
_square_root_plan = lightly_compiled()(square_root.plan)


class EitherPath(LinearPath):
    """Both forms of a motion, so that all plans of one shape are pytrees of one structure."""

    direct: DirectPath
    is_direct: Bool[Array, ""]
    # None is solved again when it is used. A batch of systems would otherwise hold levels for
    # every member, though few need them.
    square_root: LinearPath | None

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        return self._ask("input", t)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        return self._ask("state", t)

    def input_energy(self) -> Float[Array, " m"]:
        return self._ask("input_energy")

    def cost(self) -> Float[Array, ""]:
        return self._ask("cost")

    def condition(self, known: Float[Array, ""]) -> Float[Array, ""]:
        return self.direct.condition(known)

    def prepared(self) -> Path:
        if is_traced(self.is_direct):
            return self
        if np.all(self.is_direct):
            return self.direct
        if self.square_root is None:
            return self if self.T.ndim else _square_root_plan(*self.problem())._path
        return self if np.any(self.is_direct) else self.square_root

    def _ask(self, method: str, *times: Float[Array, ""]) -> Array:
        def quick(path: EitherPath, *times: Array) -> Array:
            return getattr(path.direct, method)(*times)

        def careful(path: EitherPath, *times: Array) -> Array:
            other = path.square_root or _square_root_plan(*path.problem())._path
            return getattr(other, method)(*times)

        def smooth(path: EitherPath, *times: Array) -> Array:
            return smooth_unless_trusted(path.is_direct, quick, careful, path, *times)

        frozen, group = lax.stop_gradient((self, *times)), self.problem()[0].group
        if self.square_root is None:
            value = unless_trusted(
                self.is_direct, quick(*frozen), careful, group, *frozen, vectors=len(times)
            )
            return with_derivatives_of(value, smooth, self, *times)
        return smooth(self, *times)


def linear_plan(model: Model, ends: Ends) -> Plan:
    if not is_traced((model, ends)):
        plan, trust = _direct_plan(model, ends, room=direct.ROOM)
        if not is_traced(trust):
            if trust.value:
                return _either(plan, plan._path, trust.value, _blank(model, ends))
            careful = _square_root_plan(model, ends)
            return _either(careful, plan._path, trust.value, careful._path)
    frozen = lax.stop_gradient((model, ends))
    if is_traced(frozen) or not is_traced((model, ends)):
        is_short = is_batched((model, ends)) and (model.is_small or not is_batched(model))
        plan = _traced_plan(
            model, ends, direct.BATCH_ROOM if is_short else direct.ROOM, is_batched(model)
        )
    else:
        # Under a plain `grad` the numbers are known.
        plan, trust = _direct_plan(*frozen, room=direct.ROOM)
        quick = _of(plan._path, model, ends)
        if trust.value:
            plan = _either(plan, quick, trust.derivatives, None, model, ends)
        else:
            plan = _square_root_plan(*frozen)
            plan = _either(plan, quick, trust.value, _of(plan._path, model, ends), model, ends)
    energy = with_derivatives_of(
        plan.energy, _smooth_energy, plan._path, lax.stop_gradient(plan.energy)
    )
    return dataclasses.replace(plan, energy=energy)


@compiled("room", "is_batch")
def _traced_plan(model: Model, ends: Ends, room: int, is_batch: bool) -> Plan:
    frozen = lax.stop_gradient((model, ends))
    plan, trust = _direct_plan(*frozen, room=room)
    # The square-root method is compiled in any case, and for a small system it is quick enough.
    quick = plan._path if model.is_small else _of(plan._path, model, ends)
    is_direct = trust.value & (
        ~is_differentiated((model, ends)) | (trust.derivatives & (not model.is_small))
    )

    def figures(plan: Plan) -> Plan:
        return dataclasses.replace(plan, _path=None)

    if is_batch:
        redone = lambda *problem: figures(_square_root_plan(*problem))  # noqa: E731
        plan = unless_trusted(trust.value, figures(plan), redone, model.group, *frozen, vectors=1)
        return _either(plan, quick, is_direct, None, model, ends)
    solve = functools.partial(_square_root_plan, *frozen)
    blank = jax.eval_shape(solve)
    careful = lax.cond(batch_max(~is_direct), solve, lambda: zeros_like(blank))
    plan = select(is_direct, figures(plan), figures(careful))
    return _either(plan, quick, is_direct, _of(careful._path, model, ends), model, ends)


def _either(plan: Plan, quick: Path, is_direct: Array, careful: Any, *problem: Any) -> Plan:
    fields = LinearPath.fields_for(*(problem or cast(LinearPath, quick).problem()))
    return dataclasses.replace(
        plan, _path=EitherPath(*fields, cast(DirectPath, quick), is_direct, careful)
    )


def _of(path: Path, model: Model, ends: Ends) -> Path:
    """The same path, with derivatives in this problem."""
    names = "system", "task", "T", "weights", "tol"
    return dataclasses.replace(
        path, **dict(zip(names, LinearPath.fields_for(model, ends), strict=True))
    )


def _blank(model: Model, ends: Ends) -> Path:
    """A square-root path of zeros, which takes no memory."""
    shapes = jax.eval_shape(_square_root_plan, model, ends)._path
    return jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), shapes)


def _smooth_energy(path: LinearPath, energy: Float[Array, ""]) -> Float[Array, ""]:
    smooth = path.input_energy().sum() if path.has_cost() else linear_energy(*path.problem()).energy
    return jnp.where(jnp.isfinite(energy), smooth, 0)
