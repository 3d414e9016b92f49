"""The package, its tests and docs/architecture.md describe one layout."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
INFERENCE = ("causal", "earnback", "experiment", "lapse", "programme", "response", "risk")


def test_the_page_lists_the_layers_that_are_enforced():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    enforced = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    page = (ROOT / "docs/architecture.md").read_text().partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    assert [" | ".join(re.findall(r"`(\w+)/?`", cell)) for cell in cells] == enforced


def test_each_package_has_a_folder_of_tests_and_there_are_no_others():
    packages = {file.parent.name for file in ROOT.glob("ubi_ray/*/__init__.py")}
    tested = {file.parent.name for file in ROOT.glob("tests/*/test_*.py")}
    assert tested == packages | {"benchmarks", "docs"}


@pytest.mark.parametrize("package", INFERENCE)
def test_everything_in_the_inference_code_has_a_docstring(package):
    files = list((ROOT / "ubi_ray" / package).rglob("*.py"))
    assert files
    assert [
        f"{file.name}: {getattr(node, 'name', 'the module')}"
        for file in files
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, (ast.Module, ast.ClassDef, ast.FunctionDef))
        and not ast.get_docstring(node)
    ] == []
