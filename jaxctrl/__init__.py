"""Least-energy steering of dynamical systems in JAX."""

# First, so that Ctrl-C ends the command while JAX is being imported too.
from jaxctrl._files import signals as _signals  # noqa: F401

# isort: split
from jaxctrl import classical, constraints, examples, networks
from jaxctrl._collocation.responses import gramian, gramian_factor, transition_matrix
from jaxctrl._controllability.canonical import CanonicalForm, canonical_form
from jaxctrl._controllability.feedback import feedback
from jaxctrl._controllability.kalman import controllability_matrix
from jaxctrl._controllability.margin import controllability_margin
from jaxctrl._controllability.plucker import plucker_matrix
from jaxctrl._controllability.report import Controllability, Observability
from jaxctrl._controllability.verbs import controllability, observability
from jaxctrl._files.matrices import load_matrix
from jaxctrl._files.models import load_system
from jaxctrl._files.plans import save_plan
from jaxctrl._linalg.compounds import compound_matrix
from jaxctrl._linalg.exponential import expm
from jaxctrl._linalg.trigonometric import cosm, sinm, wave_kernels
from jaxctrl._plans.linearisation import linearize
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status, SteeringError
from jaxctrl._plans.verification import Verification, verify
from jaxctrl._plots.motions import plot
from jaxctrl._semilinear.contraction.certificate import Contraction, contraction
from jaxctrl._semilinear.contraction.jacobian import ContractionJacobian, contraction_jacobian
from jaxctrl._semilinear.contraction.lipschitz import estimate_lipschitz
from jaxctrl._simulation.simulation import Trajectory, simulate
from jaxctrl._steering import minimum_energy, refine, steer
from jaxctrl._sweep import sweep
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.cost import Cost, QuadraticCost
from jaxctrl._systems.higher_order import HigherOrderSystem
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.nonlinear import NonlinearSystem
from jaxctrl._systems.second_order import SecondOrderSystem
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl._systems.specification import FreeTime
from jaxctrl._systems.time_varying import TimeVaryingSystem
from jaxctrl._tracing.cache import enable_cache

__version__ = "0.1.0"

__all__ = [
    "BilinearSystem",
    "CanonicalForm",
    "Contraction",
    "ContractionJacobian",
    "Controllability",
    "Cost",
    "FreeTime",
    "HigherOrderSystem",
    "LinearSystem",
    "NonlinearSystem",
    "Observability",
    "Plan",
    "QuadraticCost",
    "SecondOrderSystem",
    "SemilinearSystem",
    "Status",
    "SteeringError",
    "TimeVaryingSystem",
    "Trajectory",
    "Verification",
    "as_system",
    "canonical_form",
    "classical",
    "compound_matrix",
    "constraints",
    "contraction",
    "contraction_jacobian",
    "controllability",
    "controllability_margin",
    "controllability_matrix",
    "cosm",
    "enable_cache",
    "estimate_lipschitz",
    "examples",
    "expm",
    "feedback",
    "gramian",
    "gramian_factor",
    "linearize",
    "load_matrix",
    "load_system",
    "minimum_energy",
    "networks",
    "observability",
    "plot",
    "plucker_matrix",
    "refine",
    "save_plan",
    "simulate",
    "sinm",
    "steer",
    "sweep",
    "transition_matrix",
    "verify",
    "wave_kernels",
]
