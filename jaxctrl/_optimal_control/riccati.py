"""Newton's step for a collocated problem, in time and memory that are linear in the mesh.

Each interval's inner states are eliminated. That leaves a linear-quadratic problem in the state at
each edge and the inputs of each interval, which one Riccati sweep solves.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._optimal_control.rules import Rule
from jaxctrl._optimal_control.stacks import (
    apply,
    block_inverse,
    eliminate,
    mix,
    product,
    times,
    transpose,
)


class Linearisation(NamedTuple):
    """Derivatives in z = (x, u) at each point of each interval."""

    # Of h·f at the evaluated points, of the inequalities' rows, and of the equalities.
    F: Float[Array, "s n z K"]
    J: Float[Array, "s+1 q z K"]
    C: Float[Array, "p n"]
    # 1 for the interval at whose end an equality holds.
    at: Float[Array, "p K"]
    # The Hessian and the gradient of the Lagrangian, and the gradient of the cost.
    H: Float[Array, "s+1 z z K"]
    gradient: Float[Array, "s+1 z K"]
    slope: Float[Array, "s+1 z K"]


class Spring(NamedTuple):
    """A constraint whose multiplier changes by `force + stiffness * change` when its value does."""

    force: Float[Array, "..."]
    stiffness: Float[Array, "..."]


class Step(NamedTuple):
    """The changes of the unknowns, of the constraints' values, and of the defects' multipliers."""

    z: Float[Array, "s+1 z K"]
    rows: Float[Array, "s+1 q K"]
    ends: Float[Array, " p"]
    costates: Float[Array, "s n K"]


def condense(rule: Rule, F: Float[Array, "s n z K"], defects: Float[Array, "s n K"]) -> Any:
    """The maps from (inputs at the nodes, first state, 1) to the states at each interval's nodes.

    Also returns the inverse of the collocation equations' matrix.
    """
    (s, n, size, K), dtype = F.shape, F.dtype
    if rule.discrete:
        return jnp.concatenate([F[:, :, n:], F[:, :, :n], defects[:, :, None]], axis=2), None
    blocks = np.eye(s, dtype=dtype)[:, None, :, None, None]
    slopes = np.kron(rule.slopes[:, 1:], np.eye(n)).astype(dtype)[..., None]
    G = block_inverse(-(F[:, :, None, :n] * blocks).reshape(s * n, s * n, K) + slopes, n)
    columns = G.reshape(s * n, s, n, K).swapaxes(0, 1)
    parts = [
        product(columns, F[:, :, n:]).swapaxes(0, 1).reshape(s * n, s * (size - n), K),
        mix(-rule.slopes[:, :1].T, columns)[0],
        apply(G, defects.reshape(s * n, K))[:, None],
    ]
    return jnp.concatenate(parts, axis=1).reshape(s, n, -1, K), G


class Newton(NamedTuple):
    """The equations of one step, with each interval's inner states eliminated."""

    linear: Linearisation
    rows: Spring
    # From (inputs, first state, 1) to z at the points, and to the rows' Bernstein coefficients.
    E: Float[Array, "s+1 z W K"]
    R: Float[Array, "s+1 q W K"]
    G: Float[Array, "sn sn K"] | None

    @staticmethod
    def of(
        rule: Rule, linear: Linearisation, defects: Array, rows: Spring, ends: Spring
    ) -> "Newton":
        (s, n, size, _), dtype = linear.F.shape, defects.dtype
        states, G = condense(rule, linear.F, defects)
        width, m = states.shape[2], size - n
        known = np.zeros((s + 1, size, width, 1), dtype)
        known[0, :n, -n - 1 : -1, 0] = np.eye(n)
        inputs = np.kron(rule.inputs_at(rule.points), np.eye(m))
        known[:, n:, : s * m, 0] = inputs.reshape(s + 1, m, s * m)
        E = jnp.pad(states, ((1, 0), (0, m), (0, 0), (0, 0))) + known

        C = linear.C[:, :, None] * linear.at[:, None]
        curvature = product(transpose(C), ends.stiffness * C)
        linear = linear._replace(
            H=linear.H.at[-1, :n, :n].add(curvature),
            gradient=linear.gradient.at[-1, :n].add((C * ends.force[:, None, None]).sum(0)),
        )
        return Newton(linear, rows, E, mix(rule.hull(), product(linear.J, E)), G)

    def sweep(
        self,
        shift: Float[Array, "s+1 z K"],
        free: bool,
        damping: Float[Array, "sm sm K"] | None = None,
    ) -> tuple[Any, Bool[Array, ""]]:
        """The gains, and whether they give a minimum.

        `shift` is added to the Hessian's diagonal, and `damping` to its block of the inputs.
        """
        linear, rows, E, R, _ = self
        n, (width, K) = linear.C.shape[1], E.shape[2:]
        last = (np.arange(width) == width - 1)[:, None].astype(E.dtype)
        HE = product(linear.H, E) + shift[:, :, None] * E + linear.gradient[:, :, None] * last
        SR = rows.stiffness[:, :, None] * R + rows.force[:, :, None] * last
        Q = product(transpose(E[:, :, :-1].reshape(-1, width - 1, K)), HE.reshape(-1, width, K))
        if R.size:
            Q += product(
                transpose(R[:, :, :-1].reshape(-1, width - 1, K)), SR.reshape(-1, width, K)
            )
        if damping is not None:
            Q += jnp.pad(damping, ((0, n), (0, n + 1), (0, 0)))
        reduced = _backward(Q, self._transitions())
        first, start = reduced[0, -n:], jnp.zeros(n, E.dtype)
        if free:
            start = start.at[-1].set(-eliminate(first[-1:, -2:], 1)[0, 0])
        return (reduced, start), jnp.isfinite(first.sum() + start.sum())

    def step(self, rule: Rule, swept: Any, shift: Float[Array, "s+1 z K"]) -> Step:
        (reduced, start), (linear, rows, E, R, G) = swept, self
        n, x = len(start), _forward(reduced, self._transitions(), start)
        # These are the inputs, with the other sign, and the slope of the cost to go.
        U, slopes = jnp.split((reduced * x[:, None]).sum(2).T, [reduced.shape[1] - n])
        y = jnp.concatenate([-U, x.T])
        z, change = apply(E, y), apply(R, y)
        pull = mix(rule.hull().T, rows.force + rows.stiffness * change)
        gradient = (
            linear.gradient + apply(linear.H, z) + shift * z + apply(transpose(linear.J), pull)
        )
        gradient = gradient[1:, :n].at[-1].add(jnp.pad(slopes[:, 1:], ((0, 0), (0, 1))))
        if G is not None:
            gradient = apply(transpose(G), gradient.reshape(len(G), -1)).reshape(gradient.shape)
        ends = (linear.C[:, :, None] * linear.at[:, None] * z[-1, :n]).sum((1, 2))
        return Step(z, change, ends, gradient / rule.weights.astype(z.dtype)[:, None, None])

    def _transitions(self) -> Float[Array, "n+1 W K"]:
        """From (inputs, first state, 1) to (last state, 1)."""
        n, (width, K) = self.linear.C.shape[1], self.E.shape[2:]
        one = jnp.broadcast_to((np.arange(width) == width - 1)[:, None], (1, width, K))
        return jnp.concatenate([self.E[-1, :n], one.astype(self.E.dtype)])


def _backward(Q: Float[Array, "W-1 W K"], D: Float[Array, "n+1 W K"]) -> Float[Array, "K W-1 n+1"]:
    """For each interval, the gains above the cost to go from its start. NaN marks no minimum."""
    n = len(D) - 1

    def step(after: Array, k: Array) -> tuple[Array, Array]:
        square = after[-n:, :n]
        P = jnp.concatenate([(square + square.T) / 2, after[-n:, n:]], axis=1)
        reduced = eliminate(Q[..., k] + times(D[:n, :-1, k].T, times(P, D[..., k])), len(Q) - n)
        return reduced, reduced

    end, intervals = jnp.zeros((len(Q), n + 1), Q.dtype), jnp.arange(Q.shape[-1], dtype=np.uint32)
    return lax.scan(step, end, intervals, reverse=True)[1]


def _forward(reduced: Array, D: Array, start: Float[Array, " n"]) -> Float[Array, "K n+1"]:
    """Each interval's (first state, 1)."""
    count, D = reduced.shape[1] - len(start), D.transpose(2, 0, 1)
    closed = D[..., count:] - D[..., :count] @ reduced[:, :count]
    return lax.scan(lambda x, M: ((M * x).sum(1), x), jnp.append(start, 1), closed)[1]
