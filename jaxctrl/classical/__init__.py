"""The textbook formulas of linear systems, for teaching and for checking work by hand.

They follow chapter 2 of Remsing's Linear Control (2006). For numerical work, `transition_matrix`
and `simulate` are more accurate and take any system.
"""

from jaxctrl._controllability.canonical import CanonicalForm, canonical_form
from jaxctrl.classical._cayley_hamilton import cayley_hamilton_coefficients
from jaxctrl.classical._ode import ode_system
from jaxctrl.classical._peano_baker import peano_baker
from jaxctrl.classical._spectral import (
    SpectralForm,
    spectral_form,
    spectral_solution,
    sylvester_formula,
    sylvester_matrices,
)

__all__ = [
    "CanonicalForm",
    "SpectralForm",
    "canonical_form",
    "cayley_hamilton_coefficients",
    "ode_system",
    "peano_baker",
    "spectral_form",
    "spectral_solution",
    "sylvester_formula",
    "sylvester_matrices",
]
