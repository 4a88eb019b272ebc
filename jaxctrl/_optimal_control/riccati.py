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
from jaxctrl._optimal_control.stacks import apply, eliminate, inverse, mix, product, transpose
from jaxctrl._tracing.batch_axis import batch_on_last_axis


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
    G = inverse(slopes - (blocks * F[:, :, None, :n]).reshape(s * n, s * n, K))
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
        E = known + jnp.pad(states, ((1, 0), (0, m), (0, 0), (0, 0)))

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
        gains, P, first, is_definite = _backward(Q.transpose(2, 0, 1), self._transitions())
        start = jnp.zeros(n, E.dtype)
        if free:
            start = start.at[-1].set(-first[-1, n] / first[-1, -2])
            is_definite &= first[-1, -2] > 0
        return (gains, P, start), is_definite

    def step(self, rule: Rule, swept: Any, shift: Float[Array, "s+1 z K"]) -> Step:
        (gains, P, start), (linear, rows, E, R, G) = swept, self
        y, after = (each.T for each in _forward(gains, self._transitions(), start))
        n, z, change = len(start), apply(E, y), apply(R, y)
        pull = mix(rule.hull().T, rows.force + rows.stiffness * change)
        gradient = (
            linear.gradient + apply(linear.H, z) + shift * z + apply(transpose(linear.J), pull)
        )
        gradient = gradient[1:, :n].at[-1].add(apply(P.transpose(1, 2, 0), after))
        if G is not None:
            gradient = apply(transpose(G), gradient.reshape(len(G), -1)).reshape(gradient.shape)
        ends = (linear.C[:, :, None] * linear.at[:, None] * z[-1, :n]).sum((1, 2))
        return Step(z, change, ends, gradient / rule.weights.astype(z.dtype)[:, None, None])

    def _transitions(self) -> Float[Array, "K n+1 W"]:
        """From (inputs, first state, 1) to (last state, 1)."""
        n, (width, K) = self.linear.C.shape[1], self.E.shape[2:]
        one = jnp.broadcast_to(np.arange(width) == width - 1, (K, 1, width))
        return jnp.concatenate(
            [self.E[-1, :n].transpose(2, 0, 1), one.astype(self.E.dtype)], axis=1
        )


# These loops visit one interval at a time, so the last axis is left to a batch.
@batch_on_last_axis
def _backward(Q: Float[Array, "K W-1 W B"], D: Float[Array, "K n+1 W B"]) -> tuple[Array, ...]:
    """The gains, the cost to go after each interval and before the first, and the pivots' signs."""
    n = D.shape[1] - 1
    count = Q.shape[1] - n

    def step(P: Array, interval: tuple[Array, Array]) -> tuple[Array, Any]:
        Q, D = interval
        reduced, is_definite = eliminate(Q + product(transpose(D[:n, :-1]), product(P, D)), count)
        square, column = reduced[count:, :n], reduced[count:, n:]
        before = jnp.concatenate([(square + transpose(square)) / 2, column], axis=1)
        return before, (reduced[:count], P, is_definite)

    end = jnp.zeros((n, n + 1, Q.shape[-1]), Q.dtype)
    first, (gains, P, is_definite) = lax.scan(step, end, (Q, D), reverse=True)
    return gains, P, first, is_definite.all(axis=0)


@batch_on_last_axis
def _forward(gains: Array, D: Array, start: Float[Array, "n B"]) -> tuple[Array, Array]:
    """Each interval's (inputs, first state, 1), and its (last state, 1)."""

    def step(x: Array, interval: tuple[Array, Array]) -> tuple[Array, Any]:
        y = jnp.concatenate([-apply(interval[0], x), x])
        after = apply(interval[1], y)
        return after, (y, after)

    return lax.scan(step, jnp.pad(start, ((0, 1), (0, 0)), constant_values=1), (gains, D))[1]
