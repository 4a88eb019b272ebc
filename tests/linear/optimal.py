"""The least quadratic cost by shooting, with enough digits in mpmath to survive the exponential."""

import mpmath
import numpy as np


def _matrix(array):
    return mpmath.matrix(np.asarray(array).tolist())


def _array(matrix):
    return np.array(matrix.tolist(), complex).ravel()


def optimal_motion(A, B, S, R, xr, x0, x1, T, t, *, output=None, discrete=False, digits=60):
    """The cost, u(t) and x(t), from Pontryagin's conditions on z = (x, 1, λ)."""
    with mpmath.workdps(digits):
        n = len(A)
        C = np.eye(n) if output is None else output
        A, B, S, R, xr, x0, x1, C = map(_matrix, (A, B, S, R, xr, x0, x1, C))
        big, drive, deviation = (mpmath.zeros(*s) for s in [(n + 1,), (n + 1,), (n, n + 1)])
        big[:n, :n], big[n, n] = A, int(discrete)
        drive[:n, :n] = B * R**-1 * B.H
        deviation[:, :n], deviation[:, n] = mpmath.eye(n), -xr
        weight, k = deviation.H * S * deviation, n + 1
        flow = mpmath.zeros(2 * k)
        if discrete:
            back = big.H**-1
            flow[k:, :k], flow[k:, k:] = back * weight, back
            flow[:k, :k], flow[:k, k:] = big + drive * back * weight, drive * back
        else:
            flow[:k, :k], flow[:k, k:], flow[k:, :k], flow[k:, k:] = big, drive, weight, -big.H

        def after(time):
            return flow ** int(time) if discrete else mpmath.expm(flow * mpmath.mpf(float(time)))

        # The unknowns are λ(0) and ν, with Cx(T) = x1 and λ(T) = (C*ν, 0).
        whole, start, p = after(T), mpmath.matrix([*x0, 1]), C.rows
        left, right = mpmath.zeros(k + p), mpmath.zeros(k + p, 1)
        left[:k, :k], left[:n, k:], left[k:, :k] = whole[k:, k:], -C.H, C * whole[:n, k:]
        right[:k, 0], right[k:, 0] = -whole[k:, :k] * start, x1 - C * whole[:n, :k] * start
        solved = mpmath.lu_solve(left, right)
        cost = (solved[k:, 0].H * x1 - solved[:k, 0].H * start)[0].real
        z = after(t) * mpmath.matrix([*start, *solved[:k, 0]])
        costate = (flow * z if discrete else z)[k : k + n, 0]
        return float(cost), _array(R**-1 * B.H * costate), _array(z[:n, 0])
