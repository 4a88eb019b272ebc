"""Judge a published value against ours, and print the two side by side."""

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np


class Erratum(NamedTuple):
    """Why a published value is wrong, and what it should be, as found without jaxctrl."""

    reason: str
    corrected: Any


class Comparison(NamedTuple):
    """A number, vector, matrix or claim of a paper, and the same from jaxctrl.

    With `decimals`, ours must round or be cut off to the published digits. Without, the published
    value is exact, and ours may differ by `tolerance` times its largest entry.
    """

    name: str
    published: Any
    ours: Any
    decimals: int | None = None
    tolerance: float = 1e-12
    erratum: Erratum | None = None

    def verdict(self) -> str:
        if self._matches(self.published):
            return "agrees"
        # An erratum excuses one value, not any value.
        if self.erratum and self._matches(self.erratum.corrected):
            return "erratum"
        return "DISAGREES"

    def _matches(self, value: Any) -> bool:
        value, ours = np.asarray(value, float), np.asarray(self.ours, float)
        if value.shape != ours.shape:
            return False
        if self.decimals is None:
            return bool(abs(ours - value).max() <= self.tolerance * abs(value).max())
        digits, scaled = np.rint(value * 10**self.decimals), ours * 10**self.decimals
        return bool(np.all((np.rint(scaled) == digits) | (np.trunc(scaled) == digits)))

    def __str__(self) -> str:
        published, ours = np.asarray(self.published, float), np.asarray(self.ours, float)
        difference = abs(ours - published).max() if ours.shape == published.shape else np.nan
        finer = None if self.decimals is None else self.decimals + 2
        left, right = _rows(self.published, self.decimals), _rows(self.ours, finer)
        lines = [f"{self.name:72}{difference:10.2g}  {self.verdict()}"]
        lines += [f"    {a:46}| {b}" for a, b in zip_longest(left, right, fillvalue="")]
        if self.erratum and self.verdict() == "erratum":
            lines.append(f"    Erratum: {self.erratum.reason}.")
        return "\n".join(lines)


def _rows(value: Any, decimals: int | None) -> list[str]:
    """The lines of a matrix. A vector is a row, or a column if its entries are long."""
    if np.asarray(value).dtype == bool:
        return ["true" if value else "false"]
    value = np.asarray(value, float)
    matrix = value[:, None] if value.ndim == 1 and decimals else np.atleast_2d(value)
    # Adding zero turns -0 into 0.
    entries = (
        np.char.mod(f"%.{decimals}f", matrix)
        if decimals
        else np.char.mod("%g", matrix.round(5) + 0)
    )
    entries = np.char.rjust(entries, np.char.str_len(entries).max(axis=0))
    return ["  ".join(row) for row in entries]


def report(papers: Mapping[str, Iterable[Comparison]]) -> int:
    """Print every comparison and a tally, and return the exit status."""
    verdicts: dict[str, list[str]] = {title: [] for title in papers}
    for title, comparisons in papers.items():
        print(f"{title}\n{'    published':50}{'| ours':22}difference\n{'-' * 93}", flush=True)
        for comparison in comparisons:
            print(comparison, flush=True)
            verdicts[title].append(comparison.verdict())
        print()
    print(f"{'':40}{'agree':>10}{'errata':>10}{'disagree':>10}")
    for title, found in verdicts.items():
        counts = (found.count(verdict) for verdict in ("agrees", "erratum", "DISAGREES"))
        print(f"{title:40}" + "".join(f"{count:10}" for count in counts))
    return int(any("DISAGREES" in found for found in verdicts.values()))
