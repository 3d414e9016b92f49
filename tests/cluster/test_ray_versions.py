"""Only Ray's public API is used, and only on the versions that it was checked on."""

import ast
import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests import portfolios
from ubi_ray import InputError
from ubi_ray.cluster import runtime

TOP = Path(__file__).parents[2]


def test_nothing_private_in_ray_is_imported_or_named():
    names = set()
    for file in (TOP / "ubi_ray").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.alias | ast.Attribute):
                names.add(ast.unparse(node))
    of_ray = {name for name in names if name.startswith("ray.")}
    assert "ray.data.from_items" in of_ray
    assert [name for name in of_ray if re.search(r"\.(_|experimental)", name)] == []


@pytest.mark.parametrize("version", ["2.58.2", "2.62.0", "2.6.1", "3.0.0.dev0"])
def test_another_version_is_refused_at_the_start(run, monkeypatch, tmp_path, version):
    monkeypatch.setattr(runtime.metadata, "version", lambda _: version)
    monkeypatch.setattr(runtime, "local_ray", lambda _: pytest.fail("Ray was started"))
    with pytest.raises(InputError, match=rf"Ray {version} is installed.* 2\.59 to 2\.61"):
        run("optimize", portfolios.drivers(9), budget=9, workers=2, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_package_allows_exactly_the_versions_that_run():
    needed = tomllib.loads((TOP / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = (each.specifier for each in map(Requirement, needed) if each.name == "ray")
    assert tuple(allowed.filter(f"2.{minor}" for minor in range(100))) == runtime.RAY_VERSIONS
