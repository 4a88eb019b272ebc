"""Recompute every worked example of the four papers, and redraw their figures.

Each published value is printed beside ours. The exit status is 1 if one of them differs, unless an
erratum of docs/papers.md corrects it to ours.
"""

import sys

import jax
import matplotlib
from papers import kalogeropoulos_psarrakos, remsing, sharma_george, tie
from papers.comparison import report

PAPERS = {
    "Sharma and George (2007)": sharma_george,
    "Remsing (2006), chapter 2": remsing,
    "Kalogeropoulos and Psarrakos (2004)": kalogeropoulos_psarrakos,
    "Tie": tie,
}


def main() -> int:
    return report({title: paper.comparisons() for title, paper in PAPERS.items()})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("Agg")
    sys.exit(main())
