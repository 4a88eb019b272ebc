"""How results print."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import is_traced


def is_printable(result: Any, figure: Any) -> bool:
    """Whether a result holds numbers, rather than tracers or the leaves of some other pytree."""
    is_number = isinstance(figure, jax.Array | np.ndarray) and figure.dtype != jax.dtypes.float0
    return is_number and not is_traced(result)


def summary(title: str, **lines: Any) -> str:
    return "\n".join([title, *(f"  {label:<10} {value}" for label, value in lines.items())])


def batch_summary(results: str, ok: Array) -> str:
    return f"Batch of {results} of shape {ok.shape}: {np.sum(ok)} of {ok.size} ok"


def horizon_text(system: System, T: Array) -> str:
    dt = getattr(system, "dt", None)
    length = "" if dt is None else f" of {dt:g} s, which is {float(T) * float(dt):g} s"
    return f"{T} step(s){length}" if system.discrete else f"{T:g}"


def energy_text(energy: Array) -> str:
    """Eleven digits in double precision and five in single."""
    return f"{energy:.{np.finfo(energy.dtype).precision * 2 // 3 + 1}g}"
