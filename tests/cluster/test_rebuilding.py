"""Several shards are lost at once, as when a node is."""

import os
import signal

import psutil

from tests import servers
from ubi_ray.cluster.runtime import open_pool


def test_lost_shards_are_rebuilt_together(tmp_path):
    def load(shard_id):
        """Ends only once both shards are loading, so it fails if they take turns."""
        (tmp_path / str(shard_id.number)).touch()
        servers.wait_until(lambda: len(list(tmp_path.iterdir())) == 2, 60)
        return shard_id.number, os.getpid()

    with open_pool(2, None, 120, 0, 2) as pool:
        loaded = pool.shard_ids.map_and_keep(load)
        actors = [psutil.Process(pid) for _, pid in loaded.map(tuple)]
        for number, actor in enumerate(actors):
            (tmp_path / str(number)).unlink()
            actor.send_signal(signal.SIGKILL)
        servers.wait_until(lambda: not servers.alive(actors))
        assert [number for number, _ in loaded.map(tuple)] == [0, 1]
