"""A small call of every public function, in terms of one number that can be traced."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxctrl as jc
from jaxctrl import classical, networks

A, B, C = np.array([[-1.0, 1], [0, -2]]), np.array([0.5, 1]), np.array([1.0, 0])
X0, X1 = np.array([1.0, 2]), np.array([3.0, -1])


def force(t, x):
    return jnp.sin(x) / 9


def rate(p):
    return lambda t, x, u: p * A @ jnp.sin(x) + (B + x / 9) * u


KINDS = {
    "First order": lambda p: jc.LinearSystem(p * A, B, C),
    "Discrete": lambda p: jc.LinearSystem(p * A / 4, B, C, discrete=True),
    "Second order": lambda p: jc.SecondOrderSystem(-p * A, B, M=2 * np.eye(2), C=C),
    "Higher order": lambda p: jc.HigherOrderSystem([-p * A, -A, np.eye(2), -A.T], B, C=C),
    "Time-varying": lambda p: jc.TimeVaryingSystem(lambda t: p * jnp.cos(t) * A, B, C),
    "Discrete varying": lambda p: jc.TimeVaryingSystem(lambda k: p * A + k, B, C, discrete=True),
    "Semilinear": lambda p: jc.SemilinearSystem(jc.LinearSystem(p * A, B, C), force),
    "Bilinear": lambda p: jc.BilinearSystem(p * A),
    "Nonlinear": lambda p: jc.NonlinearSystem(rate(p), 2, 1),
    "Discrete nonlinear": lambda p: jc.NonlinearSystem(rate(p), 2, 1, discrete=True),
}


def members(result):
    """Every public member of a result, with those that are functions sampled."""
    names = [name for name in dir(result) + list(vars(result)) if not name.startswith("_")]
    found = {name: getattr(result, name) for name in names}
    return {
        name: value(X0 if name == "output" else 1) if callable(value) else value
        for name, value in found.items()
    }


def steer(system, **options):
    T = None if isinstance(system, jc.BilinearSystem) else 3
    return jc.steer(system, X0, X1, T, throw=False, **options)


# A bilinear plan is made on the host, and can then be passed to what is traced.
BILINEAR_PLAN = steer(KINDS["Bilinear"](1.0))


def plan_for(system):
    return BILINEAR_PLAN if isinstance(system, jc.BilinearSystem) else steer(system)


def optimise(system, x1=X1, T=3, **options):
    return members(jc.steer(system, X0, x1, T, throw=False, **options))


def constrained(system):
    constraints = [
        jc.constraints.inputs(-99, 99),
        jc.constraints.states(None, 99),
        jc.constraints.path(lambda t, x, u: x @ x + u @ u - 999),
        jc.constraints.waypoint(1, 2, output=C),
    ]
    return optimise(
        system,
        5,
        output=lambda x: x @ x,
        cost=jc.Cost(lambda t, x, u: jnp.cosh(u[0]), lambda T, x: x[0]),
        constraints=constraints,
        guess=lambda t: (X0 + t, 1),
        starts=2,
    )


def verify(system):
    return members(jc.verify(jax.lax.stop_gradient(plan_for(system)), system, throw=False))


def refine(system):
    mesh = {} if isinstance(system, jc.BilinearSystem) else {"resolution": 8}
    return members(jc.refine(steer(system), bounds=(-99, 99), throw=False, **mesh))


OF_SYSTEMS = {
    "steer": lambda s: members(steer(s)),
    "steer(output=)": lambda s: steer(s, output=A).energy,
    "steer(cost=)": lambda s: optimise(s, cost=jc.QuadraticCost(1)),
    "steer(constraints=)": constrained,
    "steer(x1=None)": lambda s: optimise(s, None, cost=jc.QuadraticCost(1, 1, jnp.sin, final=1)),
    "steer(T=FreeTime)": lambda s: optimise(s, T=jc.FreeTime(3, 1, 4)),
    "minimum_energy": lambda s: jc.minimum_energy(s, X0, X1, 3, throw=False),
    "refine": refine,
    "simulate": lambda s: members(jc.simulate(s, X0, 3, lambda t: t / 2, throw=False)),
    "verify": verify,
    "gramian": lambda s: jc.gramian(s, 3),
    "gramian_factor": lambda s: jc.gramian_factor(s, 3),
    "transition_matrix": lambda s: jc.transition_matrix(s, 3),
    "contraction": lambda s: members(jc.contraction(s, 3, lipschitz=1)),
    "contraction_jacobian": lambda s: members(jc.contraction_jacobian(plan_for(s))),
    "controllability": lambda s: jc.controllability(s, 3).margin,
    "observability": lambda s: jc.observability(s, 9).margin,
    "controllability_margin": jc.controllability_margin,
    "controllability_matrix": jc.controllability_matrix,
    "canonical_form": jc.canonical_form,
    "plucker_matrix": jc.plucker_matrix,
    "feedback": lambda s: jc.feedback(s, np.ones(2 * s.order)),
    "as_system": lambda s: jc.as_system(s).first_order(),
    "linearize": lambda s: jc.linearize(s, X0, 1, 2),
    "networks.transition_energies": lambda s: networks.transition_energies(
        s, [X0, X1], 3, throw=False
    ),
    "networks.transition_energies(cost=)": lambda s: networks.transition_energies(
        s, [X0, X1], 3, cost=jc.QuadraticCost(1, reference="midpoint"), per_input=True, throw=False
    ),
    "networks.average_controllability": lambda s: networks.average_controllability(s, 3),
    "networks.modal_controllability": networks.modal_controllability,
    "networks.select_drivers": lambda s: networks.select_drivers(s, 1, 3),
    "networks.optimize_drivers": lambda s: networks.optimize_drivers(s, X0, X1, 3, steps=1),
    "classical.peano_baker": lambda s: classical.peano_baker(s, 3, terms=2),
    "classical.cayley_hamilton_coefficients": lambda s: classical.cayley_hamilton_coefficients(
        s, 3
    ),
    "classical.spectral_form": classical.spectral_form,
    "classical.spectral_solution": lambda s: classical.spectral_solution(s, X0, 3),
    "classical.sylvester_matrices": classical.sylvester_matrices,
    "classical.sylvester_formula": lambda s: classical.sylvester_formula(s, 3),
}
OTHERS = {
    "expm": lambda p: jc.expm(p * A),
    "cosm": lambda p: jc.cosm(p * A),
    "sinm": lambda p: jc.sinm(p * A),
    "wave_kernels": lambda p: jc.wave_kernels(p * A, 3),
    "compound_matrix": lambda p: jc.compound_matrix(p * np.ones((5, 5)), 4),
    "estimate_lipschitz": lambda p: jc.estimate_lipschitz(force, (-p * X0, X0), 3),
    "sweep": lambda p: jc.sweep(jnp.sin, p * np.arange(5.0), chunk_size=2),
    "networks.system": lambda p: networks.system(p * abs(A)),
    "classical.ode_system": lambda p: classical.ode_system(p * X0),
}


def call(name, kind):
    """A function of one number. `kind` is None for a function that takes no system."""
    return OTHERS[name] if kind is None else lambda p: OF_SYSTEMS[name](KINDS[kind](p))
