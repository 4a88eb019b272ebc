"""Text that is cut off inside its last number, which leaves another valid number."""

import re
from collections.abc import Sequence
from pathlib import Path

from jaxctrl._files.variables import Refusal

# About how many numbers before the last one show the way that they are written.
WITNESSES = 200
_TAIL = re.compile(r"(?:[.,](\d*))?([eEdD][-+]?\d+)?([ij]?\)?)$")


def require_whole_ending(path: Path, text: str, numbers: Sequence[str]) -> None:
    """Refuse a last number that ends the text and is shorter than a program wrote the others."""
    if len(numbers) < 4 or not numbers[-1] or not text.endswith(numbers[-1]):
        return
    last, others = _lengths(numbers[-1]), {_lengths(each) for each in numbers[:-1]}
    decimals, exponent, _ = usual = min(others)
    is_fixed = len(others) == 1 and (decimals >= 4 or (decimals and exponent))
    is_shorter = last != usual and all(map(int.__le__, last, usual))
    # With every digit of a double, the lengths vary a little.
    if (is_fixed and is_shorter) or (decimals >= 12 and last[0] < 8 and not last[1]):
        raise Refusal(
            f"{path} seems cut off, as it stops at {numbers[-1][:40]!r}, which is shorter than the "
            "numbers before it; save or copy it again, or end it with a line break if it is whole."
        )


def _lengths(number: str) -> tuple[int, ...]:
    """Those of the decimals, the exponent and the imaginary unit."""
    tail = _TAIL.search(number[-60:])
    assert tail is not None
    return tuple(map(len, tail.groups("")))
