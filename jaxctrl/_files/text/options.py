"""What a caller can say about a table that could be read in two ways."""

import dataclasses
import math
import numbers

import numpy as np

HEADER, NO_HEADER = "header=True (--header)", "header=False (--no-header)"
INDEX, NO_INDEX = "index=True (--index)", "index=False (--no-index)"
COMMA, POINT = "decimal=',' (--decimal comma)", "decimal='.' (--decimal point)"


@dataclasses.dataclass(frozen=True)
class TableOptions:
    """The keywords of `load_matrix`. None leaves a question to the file."""

    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None
    missing: float | None = None

    def __post_init__(self) -> None:
        for name in ("header", "index"):
            # pandas' header=0 means the opposite of False.
            if not isinstance(value := getattr(self, name), bool | np.bool_ | None):
                raise ValueError(f"{name} must be True, False or None, but is {value!r}.")
        if self.decimal not in (".", ",", None):
            raise ValueError(f"decimal must be '.', ',' or None, but is {self.decimal!r}.")
        missing = self.missing
        if missing is not None and (not isinstance(missing, numbers.Real) or math.isinf(missing)):
            raise ValueError(f"missing must be a finite real number or NaN, but is {missing!r}.")
