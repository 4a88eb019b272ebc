"""The public names are fixed, and each is documented and in the reference."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import jaxctrl as jc

DOCS = Path(__file__).parent.parent / "docs"
# Programs rely on these. None may go, and one that is added is supported for good.
NAMES = {
    jc: """
        BilinearSystem CanonicalForm Contraction ContractionJacobian Controllability Cost FreeTime
        HigherOrderSystem LinearSystem NonlinearSystem Observability Plan QuadraticCost
        SecondOrderSystem
        SemilinearSystem Status SteeringError TimeVaryingSystem Trajectory Verification as_system
        canonical_form classical compound_matrix constraints
        contraction contraction_jacobian controllability
        controllability_margin controllability_matrix cosm enable_cache estimate_lipschitz examples
        expm feedback gramian gramian_factor linearize
        load_matrix load_system minimum_energy networks
        observability plot plucker_matrix refine save_plan simulate sinm steer sweep
        transition_matrix verify wave_kernels
    """,
    jc.classical: """
        CanonicalForm SpectralForm canonical_form cayley_hamilton_coefficients ode_system
        peano_baker spectral_form spectral_solution sylvester_formula sylvester_matrices
    """,
    jc.constraints: "inputs path states waypoint",
    jc.examples: """
        Problem pendulum satellite sharma_george_linear sharma_george_semilinear tie_bilinear
    """,
    jc.networks: """
        OptimizedDrivers average_controllability modal_controllability optimize_drivers
        select_drivers system transition_energies
    """,
}


def public(module):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public(member)
        else:
            yield f"{module.__name__}.{name}", member


PUBLIC = dict(public(jc))


def has_example(member):
    examples = doctest.DocTestParser().get_examples(member.__doc__ or "")
    return any(example.want and doctest.SKIP not in example.options for example in examples)


@pytest.mark.parametrize("module", NAMES, ids=lambda module: module.__name__)
def test_the_public_names_are_these_and_no_others(module):
    names = NAMES[module].split()
    assert sorted(module.__all__) == names
    assert [name for name in dir(module) if not name.startswith("_")] == names


def test_one_page_shows_every_public_name_and_no_others():
    shown = set()
    for row in re.findall(r"^\|.*`.*", (DOCS / "api.md").read_text("utf-8"), re.MULTILINE):
        _, subject, names, _ = row.split("|")
        module = ".".join(["jaxctrl", *re.findall(r"`(\w+)`", subject)])
        shown |= {f"{module}.{name}" for name in re.findall(r"`(\w+)`", names)}
    assert shown == set(PUBLIC)


def test_the_reference_has_every_public_name_and_no_private_one(tmp_path):
    runpy.run_path(str(DOCS / "reference.py"))["main"](tmp_path)
    shown = {}
    for module in NAMES:
        page = (tmp_path / f"{module.__name__.replace('.', '/')}.html").read_text("utf-8")
        assert "jaxctrl._" not in page
        # Nothing is meant as an emphasis, so one would be a formula that lost its stars.
        assert "<em>" not in page
        for name, text in re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.DOTALL):
            shown[f"{module.__name__}.{name}"] = text
    assert set(shown) == set(PUBLIC)
    assert 'id="SecondOrderSystem.first_order"' in shown["jaxctrl.SecondOrderSystem"]
    assert 'id="SecondOrderSystem.__init__"' in shown["jaxctrl.SecondOrderSystem"]
    assert 'id="Plan.__init__"' not in shown["jaxctrl.Plan"]


def test_every_public_function_and_class_has_an_example_with_its_result():
    assert "jaxctrl.networks.system" in PUBLIC
    assert not [name for name, member in PUBLIC.items() if not has_example(member)]


def test_every_public_method_and_property_has_a_docstring():
    members = {
        f"{name}.{attribute}": member
        for name, kind in PUBLIC.items()
        if inspect.isclass(kind)
        for base in kind.__mro__
        if base.__module__.startswith("jaxctrl")
        for attribute in vars(base)
        if not attribute.startswith("_")
        and (callable(member := getattr(kind, attribute, None)) or isinstance(member, property))
    }
    assert "jaxctrl.Plan.u" in members
    assert not [name for name, member in members.items() if not inspect.getdoc(member)]
