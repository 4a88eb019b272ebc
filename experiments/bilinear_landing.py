"""How many random bilinear problems land, when a plain NumPy loop applies the controls.

Each has 2 to 6 states, real eigenvalues of which some are in Jordan blocks of two, a random basis
of condition number 10, and a normally distributed start and target.

    python experiments/bilinear_landing.py [PROBLEMS_PER_ROW]
"""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np
from scipy.linalg import block_diag

import jaxctrl as jc

Gaps = Callable[[np.random.Generator, int], np.ndarray]

GAPS: dict[str, Gaps] = {
    "all 0.3": lambda random, count: np.full(count, 0.3),
    "0.3 to 1": lambda random, count: random.uniform(0.3, 1, count),
    "0.3 to 3": lambda random, count: random.uniform(0.3, 3, count),
    "0.3 or 8": lambda random, count: random.choice([0.3, 8], count),
}


def random_matrix(random: np.random.Generator, gaps: Gaps) -> np.ndarray:
    n = int(random.integers(2, 7))
    pairs = int(random.integers(n // 2 + 1))
    sizes = random.permutation([2] * pairs + [1] * (n - 2 * pairs))
    values = gaps(random, len(sizes)).cumsum()
    values += random.uniform(-2, 2) - values.mean()
    J = block_diag(*(v * np.eye(k) + np.eye(k, k=1) for v, k in zip(values, sizes, strict=True)))
    left, right = np.linalg.qr(random.normal(size=(2, n, n)))[0]
    basis = left * np.geomspace(1, 10, n) @ right
    return basis @ J @ np.linalg.inv(basis)


def main(problems: int) -> None:
    print("gaps      landed  ok but missed  median miss  worst miss  median steps  CPU ms each")
    for seed, (name, gaps) in enumerate(GAPS.items()):
        random, rows, seconds = np.random.default_rng(seed), [], 0.0
        for _ in range(problems):
            A = random_matrix(random, gaps)
            x0, x1 = random.normal(size=(2, len(A)))
            began = time.process_time()
            plan = jc.steer(jc.BilinearSystem(A), x0, x1, throw=False)
            seconds += time.process_time() - began
            if plan.ok:
                # One length of times, so that `plan.u` compiles once for each size of system.
                x, steps = x0, int(plan.T)
                for u in np.asarray(plan.u(np.arange(max(steps, 512)).clip(0, steps)))[:steps, 0]:
                    x = A @ x + u * x
                rows.append(
                    (np.linalg.norm(x - x1) / np.linalg.norm([x0, x1], axis=1).max(), steps)
                )
        misses, lengths = np.transpose(rows)
        print(
            f"{name:9}{np.sum(misses <= 1e-6):7}{np.sum(misses > 1e-6):15}"
            f"{np.median(misses):13.0e}{misses.max():12.0e}{np.median(lengths):14.0f}"
            f"{1000 * seconds / problems:13.0f}",
            flush=True,
        )
        if not misses.max() < 1e-5:
            sys.exit("A plan that said ok missed by over ten times the tolerance.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
