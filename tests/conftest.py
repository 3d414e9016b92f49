"""Keeps Ray and S3 clients on loopback, in this process and in any that a test starts."""

import atexit
import itertools
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

import ubi_ray

HOME = tempfile.mkdtemp(prefix="ubi-ray-tests-")
atexit.register(shutil.rmtree, HOME, ignore_errors=True)
Path(HOME, "ray_bootstrap_config.yaml").write_text("{}\n")  # stops the cloud metadata probes
for name in [name for name in os.environ if name.startswith(("AWS_", "RAY_"))]:
    del os.environ[name]
os.environ.update(
    HOME=HOME,
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="none",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="test",
    AWS_SECRET_ACCESS_KEY="test",
    AWS_DEFAULT_REGION="us-east-1",
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def run(tmp_path):
    """Calls a command in this process, each time into a new folder."""
    folders = (tmp_path / f"run-{number}" for number in itertools.count())

    def call(command, *tables, **options):
        return getattr(ubi_ray, command)(*tables, **{"workers": 0, "out": next(folders), **options})

    return call
