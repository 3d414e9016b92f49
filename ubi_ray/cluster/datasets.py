"""Training through Ray Train and scoring through Ray Data, or the same functions in process."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq

from ubi_ray.cluster.pool import Pool
from ubi_ray.errors import RunError
from ubi_ray.tables.storage import Location

log = logging.getLogger("ubi_ray")

Fit = Callable[[pa.Table, bool], None]

_ATTEMPTS = 4


def _read(file: Location) -> pa.Table:
    with file.open() as stream:
        return pq.read_table(stream)


def _filesystem(location: Location) -> pa.fs.FileSystem:
    """Always given outright, since a bare s3:// address makes pyarrow ask AWS for the region."""
    if location.is_local:
        return pa.fs.LocalFileSystem()
    return pa.fs.PyFileSystem(pa.fs.FSSpecHandler(location.filesystem))


@contextmanager
def _on_ray(pool: Pool) -> Iterator[Any]:
    """Ray Data, silenced, with the CPUs that the pool's actors held."""
    import ray.data
    import ray.train

    pool.release()
    context = ray.data.DataContext.get_current()
    context.enable_progress_bars = context.print_on_execution_start = False
    loggers = [logging.getLogger(name) for name in ("ray.data", "ray.train")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"ray\.")
            yield ray.data
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _despite_losses(stage: str, attempt: Callable[[int], object]) -> None:
    """Start a stage again when it loses a worker.

    Ray Train's own retries wait for ever for as many workers as there were at first, and Ray Data
    does not replace the actors that list its files.
    """
    from ray.exceptions import RayError
    from ray.train import TrainingFailedError

    for number in range(_ATTEMPTS):
        try:
            attempt(number)
            return
        except (TrainingFailedError, RayError) as error:
            if number + 1 == _ATTEMPTS:
                raise RunError(f"The cluster failed at {stage}: {error}") from error
            log.warning("%s lost a worker, and starts again.", stage)


def _dataset(data: Any, files: Sequence[Location]) -> Any:
    paths = [file.path for file in files]
    return data.read_parquet(paths, filesystem=_filesystem(files[0]), partitioning=None)


def train(pool: Pool, files: Sequence[Location], fit: Fit, scratch: Location) -> None:
    """Call `fit(rows, is_first_worker)` on each worker, with XGBoost's collective joining them."""
    if not pool.workers:
        fit(pa.concat_tables(map(_read, files)), True)
        return
    with _on_ray(pool) as data:

        def attempt(number: int) -> None:
            workers = min(pool.usable_workers(), len(files))
            _trainer(data, files, fit, workers, scratch / f"attempt-{number}").fit()

        _despite_losses("training", attempt)


def _trainer(
    data: Any, files: Sequence[Location], fit: Fit, workers: int, storage: Location
) -> Any:
    import ray.train
    from ray.train.xgboost import XGBoostTrainer

    def on_worker() -> None:
        rank = ray.train.get_context().get_world_rank()
        rows = ray.train.get_dataset_shard(str(rank))
        fit(pa.concat_tables(rows.iter_batches(batch_size=None, batch_format="pyarrow")), rank == 0)

    # A dataset for each worker: Ray's own split drops the remainder, and differs between runs.
    # They are read now because the workers will hold every CPU.
    datasets = {str(k): _dataset(data, files[k::workers]).materialize() for k in range(workers)}
    no_retries: dict[str, Any] = {"max_failures": 0, "controller_failure_limit": 0}
    return XGBoostTrainer(
        on_worker,
        datasets=datasets,
        dataset_config=ray.train.DataConfig(datasets_to_split=[]),
        scaling_config=ray.train.ScalingConfig(num_workers=workers),
        run_config=ray.train.RunConfig(
            name="training",
            storage_path=storage.path,
            storage_filesystem=_filesystem(storage),
            failure_config=ray.train.FailureConfig(**no_retries),
        ),
    )


def map_by_bucket(
    pool: Pool,
    files: Sequence[Location],
    function: Callable[[pa.Table], pa.Table],
    folder: Location,
) -> None:
    """Replace `folder` with a function of all rows, each under `bucket=N` by its column."""
    if not pool.workers:
        folder.remove()
        for file in files:
            table = function(_read(file))
            with (folder / f"bucket={table['bucket'][0]}/0.parquet").open("wb") as stream:
                pq.write_table(table.drop_columns("bucket"), stream)
        return
    with _on_ray(pool) as data:

        def attempt(_: int) -> None:
            pool.usable_workers()  # waits for at least one
            folder.remove()  # Ray adds to what is there
            rows = _dataset(data, files)
            rows.map_batches(function, batch_size=None, batch_format="pyarrow").write_parquet(
                folder.path, partition_cols=["bucket"], filesystem=_filesystem(folder)
            )

        _despite_losses("scoring", attempt)
