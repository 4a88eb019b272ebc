"""Answers that share no code with the package: quadrature in long double, and mpmath."""

import mpmath
import numpy as np
import scipy.linalg

EPS = np.finfo(float).eps


def extended(array):
    array = np.asarray(array)
    return array.astype(np.clongdouble if np.iscomplexobj(array) else np.longdouble)


def companion(system):
    """A and B of the first-order form, in long double."""
    if hasattr(system, "A"):
        return extended(system.A), extended(system.B)
    n = len(system.B)
    if hasattr(system, "K"):
        D = np.zeros((n, n)) if system.D is None else system.D
        coefficients = [system.K, D, np.eye(n) if system.M is None else system.M]
    else:
        coefficients = system.coefficients
    right = extended(np.hstack([-np.hstack(coefficients[:-1]), system.B]))
    leading, rows = extended(coefficients[-1]), 0 * right
    for _ in range(4):
        rows += np.linalg.inv(np.asarray(coefficients[-1]) + np.float64(0)) @ (
            right - leading @ rows
        )
    N = n * (len(coefficients) - 1)
    stacked = np.vstack([np.eye(N - n, right.shape[1], n), rows])
    return stacked[:, :N], stacked[:, N:]


def gauss_rule(count):
    """Gauss-Legendre nodes and weights on [0, 1], polished in long double."""
    x = extended(np.polynomial.legendre.leggauss(count)[0])
    for _ in range(3):
        before, current = np.ones_like(x), x
        for j in range(1, count):
            before, current = current, ((2 * j + 1) * x * current - j * before) / (j + 1)
        slope = count * (x * current - before) / (x * x - 1)
        x = x - current / slope
    return (x + 1) / 2, 1 / ((1 - x * x) * slope**2)


def rate_of(A):
    return np.linalg.norm(scipy.linalg.matrix_balance(A.astype(complex), permute=False)[0], 2)


def sample(function, times, chunk=256):
    """Evaluate in chunks of one length, so that one compilation serves."""
    padded = np.resize(times, -(-len(times) // chunk) * chunk).reshape(-1, chunk)
    return np.concatenate([np.asarray(function(row)) for row in padded])[: len(times)]


def integrate(plan, until=None):
    """The first-order state that `plan.u` leads to, and the energy that each input spends."""
    A, B = companion(plan.system)
    x, T = extended(plan.x0).ravel(), float(plan.T if until is None else until)
    if plan.system.discrete:
        inputs = extended(sample(plan.u, np.arange(T)))
        for u in inputs:
            x = A @ x + B @ u
        return x, (abs(inputs) ** 2).sum(axis=0)
    # An odd number, so that the panels ignore the steps of the plan.
    panels = 2 * int(rate_of(A) * T / 4) + 7
    h = np.longdouble(T) / panels
    nodes, weights = gauss_rule(16)
    times = ((np.arange(panels)[:, None] + nodes) * h).astype(float)
    inputs = extended(sample(plan.u, times.ravel())).reshape(panels, len(nodes), -1)
    E = term = np.eye(len(A), dtype=A.dtype)
    kernel = np.zeros((len(nodes), *B.shape), A.dtype)
    for k in range(30):
        kernel += (1 - nodes)[:, None, None] ** k * (term @ B)
        term = term @ (A * h) / (k + 1)
        E = E + term
    for push in np.einsum("j,jim,pjm->pi", h * weights, kernel, inputs):
        x = E @ x + push
    return x, np.einsum("j,pjm->m", h * weights, abs(inputs) ** 2)


def distance(plan, state):
    """How far a final first-order state is from the plan's target, as the promise measures it."""
    target = np.atleast_2d(plan.x1)
    rows = state.reshape(-1, len(plan.system.B))[: len(target)]
    reached = rows if plan.output is None else rows @ extended(plan.output).T
    scale = max(np.linalg.norm(extended(plan.x0)), np.linalg.norm(extended(target)))
    return float(np.linalg.norm(reached - target) / scale)


def true_miss(plan):
    return distance(plan, integrate(plan)[0])


def stiff_miss(plan):
    """`true_miss` from rest, on panels that double in length away from the end of the horizon."""
    A, B = companion(plan.system)
    T, per_level = float(plan.T), 16
    levels = int(np.log2(rate_of(A) * T / per_level)) + 2
    h = np.longdouble(T) / (per_level * 2**levels)
    nodes, weights = gauss_rule(16)
    # exp(Aτ) - I at each node and at the end of a panel.
    steps = A * (h * np.append(nodes, 1))[:, None, None]
    growth = term = steps
    for k in range(2, 30):
        term = term @ steps / k
        growth = growth + term
    x, elapsed, carried = 0, 0, np.eye(len(A), dtype=A.dtype)
    for level in range(levels + 1):
        times = T - elapsed - h * (np.arange(per_level)[:, None] + nodes)
        inputs = extended(sample(plan.u, times.ravel().astype(float))).reshape(*times.shape, -1)
        for u in inputs:
            x = x + carried @ np.einsum("j,jim,jm->i", h * weights, B + growth[:-1] @ B, u)
            carried = carried + carried @ growth[-1]
        elapsed += per_level * h
        if level:
            h, growth = 2 * h, growth @ growth + 2 * growth
    return distance(plan, x)


def exact_response(A, B, T, *, discrete=False):
    """The transition matrix and the Gramian as mpmath matrices, at the caller's precision."""
    A, B = (mpmath.matrix(np.asarray(M).tolist()) for M in (A, B))
    n = A.rows
    if discrete:
        E, W = mpmath.eye(n), mpmath.zeros(n)
        for _ in range(int(T)):
            E, W = A * E, A * W * A.H + B * B.H
        return E, W
    doublings = max(int(mpmath.log(mpmath.mnorm(A, 1) * T + 1, 2)), 0) + 12
    h = mpmath.mpf(T) / 2**doublings
    E = power = mpmath.eye(n)
    W = term = B * B.H * h
    for k in range(1, mpmath.mp.dps // 3):
        power, term = power * A * (h / k), A * term * (h / (k + 1))
        term += term.H
        E, W = E + power, W + term
    for _ in range(doublings):
        E, W = E * E, E * W * E.H + W
    return E, W


def exact_energy(A, B, x0, x1, T, *, output=None, discrete=False):
    """The least energy at the caller's mpmath precision, so that it can be differenced."""
    E, W = exact_response(A, B, T, discrete=discrete)
    C = mpmath.eye(E.rows) if output is None else mpmath.matrix(np.asarray(output).tolist())
    x0, x1 = (mpmath.matrix(np.asarray(x).tolist()) for x in (x0, x1))
    gap = x1 - C * E * x0
    return (gap.H * mpmath.lu_solve(C * W * C.H, gap))[0].real


def exact_motion(A, B, x0, x1, T, t):
    """The energy, u(t) and x(t) of a full-state plan, as one list of mpmath numbers."""
    (E, W), (E_t, W_t) = exact_response(A, B, T), exact_response(A, B, t)
    x0, x1, B = (mpmath.matrix(np.asarray(x).tolist()) for x in (x0, x1, B))
    costate = mpmath.lu_solve(W, x1 - E * x0)
    at_t = exact_response(A, B.tolist(), T - t)[0].H * costate
    return [(costate.H * W * costate)[0].real, *(B.H * at_t), *(E_t * x0 + W_t * at_t)]


def rod(n):
    """A and B of a heated rod, whose Gramian loses about two digits with each state."""
    return np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1), np.eye(n, 1)


def relative_error(actual, expected):
    expected = np.asarray(expected)
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)
