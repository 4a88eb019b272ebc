"""No module imports itself by way of others. `make lint` checks the order of the folders."""

import ast
import graphlib
from pathlib import Path

import pytest

import jaxctrl

ROOT = Path(jaxctrl.__file__).parent


def imports(sources):
    """For each module, those that it imports anywhere: in functions and for annotations too."""

    def targets(node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            return [name if name in sources else node.module for name in names]
        return []

    return {
        module: {name for node in ast.walk(ast.parse(text)) for name in targets(node)}
        for module, text in sources.items()
    }


def test_no_imports_form_a_circle():
    sources = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path.read_text("utf-8")
        for path in ROOT.rglob("*.py")
    }
    assert set(sources) <= set(graphlib.TopologicalSorter(imports(sources)).static_order())


def test_a_circle_through_a_function_would_be_noticed():
    sources = {"p.a": "from p import b", "p.b": "def f():\n    from p.a import g"}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(sources)).prepare()
