import itertools
from contextlib import nullcontext
from unittest.mock import patch

import pytest
from hypothesis import settings
from matplotlib.figure import Figure

import ubi_ray
from tests import shards
from tests.loopback import stay_on_loopback

stay_on_loopback()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests that share a Ray, or wait on one, run in turn beside the rest."""
    for item in items:
        if item.path.parent.name == "cluster":
            item.add_marker(pytest.mark.xdist_group("cluster"))


@pytest.fixture(autouse=True)
def charts_are_not_saved(request):
    """Saving charts as SVG is a tenth of the suite's time, and only some tests look at them.

    Every chart is still drawn. It is saved for tests/report/, for tests that are marked `charts`,
    for runs that a module shares, and in any other process.
    """
    is_read = request.path.parent.name == "report" or request.node.get_closest_marker("charts")
    with nullcontext() if is_read else patch.object(Figure, "savefig", _save_nothing):
        yield


def _save_nothing(figure, file, **options):
    file.write("<svg></svg>")


@pytest.fixture
def one_shard():
    """For tests that look inside a shard, and take it to hold every driver."""
    with shards.always(1):
        yield


@pytest.fixture
def run(tmp_path):
    """Calls a command in this process, each time into a new folder."""
    folders = (tmp_path / f"run-{number}" for number in itertools.count())

    def call(command, *tables, **options):
        return getattr(ubi_ray, command)(*tables, **{"workers": 0, "out": next(folders), **options})

    return call
