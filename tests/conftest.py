import itertools

import pytest
from hypothesis import settings

import ubi_ray
from tests.loopback import stay_on_loopback

stay_on_loopback()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def run(tmp_path):
    """Calls a command in this process, each time into a new folder."""
    folders = (tmp_path / f"run-{number}" for number in itertools.count())

    def call(command, *tables, **options):
        return getattr(ubi_ray, command)(*tables, **{"workers": 0, "out": next(folders), **options})

    return call
