"""The layout and packaging rules."""

import ast
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import gateclosure

ROOT = Path(__file__).parent.parent
LAYERS = ["common", "cases", "iso", "settlement", "agents", "experiments", "api"]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for types count too. import-linter holds the folders' order."""
    imports = {
        ".".join(["gateclosure", *path.relative_to(ROOT).with_suffix("").parts]): set(
            imported_modules(path)
        )
        for layer in LAYERS[:-1]
        for path in (ROOT / layer).rglob("*.py")
    }
    assert "gateclosure.cases.case" in TopologicalSorter(imports).static_order()


def test_every_public_name_loads():
    assert [
        getattr(gateclosure, name).__name__.split(".")[-1] for name in gateclosure.__all__
    ] == gateclosure.__all__
    with pytest.raises(AttributeError, match="simulat"):
        gateclosure.simulat  # noqa: B018


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "gateclosure", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "argparse" in imports
    assert "numpy" not in imports


def test_the_wheel_has_every_module(tmp_path):
    for name in LAYERS:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    expected = {"gateclosure/py.typed", "gateclosure/__init__.pyi"}
    expected |= {"gateclosure/cases/builtin/island/case.toml"} | {
        "gateclosure/" + path.relative_to(tmp_path).as_posix().removeprefix("api/")
        for path in (x for kind in ("py", "html", "csv") for x in tmp_path.rglob(f"*.{kind}"))
    }
    build = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", "dist", f".{os.sep}"]
    subprocess.run(build, cwd=tmp_path, check=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def test_ci_runs_the_readmes_test_command():
    readme = (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
    (command,) = [line for line in readme if "bin/pytest" in line]
    assert command in (ROOT / ".ci" / "run").read_text(encoding="utf-8")


def test_the_lock_file_pins_every_core_dependency_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = (ROOT / "requirements.lock").read_text("utf-8").splitlines()
    locked = dict(line.split("==") for line in lines if not line.startswith("#"))
    for needed in map(Requirement, project["dependencies"]):
        assert locked[needed.name] in needed.specifier, needed


def test_the_citation_and_the_changelog_have_this_version():
    for name in ("CITATION.cff", "CHANGELOG.md"):
        assert f" {gateclosure.__version__}\n" in (ROOT / name).read_text("utf-8")
