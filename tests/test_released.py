"""A program written against the first release keeps working. Never edit `released.json`."""

import dataclasses
import inspect
import json
from pathlib import Path

import pandas as pd

import ubi_ray
from ubi_ray.options.settings import options_of

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
STORED = Path(__file__).with_name("stored") / "1"


def test_its_names_arguments_fields_and_defaults_stand():
    assert set(RELEASED["names"]) <= set(ubi_ray.__all__)
    for name, arguments in RELEASED["arguments"].items():
        assert list(inspect.signature(getattr(ubi_ray, name)).parameters) == arguments
    for name, released in RELEASED["fields"].items():
        fields = dataclasses.fields(getattr(ubi_ray, name))
        assert [each.name for each in fields if each.default is dataclasses.MISSING] == released
    for command, defaults in RELEASED["defaults"].items():
        now = {name: options_of(command)[name].default for name in defaults}
        assert json.loads(json.dumps(now)) == defaults


def paths(content, prefix=""):
    """Every key of a summary, with those that it lies under."""
    if not isinstance(content, dict):
        return {prefix}
    return {path for name, own in content.items() for path in paths(own, f"{prefix}/{name}")}


def test_its_summary_keys_and_columns_are_still_written(run):
    result = run("reprice", STORED / "policies.csv", config=STORED / "options.toml")
    assert paths(json.loads((STORED / "run/summary.json").read_text())) <= paths(result.summary)
    for name in ("scores", "drivers", "plan", "proof", "features"):
        assert set(pd.read_parquet(STORED / "run" / name)) <= set(result.table(name))
