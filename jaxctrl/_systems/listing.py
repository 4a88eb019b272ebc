"""Eigenvalues as they are written in summaries and messages."""

import collections

import numpy as np

_MOST_NAMED = 6


def mode_text(mode: complex, noise: float = 0.0) -> str:
    """Six digits, without a part that is below those or below the noise."""
    real, imaginary = (
        part if abs(part) > max(noise, 1e-6 * abs(mode)) else 0.0 for part in (mode.real, mode.imag)
    )
    return f"{complex(real, imaginary) if imaginary else real:.6g}"


def listing(modes: np.ndarray) -> str:
    """The few with the largest real parts, with their multiplicities."""
    modes = np.sort_complex(modes)[::-1]
    noise = 1e-13 * abs(modes).max()
    counts = collections.Counter(mode_text(mode, noise) for mode in modes)
    named = list(counts.items())[:_MOST_NAMED]
    text = ", ".join(name if count == 1 else f"{name} (×{count})" for name, count in named)
    rest = len(modes) - sum(count for _, count in named)
    return f"{text} and {rest} more" if rest else text
