"""What the lowered code of a function hands to LAPACK."""

import re

import jax


def batched_lapack(function, *arguments):
    """The routines that get a stack of matrices. Two such calls at once can hang a CPU."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()
    return set(re.findall(r"@((?:lapack|blas)\w+).*tensor<(?:\d+x){3}", text))
