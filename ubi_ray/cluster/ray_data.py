"""Apply a function to the buckets' files through Ray Data, or in the pool if that is quicker."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.pool import ThreadPool
from typing import Any

import pyarrow as pa
import pyarrow.fs

from ubi_ray.cluster.attempts import retry_on_worker_loss, silenced
from ubi_ray.cluster.pool import Pool, ShardId
from ubi_ray.tables import outputs
from ubi_ray.tables.storage import Location

Mapper = Callable[[pa.Table], pa.Table]

_LOOK_EVERY = 1.0  # seconds between checks that the cluster still has a CPU


@contextmanager
def _on_ray(pool: Pool) -> Iterator[None]:
    """Make Ray Data quiet inside the block, and make it fail if it has no CPU for too long."""
    import ray.data

    context = ray.data.DataContext.get_current().copy()  # the caller's own is left alone
    context.enable_progress_bars = context.print_on_execution_start = False
    context.use_datasource_v2 = False  # which starts eight processes for each read
    context.raise_original_map_exception = True
    hooks = context.custom_execution_callback_classes
    context.custom_execution_callback_classes = [*hooks, _watch_for_cpus(pool.wait)]
    with silenced(), ray.data.DataContext.current(context):
        yield


def _watch_for_cpus(wait: float) -> Any:
    """Return a callback class that fails a Ray Data job after `wait` seconds without any CPU."""
    from ray.data._internal.execution.execution_callback import ExecutionCallback

    from ubi_ray.cluster.actors import await_cpus

    class Watch(ExecutionCallback):
        looked_at = 0.0

        def on_execution_step(self, executor: Any) -> None:
            if time.monotonic() - self.looked_at > _LOOK_EVERY:
                await_cpus(wait)
                self.looked_at = time.monotonic()

    return Watch


def _dataset(pool: Pool, files: Sequence[Location]) -> Any:
    """Return a Ray dataset of the Parquet files, or raise RunError if no worker is left to read."""
    import ray.data

    def opened() -> Any:
        paths = [file.path for file in files]
        return ray.data.read_parquet(paths, filesystem=files[0].arrow_filesystem, partitioning=None)

    # Opening samples the files on workers, with no hook and no time limit. It only reads, so we
    # can walk away from it, and this kind of thread does not hold up the exit.
    with ThreadPool(1) as thread:
        opening = thread.apply_async(opened)
        while not opening.ready():
            pool.usable_workers()  # fails if there are none for too long
            opening.wait(_LOOK_EVERY)
        return opening.get()


def _map_share(
    shard_id: ShardId, files: Sequence[Location], function: Mapper, folder: Location
) -> None:
    """Apply `function` to this shard's share of the files, each of which holds one bucket."""
    for number in shard_id.share_of(len(files)):
        table = function(outputs.read_file(files[number]))
        own = folder / f"bucket={table['bucket'][0]}"
        outputs.write_part(own, 0, [table.drop_columns("bucket")])


def map_by_bucket(
    pool: Pool, files: Sequence[Location], function: Mapper, folder: Location
) -> None:
    """Apply `function` to all rows of the Parquet `files`, and replace `folder` with the results.

    Each file must hold the rows of one bucket. `function` may be given them in any batches, and
    must return a `bucket` column, by which its rows are written under `folder/bucket=N`. A large
    job on Ray first releases the pool to free its CPUs, so the shards lose their objects.
    """
    if not pool.workers or pool.is_small(len(files)):
        folder.remove()
        pool.shard_ids.map(_map_share, files, function, folder)
        return
    pool.release()
    with _on_ray(pool):

        def attempt(_: int) -> None:
            pool.usable_workers()  # waits for at least one
            folder.remove()  # Ray adds to what is there
            rows = _dataset(pool, files)
            rows.map_batches(function, batch_size=None, batch_format="pyarrow").write_parquet(
                folder.path, partition_cols=["bucket"], filesystem=folder.arrow_filesystem
            )

        retry_on_worker_loss("scoring", attempt)
