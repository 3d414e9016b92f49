"""Describe what a program can rely on, in whichever version of ubi_ray is imported.

To record a release, unpack it with `git archive`, and run this file with that folder as PYTHONPATH:

    python -P tests/surface.py tests/stored/N > tests/releases/COMMIT.json
"""

import dataclasses
import inspect
import io
import json
import re
import sys
import tempfile
from contextlib import redirect_stdout, suppress
from pathlib import Path

import pandas as pd

import ubi_ray
from ubi_ray.cli import COMMANDS, main
from ubi_ray.options.settings import options_of


def interface():
    """Return the public names, with each function's arguments and each command's options."""
    public = {name: getattr(ubi_ray, name) for name in ubi_ray.__all__}
    results = {name: each for name, each in public.items() if dataclasses.is_dataclass(each)}
    defaults = {
        command: {name: option.default for name, option in options_of(command).items()}
        for command in COMMANDS
    }
    return {
        "names": list(public),
        "arguments": {name: _arguments(each) for name, each in public.items() if name.islower()},
        "fields": {name: _required_fields(each) for name, each in results.items()},
        "members": {name: _members(each) for name, each in results.items()},
        "defaults": json.loads(json.dumps(defaults)),
        "flags": {command: _flags(command) for command in COMMANDS},
    }


def _arguments(function):
    return list(inspect.signature(function).parameters)


def _required_fields(result):
    return [each.name for each in dataclasses.fields(result) if each.default is dataclasses.MISSING]


def _members(result):
    """Return a result's fields with their positions, its properties, and its methods."""
    members = [f"{each.name} at {at}" for at, each in enumerate(dataclasses.fields(result))]
    for name, member in inspect.getmembers(result):
        if isinstance(member, property):
            members.append(name)
        elif inspect.isfunction(member) and (name == "__bool__" or not name.startswith("_")):
            members.append(f"{name}({', '.join(_arguments(member))})")
    return members


def _flags(command):
    """Return the flags that a command's help lists. One that takes a value ends in `=`."""
    with redirect_stdout(io.StringIO()) as shown, suppress(SystemExit):
        main([command, "--help"])
    listed = re.findall(r"^  (--[\w-]+)(?:, (--[\w-]+))?( \S)?", shown.getvalue(), re.MULTILINE)
    return [flag + "=" * bool(value) for *flags, value in listed for flag in flags if flag]


def outputs(stored, folder):
    """Run each command on a stored release's policies, and return what each returned and wrote."""
    policies, drivers, model = stored / "policies.csv", stored / "run/drivers", stored / "run/model"
    config = {"config": stored / "options.toml"}
    calls = {
        "reprice": (policies, config | {"csv": True}),
        "train": (policies, {}),
        "score": (policies, {"model": model}),
        "estimate": (policies, config | {"model": model}),
        "optimize": (drivers, {"budget": 600, "horizon": 2}),
        "frontier": (drivers, {"budgets": [300, 600], "horizon": 2}),
        "simulate": (None, {"drivers": 300, "horizon": 2, "world": "direct"}),
    }
    if "trial" in pd.read_csv(policies, nrows=0):
        calls["evaluate"] = (policies, {"model": model})
    else:  # these policies have segments instead
        calls["optimize"][1]["by_segment"] = True
    return {
        command: _written(getattr(ubi_ray, command)(table, out=folder / command, workers=0, **own))
        for command, (table, own) in calls.items()
    }


def _written(result):
    """Return a result's class, its summary's keys, and its files with their columns or keys."""
    found = {"class": [type(result).__name__], "summary": _keys(result.summary), "files": []}
    for path in sorted(Path(result.out).glob("[!.]*")):
        found["files"].append(path.name)
        if path.suffix == ".csv":
            found[path.name] = list(pd.read_csv(path, nrows=0))
        elif any(path.glob("*.parquet")):
            found[path.name] = list(result.table(path.name))
        elif path.name == "metrics.json":
            found[path.name] = _keys(json.loads(path.read_text()))
    return found


def _keys(content, path=""):
    """Return the path of every key in some JSON, such as `/counts/rows`."""
    if isinstance(content, list):
        return sorted({key for each in content for key in _keys(each, f"{path}/*")})
    if not isinstance(content, dict):
        return []
    paths = {f"{path}/{name}": own for name, own in content.items()}
    return [key for path, own in paths.items() for key in (path, *_keys(own, path))]


def _as_json(content, indent=""):
    """Return JSON with a line for each list, or table of defaults."""
    if isinstance(content, list) or not all(isinstance(x, list | dict) for x in content.values()):
        return json.dumps(content)
    lines = (f'{indent} "{name}": {_as_json(own, indent + " ")}' for name, own in content.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        written = outputs(Path(sys.argv[1]), Path(scratch))
    print(_as_json(interface() | {"outputs": written}))
