"""Train one model on the pool's workers, from rows that Ray Data reads and splits among them.

The workers are joined by XGBoost's own collective. Ray Train's trainer does the same, but in new
processes that need the pool's CPUs and must import every library again.
"""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from threadpoolctl import threadpool_limits

from ubi_ray.cluster.local import environment
from ubi_ray.cluster.pool import Pool
from ubi_ray.errors import RunError
from ubi_ray.risk import workers
from ubi_ray.tables import outputs
from ubi_ray.tables.storage import Location

if TYPE_CHECKING:  # A run without workers never imports Ray.
    from ubi_ray.cluster.crew import Crew, Worker

log = logging.getLogger("ubi_ray")

# It is given a worker's tables, each the whole of one file, and whether that is the first worker.
Fit = Callable[[Iterable[pa.Table], bool], None]

_WORKERS_A_READER = 4  # Ray Data reads in processes of its own, which take seconds to start


class _ReadFailure(Exception):
    """Carries an error, as its first argument, out of Ray Data, which rewrites those it sees."""


def train(pool: Pool, files: Sequence[Location], fit: Fit) -> None:
    """Call `fit` at once on each training worker, with its share of the Parquet `files`.

    Without Ray, this process is the only one. If a worker is lost, training starts again on those
    that are ready by then. Any other error would only happen again, so it is raised.
    """
    if not pool.workers:
        fit(map(outputs.read_file, files), True)
        return
    from ray.exceptions import RayError

    from ubi_ray.cluster.actors import MOST_ATTEMPTS, ActorPool
    from ubi_ray.cluster.crew import cause_of, is_for_the_user

    assert isinstance(pool, ActorPool)
    for _ in range(MOST_ATTEMPTS):
        team = _one_a_node(pool.crew, len(files))
        with _quiet_ray_data():
            if (error := _attempt(pool.crew, team, files, fit)) is None:
                return
        if isinstance(cause := cause_of(error), _ReadFailure):
            cause = cause.args[0]
        if is_for_the_user(cause):
            raise cause from None
        # A survivor may notice a lost peer before Ray does.
        if not (isinstance(cause, RayError) or workers.is_lost_peer(cause)):
            raise RunError(f"training failed: {type(cause).__name__}: {cause}") from error
        log.warning("training lost a worker, and starts again.")
        pool.crew.replace_the_lost()
    raise RunError(f"training lost a worker {MOST_ATTEMPTS} times, perhaps out of memory: {cause}")


def _one_a_node(crew: "Crew", most: int) -> dict["Worker", int]:
    """Return up to `most` workers to train, each with the number of threads that it may use.

    Every worker in a collective lengthens each of its rounds. So one trains on each node, with a
    thread for each of the pool's workers there. The others are idle meanwhile.
    """
    fullest = sorted(crew.ready_by_node().values(), key=len, reverse=True)[:most]
    return {on_node[0]: len(on_node) for on_node in fullest}


def _attempt(
    crew: "Crew", team: dict["Worker", int], files: Sequence[Location], fit: Fit
) -> BaseException | None:
    """Train on the `team`, and return the first error that any of them meets, or None.

    After an error the whole team is replaced, since the others cannot be called off.
    """
    first, splits = next(iter(team)), _split_rows(files, team)
    tracker = first.submit(_start_tracker, len(team)) if len(team) > 1 else {}
    futures = {
        worker: worker.submit(_fit_share, fit, split, tracker, threads, worker is first)
        for (worker, threads), split in zip(team.items(), splits, strict=True)
    }
    error = None
    for _, outcome in crew.outcomes(futures):
        if isinstance(outcome, BaseException) and error is None:
            error = outcome
            crew.replace(team)
    return error


def _split_rows(files: Sequence[Location], team: dict["Worker", int]) -> list[Any]:
    """Return a Ray Dataset of the files' rows, split into a stream for each training worker.

    Each file is one block, which reaches one worker whole. The tasks that read reserve no CPU,
    since they run on the team's nodes, whose CPUs the pool holds and is not using.
    """
    import ray.data

    def read(batch: pa.Table) -> pa.Table:
        try:
            return outputs.read_file(files[batch["file"][0].as_py()])
        except Exception as error:
            raise _ReadFailure(error) from error

    nodes = [str(worker.node) for worker in team]
    readers = max(len(team), sum(team.values()) // _WORKERS_A_READER)
    numbers = [{"file": number} for number in range(len(files))]
    # Not `read_parquet`, which needs free CPUs, and has its own retries and errors for S3.
    rows = ray.data.from_items(numbers, override_num_blocks=len(files)).map_batches(
        read,
        batch_size=None,
        batch_format="pyarrow",
        compute=ray.data.TaskPoolStrategy(size=readers),
        num_cpus=0,
        label_selector={"ray.io/node-id": f"in({','.join(nodes)})"},
    )
    return list(rows.streaming_split(len(team), equal=False, locality_hints=nodes))


def _start_tracker(_: object, count: int) -> dict[str, Any]:
    """Start XGBoost's tracker in this worker, and return the arguments with which to join it."""
    import ray

    return workers.start_tracker(count, ray.util.get_node_ip_address())


def _fit_share(
    _: object, fit: Fit, split: Any, tracker: dict[str, Any], threads: int, is_first: bool
) -> None:
    """Join the collective, and call `fit` on this worker's `split` of the Dataset.

    `tracker` is from `_start_tracker`, or is empty for a worker that trains alone.
    """
    with (
        workers.joined(tracker) if tracker else nullcontext(),
        environment({"OMP_NUM_THREADS": str(threads)}),
        threadpool_limits(threads, "openmp"),
    ):
        fit(split.iter_batches(batch_size=None, batch_format="pyarrow"), is_first)


@contextmanager
def _quiet_ray_data() -> Iterator[None]:
    """Set Ray Data up for the block, and hide its logs. The caller's settings are left alone."""
    import ray.data

    logger = logging.getLogger("ray.data")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"ray\.")
            context = ray.data.DataContext.get_current().copy()
            context.enable_progress_bars = context.print_on_execution_start = False
            context.raise_original_map_exception = True
            context.target_max_block_size = None  # so that a file's rows are never parted
            with ray.data.DataContext.current(context):
                yield
    finally:
        logger.setLevel(level)
