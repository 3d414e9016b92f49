"""The one declaration of each option reaches `help()`, `--help`, editors and type checkers."""

import pydoc
import re

import pytest
from mypy import api

import ubi_ray
from tools import write_stub
from ubi_ray.cli import main
from ubi_ray.options.commands import COMMANDS
from ubi_ray.options.declaration import declared_in
from ubi_ray.options.settings import GROUPS, options_of


def in_one_line(text):
    return " ".join(text.split())


def test_each_option_is_declared_once_and_taken_by_some_command():
    declared = [name for group in GROUPS.values() for name in declared_in(group)]
    assert sorted(declared) == sorted(set().union(*(own.options for own in COMMANDS.values())))


@pytest.mark.parametrize("command", COMMANDS)
def test_python_s_help_gives_every_keyword_its_default_and_meaning(command):
    shown = in_one_line(pydoc.render_doc(getattr(ubi_ray, command), renderer=pydoc.plaintext))
    for name, option in options_of(command).items():
        default = f"default: {option.unset or repr(option.default)}"
        default = "required" if name == COMMANDS[command].required else default
        assert f" {name} ({default}): {' '.join(option.meaning.split()[:3])}" in shown


def test_the_shell_s_help_has_titled_groups_and_the_budget_first(capsys):
    with pytest.raises(SystemExit):
        main(["reprice", "--help"])
    shown = capsys.readouterr().out
    assert re.findall(r"^([A-Z].*):\n  --", shown, re.MULTILINE)[:2] == ["Essentials", "Budget"]
    assert re.findall(r"^  --[\w-]+", shown, re.MULTILINE)[0] == "  --budget"
    assert "--horizon T The number of periods to plan. (default: 8)" in in_one_line(shown)


def test_the_stub_is_current():
    assert write_stub.STUB.read_text("utf-8") == write_stub.stub(), "Run `make stub`."


def test_a_type_checker_knows_the_keywords_and_the_result(tmp_path):
    program = [
        "import ubi_ray",
        "saving: float = ubi_ray.reprice('policies.csv', budget='2%', tiers=[0, 0.1]).saving",
        "ubi_ray.reprice('policies.csv', bugdet='2%')",
        "ubi_ray.optimize('drivers.csv', budget=9, method='fast')",
        "ubi_ray.reprice('policies.csv', budget=9).savings",
    ]
    (file := tmp_path / "program.py").write_text("\n".join(program))
    settings = ["--config-file", "", "--ignore-missing-imports", "--follow-imports", "silent"]
    flags = [*settings, "--no-site-packages", "--cache-dir", str(tmp_path / "cache")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MYPYPATH", str(write_stub.STUB.parents[1]))
        found = api.run([*flags, str(file)])[0]
    assert re.findall(r"program\.py:(\d+): error", found) == ["3", "4", "5"], found
