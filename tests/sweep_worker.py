"""One process of a sweep on several devices: `python sweep_worker.py OUT [PORT INDEX]`."""

import sys

import jax
import numpy as np

import jaxctrl as jc

MATRICES = np.random.default_rng(0).normal(size=(23, 2, 2))


def case(A):
    """Its loop runs longer for some members than for others."""
    return {"exponential": jc.expm(A * 3), "trace": A.trace()}


def refuse_late_members(k):
    return jax.pure_callback(lambda k: np.arange(3)[k], k, k, vmap_method="expand_dims")


def main(out, port=None, index=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if port else 4)
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(index), coordinator_bind_address=address, initialization_timeout=120
        )
    results = jc.sweep(case, MATRICES, chunk_size=7)
    try:
        jc.sweep(refuse_late_members, np.arange(4))
        error = ""
    except Exception as failure:
        error = str(failure)
    where = jc.sweep(lambda _: 0, np.zeros(1))
    np.savez(out, **results, error=error, devices=jax.device_count(), lone=where)
    # JAX does not get to this by itself after a run-time error.
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
