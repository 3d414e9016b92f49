"""A program written against a release keeps working.

`surface.py` recorded each file in releases/ from that release's own code. The first release's
names, arguments, fields and defaults are in `released.json`. Never edit those files.
"""

import json
from pathlib import Path

import pytest

from tests import surface

HERE = Path(__file__).parent
STORED = {"36abc9a": "1", "ee1959b": "2"}  # the folder under stored/ that has each one's tables


def recorded(release):
    first = json.loads((HERE / "released.json").read_text())
    rest = json.loads((HERE / f"releases/{release}.json").read_text())
    return first | rest if release == first["commit"] else rest


def missing(then, now, path=""):
    """Return the path of each entry of the lists in `then` that is not at its place in `now`."""
    if isinstance(then, list):
        return [f"{path}: {each}" for each in then if each not in (now or ())]
    return [x for key in then for x in missing(then[key], (now or {}).get(key), f"{path}/{key}")]


@pytest.mark.parametrize("release", STORED)
def test_its_names_arguments_results_options_and_flags_stand(release):
    then, now = recorded(release), surface.interface()
    assert missing({part: then[part] for part in ("names", "members", "flags")}, now) == []
    for part in ("arguments", "fields"):
        assert {name: now[part][name] for name in then[part]} == then[part]
    for command, defaults in then["defaults"].items():
        assert {name: now["defaults"][command][name] for name in defaults} == defaults


@pytest.mark.parametrize("release", STORED)
def test_its_files_columns_and_summary_keys_are_still_written(release, tmp_path):
    now = surface.outputs(HERE / "stored" / STORED[release], tmp_path)
    assert missing(recorded(release)["outputs"], now) == []
