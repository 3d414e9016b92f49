"""Dealing a drivers table to the shards that plan, by the drivers' ids alone.

The table has a part for each bucket that read the input, and their number depends on its size in
bytes. The plan must not, so the drivers are dealt again. Both dealings go by the same hash, so a
shard finds all its drivers in a few parts.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.cluster import sizing
from ubi_ray.cluster.pool import ShardId
from ubi_ray.compute.arrays import Ints, Keys
from ubi_ray.runs.workspace import Workspace
from ubi_ray.tables import ids, outputs
from ubi_ray.tables.storage import Location


class ShardRows(NamedTuple):
    """One shard's drivers in the order of their `keys`, with their `places` in the parts read."""

    table: pa.Table
    keys: Keys
    places: Ints


class DriverParts(NamedTuple):
    """A drivers table in `folder`, which is in `part_count` parts."""

    folder: Location
    part_count: int

    def read_shard(self, shard_id: ShardId) -> ShardRows:
        """Return a shard's drivers. Each falls to one shard, whichever part they are in."""
        common = math.gcd(self.part_count, shard_id.shards)
        numbers = range(shard_id.number % common, self.part_count, common)
        parts = self.folder.each(lambda number: outputs.read_part(self.folder, number), numbers)
        table = pa.concat_tables(parts, promote_options="default")
        keys = ids.hashes(table["driver_id"])
        turns = keys % np.uint64(shard_id.shards) // np.uint64(common)
        own = np.flatnonzero(turns == shard_id.number // common)
        places = own[np.argsort(keys[own])]
        return ShardRows(table.take(places), keys[places], places)


def start_planning_shards(workspace: Workspace, folder: Location) -> DriverParts:
    """Give the workspace the shards that should plan for the drivers table in `folder`.

    The earlier shards' objects are dropped.
    """
    counts = workspace.each_bucket(lambda bucket: outputs.count_rows(folder, bucket))
    workspace.pool.start_afresh(sizing.planning_shards(sum(counts)))
    return DriverParts(folder, len(counts))
