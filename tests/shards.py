"""Many shards without Ray, so that their requests and bytes can be counted cheaply."""

import pickle
import resource
import time
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

from ubi_ray.cluster import runtime, sizing
from ubi_ray.cluster.pool import Pool, Shard, ShardId
from ubi_ray.runs import job
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.workspace import Workspace
from ubi_ray.tables import schema
from ubi_ray.tables.layout import Choices, open_table, with_other_columns
from ubi_ray.tables.source import Source


class Apart(Pool):
    """Shards that take turns. Like Ray's, each has only its own copy of what it is sent."""

    def __init__(self, shards):
        super().__init__(shards)
        self._shards = [Shard(ShardId(number, shards)) for number in range(shards)]

    def run(self, call, changes):
        return [shard.run(pickle.loads(pickle.dumps(call))) for shard in self._shards]


def opened(location):
    """All that a coordinator reads of a policy table."""
    table = open_table(Source.at(location), schema.POLICIES, Choices())
    return with_other_columns(table, Choices())


def staged(table, work, shards):
    scratch = work / f"scratch-{time.time_ns()}"
    workspace = Workspace(Apart(shards), scratch)
    result, receipt = stage(workspace, RunLog(scratch), table, "policies")
    receipt.findings.raise_faults()
    return result


@contextmanager
def open_files_limited(most):
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


@contextmanager
def always(shards):
    """Runs in the block read and plan on this many shards, whatever their size."""
    with (
        patch.object(job, "shard_count", lambda _: shards),
        patch.object(sizing, "planning_shards", lambda _: shards),
    ):
        yield


@contextmanager
def counting_traffic(shards):
    """Runs in the block have this many `shards`. It yields the bytes of their calls and answers.

    They are counted by function, and a call counts once for each shard, as if each had a node.
    """
    from ray import cloudpickle  # only now, since Ray reads its loopback settings on import

    traffic = Counter()

    class Counting(Pool):
        def run(self, call, changes):
            answers = super().run(call, changes)
            sent = self.shards * len(cloudpickle.dumps(call))
            name = getattr(call.function, "__qualname__", "drop")
            traffic[name] += sent + sum(len(cloudpickle.dumps(each)) for each in answers)
            return answers

    with (
        always(shards),
        patch.object(runtime, "Pool", Counting),
    ):
        yield traffic
