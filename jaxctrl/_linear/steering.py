"""The plan of a time-invariant linear system, by whichever method can be trusted."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linear.direct import solve as direct
from jaxctrl._linear.direct.path import DirectPath
from jaxctrl._linear.early_refusal import refuse_if_hopeless
from jaxctrl._linear.energy import linear_energy
from jaxctrl._linear.problem import Ends, LinearPath, Model
from jaxctrl._linear.square_root import solve as square_root
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._tracing.arrays import is_staging, is_traced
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
        is_direct = np.asarray(self.is_direct)
        if not is_direct.all() and (is_direct.any() or (self.T.ndim and not self.square_root)):
            return self
        form = self.direct if is_direct.all() else self.square_root
        form = form or _square_root_plan(*lax.stop_gradient(self.problem()))._path
        is_varied = is_traced((self.system, self.task, self.T, self.weights))
        return _of(form, *self.problem()) if is_varied else form

    def _ask(self, method: str, *times: Float[Array, ""]) -> Array:
        def answer(path: Path | None, model: Model, ends: Ends, *times: Array) -> Array:
            path = path or _square_root_plan(*lax.stop_gradient((model, ends)))._path
            return getattr(_of(path, model, ends), method)(*times)

        def smooth(path: EitherPath, *times: Array) -> Array:
            forms = lax.stop_gradient((path.direct, path.square_root))
            quick, careful = (functools.partial(answer, form) for form in forms)
            arguments = *path.problem(), *times
            return smooth_unless_trusted(path.is_direct, quick, careful, *arguments, vectors=count)

        count = 1 + len(times)
        if self.square_root is not None:
            return smooth(self, *times)
        form, problem, fixed = lax.stop_gradient((self.direct, self.problem(), times))
        value, careful = answer(form, *problem, *fixed), functools.partial(answer, None)
        value = unless_trusted(
            self.is_direct, value, careful, problem[0].group, *problem, *fixed, vectors=count
        )
        return with_derivatives_of(value, smooth, self, *times)


def linear_plan(model: Model, ends: Ends) -> Plan:
    frozen = lax.stop_gradient((model, ends))
    is_short = is_batched(frozen) and (model.is_small or not is_batched(model))
    room = direct.BATCH_ROOM if is_short else direct.ROOM
    # Under a plain `grad` the numbers are known too. Inside a `jit` even constants are not.
    if is_traced(frozen) or is_staging():
        plan = _traced_plan(model, ends, room, is_batched(model))
    else:
        plan = _known_plan(model, ends, room)
    if not is_traced((model, ends)):
        return plan
    energy = with_derivatives_of(plan.energy, _smooth_energy, plan._path, plan.energy)
    return dataclasses.replace(plan, energy=energy)


def _known_plan(model: Model, ends: Ends, room: int) -> Plan:
    frozen, is_varied = lax.stop_gradient((model, ends)), is_traced((model, ends))
    refuse_if_hopeless(*frozen, room, _square_root_plan)
    plan, trust = _direct_plan(*frozen, room=room)
    if not trust.value:
        careful = _square_root_plan(*frozen)
        return _either(careful, model, ends, plan._path, trust.value, careful._path)
    if is_varied:
        return _either(plan, model, ends, plan._path, trust.derivatives, None)
    return _either(plan, model, ends, plan._path, trust.value, _blank(*_shapes(frozen)))


@compiled("room", "is_batch")
def _traced_plan(model: Model, ends: Ends, room: int, is_batch: bool) -> Plan:
    def figures(plan: Plan) -> Plan:
        return dataclasses.replace(plan, _path=None)

    def redo(model: Model, ends: Ends) -> Plan:
        return figures(_square_root_plan(model, ends))

    frozen = lax.stop_gradient((model, ends))
    plan, trust = _direct_plan(*frozen, room=room)
    quick = plan._path
    is_direct = trust.value & (trust.derivatives | ~is_differentiated((model, ends)))
    if is_batch:
        plan = unless_trusted(trust.value, figures(plan), redo, model.group, *frozen, vectors=1)
        return _either(plan, model, ends, quick, is_direct, None)
    solve = functools.partial(_square_root_plan, *frozen)
    blank = jax.eval_shape(solve)
    careful = lax.cond(batch_max(~is_direct), solve, lambda: zeros_like(blank))
    plan = select(is_direct, figures(plan), figures(careful))
    return _either(plan, model, ends, quick, is_direct, careful._path)


def _either(plan: Plan, model: Model, ends: Ends, *forms: Any) -> Plan:
    return dataclasses.replace(plan, _path=EitherPath(*LinearPath.fields_for(model, ends), *forms))


def _of(path: Path, model: Model, ends: Ends) -> Path:
    """The same path, with derivatives in this problem."""
    names = "system", "task", "T", "weights", "tol"
    return dataclasses.replace(
        path, **dict(zip(names, LinearPath.fields_for(model, ends), strict=True))
    )


def _shapes(tree: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(jax.typeof, leaves)


@functools.lru_cache(maxsize=64)
def _blank(structure: Any, *leaves: Any) -> Path:
    """A square-root path of zeros, which takes no memory."""
    shapes = jax.eval_shape(_square_root_plan, *structure.unflatten(leaves))._path
    return jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), shapes)


def _smooth_energy(path: LinearPath, energy: Float[Array, ""]) -> Float[Array, ""]:
    smooth = path.input_energy().sum() if path.has_cost() else linear_energy(*path.problem()).energy
    return jnp.where(jnp.isfinite(energy), smooth, 0)
