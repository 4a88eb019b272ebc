"""The distributions hold the package and nothing else, and declare what it imports."""

import ast
import re
import sys
import tarfile
import tomllib
import zipfile
from email import message_from_bytes
from pathlib import Path

from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

import jaxctrl as jc

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
PACKAGE = {
    "jaxctrl/py.typed",
    *(path.relative_to(ROOT).as_posix() for path in (ROOT / "jaxctrl").rglob("*.py")),
}


def build(builder, folder):
    (path,) = builder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    return path


def names(requirements):
    return {re.split(r"[^\w-]", requirement)[0] for requirement in requirements}


def imported(folder):
    """The other projects that the code in a folder imports, at its top or within functions."""
    paths = list((ROOT / folder).rglob("*.py"))
    modules = set()
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    # Scripts import what lies beside them by its bare name.
    beside = set() if folder == "jaxctrl" else {path.stem for path in (ROOT / folder).rglob("*")}
    ours = {"jaxctrl", "tests", "experiments", *beside}
    return {module.split(".")[0] for module in modules} - ours - sys.stdlib_module_names


def test_the_wheel_holds_the_package_its_licence_and_its_version(tmp_path):
    details = f"jaxctrl-{jc.__version__}.dist-info"
    with zipfile.ZipFile(build(WheelBuilder, tmp_path)) as wheel:
        assert {name for name in wheel.namelist() if not name.startswith(details)} == PACKAGE
        assert wheel.read(f"{details}/licenses/LICENSE").startswith(b"MIT License")
        metadata = message_from_bytes(wheel.read(f"{details}/METADATA"))
    assert (metadata["Version"], metadata["License-Expression"]) == (jc.__version__, "MIT")


def test_the_source_distribution_holds_what_builds_the_wheel(tmp_path):
    with tarfile.open(build(SdistBuilder, tmp_path)) as archive:
        files = {name.partition("/")[2] for name in archive.getnames()}
    assert files == PACKAGE | {".gitignore", "LICENSE", "PKG-INFO", "README.md", "pyproject.toml"}


def test_the_dependencies_are_exactly_what_the_package_imports():
    assert imported("jaxctrl") == names(PROJECT["dependencies"])


def test_the_extras_declare_what_tests_and_experiments_import():
    # Tests import the experiments as their scripts do.
    scripts = {path.stem for path in (ROOT / "experiments").rglob("*")}
    assert imported("tests") - scripts <= names(PROJECT["dependencies"] + EXTRAS["test"])
    assert imported("experiments") <= names(PROJECT["dependencies"] + EXTRAS["benchmark"])
