"""Least-energy steering of dynamical systems in JAX."""

from jaxctrl import examples
from jaxctrl._files.models import load_system
from jaxctrl._files.plans import save_plan
from jaxctrl._linalg.exponential import expm
from jaxctrl._linalg.trigonometric import cosm, sinm, wave_kernels
from jaxctrl._plots.motions import plot
from jaxctrl._response.gramians import gramian, gramian_factor
from jaxctrl._response.simulation import Trajectory, simulate
from jaxctrl._response.transition import transition_matrix
from jaxctrl._steering.contraction.certificate import Contraction, contraction
from jaxctrl._steering.contraction.jacobian import ContractionJacobian, contraction_jacobian
from jaxctrl._steering.contraction.lipschitz import estimate_lipschitz
from jaxctrl._steering.plan import Plan
from jaxctrl._steering.refinement.verb import refine
from jaxctrl._steering.status import Status, SteeringError
from jaxctrl._steering.verbs import minimum_energy, steer
from jaxctrl._steering.verification import Verification, verify
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.higher_order import HigherOrderSystem
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.second_order import SecondOrderSystem
from jaxctrl._systems.semilinear import SemilinearSystem
from jaxctrl._systems.time_varying import TimeVaryingSystem

__all__ = [
    "Contraction",
    "ContractionJacobian",
    "HigherOrderSystem",
    "LinearSystem",
    "Plan",
    "SecondOrderSystem",
    "SemilinearSystem",
    "Status",
    "SteeringError",
    "TimeVaryingSystem",
    "Trajectory",
    "Verification",
    "as_system",
    "contraction",
    "contraction_jacobian",
    "cosm",
    "estimate_lipschitz",
    "examples",
    "expm",
    "gramian",
    "gramian_factor",
    "load_system",
    "minimum_energy",
    "plot",
    "refine",
    "save_plan",
    "simulate",
    "sinm",
    "steer",
    "transition_matrix",
    "verify",
    "wave_kernels",
]
