"""A command's settings, log and pool of shards. Only a command holds a job."""

import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from ubi_ray.cluster.pool import ShardId
from ubi_ray.cluster.runtime import open_pool
from ubi_ray.cluster.sizing import shard_count
from ubi_ray.errors import InputError
from ubi_ray.options.parsing import is_frame
from ubi_ray.options.settings import Settings
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.workspace import Workspace
from ubi_ray.tables.frames import spooled
from ubi_ray.tables.source import Source
from ubi_ray.tables.storage import Location


class Job:
    """One call of a command, which opens its inputs and then calls `start` to get a `workspace`."""

    workspace: Workspace

    def __init__(self, settings: Settings, work: Location, stack: ExitStack) -> None:
        """Begin a job that works under the folder `work`, and that ends when `stack` closes."""
        self.settings, self._stack = settings, stack
        self.scratch = work / f"scratch-{time.time_ns()}"
        self.log = RunLog(self.scratch)
        stack.enter_context(threadpool_limits(1, "blas"))  # our matrices are too thin to gain

    def at_end(self, action: Callable[[], object]) -> None:
        """Do this however the job ends. The last asked for is done first."""
        self._stack.callback(action)

    def locate(self, path: Any) -> Location:
        """Return the location of a path, on disk or in the job's S3 store."""
        return Location.of(path, self.settings.cluster.s3_endpoint)

    def source(self, table: Any, what: str) -> Source:
        """Open a path or a table in memory. `what` says which table it is, such as "claims"."""
        if is_frame(table):
            return spooled(table, f"the {what} DataFrame", self.scratch / f"given-{what}")
        location, files = self.locate(table), self.settings.files
        name = "the built-in portfolio" if self.scratch.parent.holds(location) else ""
        sheet = {"claims": files.claims_sheet, "trips": None}.get(what, files.sheet)
        return Source.at(location, files.encoding, name, sheet)

    def start(self, size: float, shared: Collection[Location], buckets: int = 0) -> None:
        """Open the pool for an input of `size` bytes, and check that it sees the `shared` files.

        The number of buckets follows from the size, unless it is given.
        """
        cluster, buckets = self.settings.cluster, buckets or shard_count(size)
        with self.log.step("start", "Starting", quietly=True):
            pool = self._stack.enter_context(
                open_pool(cluster.workers, cluster.address, cluster.wait, size, buckets)
            )
            for unseen in pool.shard_ids.map(_first_unseen, list(shared)):
                if unseen:
                    raise InputError(
                        f"{unseen}: a worker cannot see it, so the nodes do not share this "
                        "storage. Put the input and --out on s3://, where every node can reach "
                        "them."
                    )
        self.workspace = Workspace(pool, self.scratch)


@contextmanager
def temporary_job(settings: Settings) -> Iterator[Job]:
    """Yield a job that keeps nothing, and works in a temporary folder on this machine."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="ubi-ray-"))
        yield Job(settings, Location.of(folder), stack)


def _first_unseen(_: ShardId, locations: list[Location]) -> str | None:
    """Return the first location that does not exist as this shard sees it, if there is one."""
    return next((location.url for location in locations if not location.exists()), None)
