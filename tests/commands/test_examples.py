"""Every public function and result has an example, and it gives what it says."""

import doctest
import shlex

import pytest

import ubi_ray
from ubi_ray import cli
from ubi_ray.options.commands import COMMANDS
from ubi_ray.options.settings import resolve


def test_every_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = set(ubi_ray.__all__) - {"demo", "InputError", "RunError"}
    for name in ["demo", *sorted(names)]:  # the others use the demo's run
        text = getattr(ubi_ray, name).__doc__
        example = doctest.DocTestParser().get_doctest(text, {"ubi_ray": ubi_ray}, name, None, 0)
        failed, attempted = doctest.DocTestRunner().run(example)
        assert attempted and not failed, name


@pytest.mark.parametrize("command", COMMANDS)
def test_the_shell_s_example_has_valid_arguments(command, monkeypatch, capsys):
    monkeypatch.setitem(vars(ubi_ray), command, lambda *_, **given: resolve(command, given).command)
    assert cli.main([command, *shlex.split(COMMANDS[command].example)]) == 0
    assert capsys.readouterr().out == f"{command}\n"
