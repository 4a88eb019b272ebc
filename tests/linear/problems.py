"""Random linear problems of every difficulty."""

import numpy as np
import scipy.linalg


def random_problem(rng, n, m, dtype, discrete):
    """Stable, unstable, oscillating, stiff, far from normal, weakly driven or badly scaled."""

    def normal(*shape):
        values = rng.normal(size=shape)
        return values + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else values

    A, B, T = normal(n, n) / np.sqrt(n), normal(n, m), 10 ** rng.uniform(-2.5, 1.3)
    Q = np.linalg.qr(normal(n, n))[0]
    decades = np.finfo(dtype).precision * 1.3
    match rng.integers(8):
        case 1:
            A, T = A - 1.5 * np.eye(n), 5 * T
        case 2:
            A, T = A - A.conj().T, 5 * T
        case 3:
            A = Q * -(10 ** rng.uniform(-1, 1.5, n)) @ Q.conj().T
        case 4:
            A = Q @ (8 * np.triu(A, 1) - np.eye(n)) @ Q.conj().T
        case 5:
            A, T = Q * rng.normal(size=n) @ Q.conj().T, rng.uniform(1, 8)
            B = Q @ (B * 10 ** rng.uniform(-rng.uniform(0, decades), 0, (n, 1)))
        case 6:
            d = 10 ** (rng.uniform(-decades, decades, n) * rng.uniform() / 2)
            A, B, T = A * d / d[:, None], B / d[:, None], rng.uniform(1, 8)
        case 7:
            A, T = Q * np.linspace(-1, 1, n) @ Q.conj().T, rng.uniform(1, 3 * decades)
    if discrete:
        steps = int(rng.integers(n, 40))
        A, T = scipy.linalg.expm(A * T / steps), steps
    return *(x.astype(dtype) for x in (A, B, normal(n), normal(n))), float(np.float32(T))
