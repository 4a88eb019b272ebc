"""Where a collocated input really takes the system.

The defect f(t, x, u) - x' of the collocated motion is sampled finely enough to see a feature of a
thousandth of the horizon. The error that it causes follows from the linearised system, which is
solved by Gauss collocation of a higher order. That rule damps nothing, so a fast mode that the
mesh has smoothed away shows in the error too.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxctrl._optimal_control.problem import Motion, Problem, times_at, with_left_ends
from jaxctrl._optimal_control.riccati import condense
from jaxctrl._optimal_control.rules import Rule, gauss
from jaxctrl._optimal_control.stacks import apply, everywhere, mix, product
from jaxctrl._systems.bounds import clip

# No interval is longer than this many equal ones.
LONGEST = 3
# Gauss nodes leave gaps of up to 1.5 times their mean spacing.
_SAMPLES, _PIECE = 1500, 8


class Replay(NamedTuple):
    """The true motion under a collocated input."""

    # At many parts of each interval, from its left end to its right.
    times: Float[Array, "parts K"]
    states: Float[Array, "parts N K"]
    inputs: Float[Array, "parts m K"]
    # The error that each interval makes by itself: at the points of `finer`, and at its end.
    inner: Float[Array, "points N K"]
    local: Float[Array, "N K"]
    # How far off that may be where the defect is not smooth, and the error of the cost's rule.
    doubt: Float[Array, "N K"]
    cost_error: Float[Array, " K"]
    # The derivatives of each interval's last state in its inputs at the nodes and its first state.
    transitions: Float[Array, "N sm+N K"]
    # The largest sizes of ∂f/∂x and ∂f/∂u.
    slopes: tuple[Float[Array, "N N"], Float[Array, "N m"]]


def finer(rule: Rule) -> Rule:
    """The rule of the replay, at whose points a plan keeps its states."""
    return rule if rule.discrete else gauss(rule.stages + 2)


def replay(problem: Problem, motion: Motion) -> Replay:
    rule, fine, system, N = problem.rule, finer(problem.rule), problem.system, problem.states
    X, h = with_left_ends(problem.task.start.ravel(), motion.states), jnp.diff(motion.edges)

    def sample(parts: np.ndarray) -> tuple[Array, Array, Array]:
        u = clip(mix(rule.inputs_at(parts), motion.inputs).mT, problem.input_bounds).mT
        x = (
            X[np.round(parts).astype(int)]
            if rule.discrete
            else X[0] + mix(rule.states_at(parts), X - X[0])
        )
        return times_at(rule, motion.edges, parts), x, u

    nodes = fine.points[fine.evaluated]
    F = jnp.concatenate(everywhere(system._jacobians)(*sample(nodes)), axis=2)
    F = jnp.where(jnp.isfinite(F), F, 0)
    largest = abs(F).max((0, 3))
    if rule.discrete:
        parts, (t, x, u) = rule.points, sample(rule.points)
        rates = everywhere(system._rate)(t[:1], x[:1], u[:1])
        F = jnp.where(h > 0, F, np.eye(*F.shape[1:3], dtype=h.dtype)[..., None])
        maps, _ = condense(rule, F, jnp.where(h > 0, rates, X[:1]) - X[1:])
        inner, ends, doubt, cost_error = 0 * X, maps[0], 0 * X[0], 0 * h
    else:
        parts, weights, projection = _quadrature(fine.stages, len(h))
        t, x, u = sample(parts)
        defects = h * everywhere(system._rate)(t, x, u) - mix(rule.slopes_at(parts), X - X[0])
        smooth = mix(projection, defects)
        rough = abs(defects - mix(fine.inputs_at(parts), smooth))
        # A jump between two samples leaves an error of about this part of the roughness.
        doubt = mix(weights[None], rough)[0] * min(8 / len(parts), 1 / 4)
        maps, _ = condense(fine, h * F, smooth)
        ends = _last_states(rule, fine, maps)
        inner = jnp.pad(maps[:, :, -1], ((1, 0), (0, 0), (0, 0)))
        running = everywhere(problem.running_cost)
        both = jnp.concatenate([running(t, x, u), running(*sample(rule.points[1:]))])
        cost_error = h * mix(np.append(weights, -rule.weights)[None], both)[0]

    def carry(error: Array, interval: Array) -> tuple[Array, Array]:
        return (interval[:, :-1] * error).sum(1) + interval[:, -1], error

    left = lax.scan(carry, jnp.zeros(N, h.dtype), ends[:, -N - 1 :].transpose(2, 0, 1))[1].T
    errors = jnp.concatenate([left[None], apply(maps[:, :, -N - 1 : -1], left) + maps[:, :, -1]])
    states, slopes = x + mix(fine.states_at(parts), errors), (largest[:, :N], largest[:, N:])
    return Replay(t, states, u, inner, ends[:, -1], doubt, cost_error, ends[:, :-1], slopes)


def sensitivities(C: Float[Array, "p N"], transitions: Float[Array, "N sm+N K"]) -> Array:
    """For each interval, the derivative [p, N] of Cx(T) in the state at its end."""

    def back(later: Array, transition: Array) -> tuple[Array, Array]:
        return product(later[..., None], transition[..., None])[..., 0], later

    steps = transitions[:, -C.shape[1] :].transpose(2, 0, 1)
    return lax.scan(back, C, steps, reverse=True)[1].transpose(1, 2, 0)


def _last_states(rule: Rule, fine: Rule, maps: Float[Array, "s+2 N W K"]) -> Array:
    """The map to each interval's last state, with the inputs given at the nodes of `rule`."""
    (N, width, K), weights = maps.shape[1:], fine.states_at(np.ones(1))
    first = (weights[0, 0] * np.eye(N, width, width - N - 1)).astype(maps.dtype)
    ends = mix(weights[:, 1:], maps)[0] + first[..., None]
    inputs = ends[:, : -N - 1].reshape(N, fine.stages, -1, K).swapaxes(0, 1)
    inputs = mix(rule.inputs_at(fine.points[1:]).T, inputs).swapaxes(0, 1).reshape(N, -1, K)
    return jnp.concatenate([inputs, ends[:, -N - 1 :]], axis=1)


@functools.cache
def _quadrature(stages: int, intervals: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Parts of an interval, their weights, and the map from values there to Gauss's nodes.

    That map is the orthogonal projection on the polynomials through those nodes.
    """
    pieces = max(math.ceil(_SAMPLES / _PIECE * min(LONGEST / intervals, 1)), 3)
    nodes, weights = legendre.leggauss(_PIECE)
    inner = ((np.arange(pieces)[:, None] + (nodes + 1) / 2) / pieces).ravel()
    parts, weights = (
        np.hstack([0, inner, 1]),
        np.hstack([0, np.tile(weights, pieces) / (2 * pieces), 0]),
    )
    rule = gauss(stages)
    return parts, weights, rule.inputs_at(parts).T * weights / rule.weights[:, None]
