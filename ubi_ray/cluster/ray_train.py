"""Run a training function through Ray Train, or in this process if the pool does not use Ray."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.fs

from ubi_ray.cluster.attempts import retry_on_worker_loss, silenced
from ubi_ray.cluster.pool import Pool
from ubi_ray.cluster.runtime import environment
from ubi_ray.compute.threads import in_threads
from ubi_ray.tables import outputs
from ubi_ray.tables.storage import Location

Fit = Callable[[pa.Table, bool], None]  # given a worker's rows, and whether it is the first worker

_FAST_START = {
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.2",  # each of the controller's steps waits for this
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # a process whose warnings we do not use
}


def _read_all(files: Sequence[Location]) -> pa.Table:
    """Return the rows of the Parquet files as one table, in the order of the files."""
    return pa.concat_tables(in_threads(outputs.read_file, files))


def train(pool: Pool, files: Sequence[Location], fit: Fit, scratch: Location) -> None:
    """Call `fit(rows, is_first_worker)` on each training worker, with its share of the `files`.

    XGBoost's collective joins the workers, so that they train one model. Ray Train keeps its own
    files under `scratch`. Unless the job is small and on one node, the pool is released first to
    free its CPUs, so the shards lose their objects.
    """
    if not pool.workers:
        fit(_read_all(files), True)
        return
    import ray

    def attempt(number: int) -> None:
        cpus = pool.usable_workers()  # waits for at least one
        nodes = {n["NodeID"]: int(n["Resources"].get("CPU", 0)) for n in ray.nodes() if n["Alive"]}
        workers, threads = spread(list(nodes.values()), cpus, len(files))
        # On one node, a small job borrows the CPUs of the idle pool, which need not start again.
        homes = [node for node, own in nodes.items() if own]
        borrowed = homes[0] if len(homes) == 1 and pool.is_small(len(files)) else None
        if not borrowed:
            pool.release()
        _trainer(files, fit, workers, threads, borrowed, scratch / f"attempt-{number}").fit()

    with silenced(), environment(_FAST_START | dict(os.environ)):
        retry_on_worker_loss("training", attempt)


def spread(nodes: Sequence[int], cpus: int, most: int) -> tuple[int, int]:
    """Return the number of training workers, at most one on each node, and the threads for each.

    `nodes` holds each node's CPUs, `cpus` limits the threads in all, and `most` limits the workers.
    Workers move in step, so all get the same number of threads. The choice that uses the most CPUs
    wins, and on a tie the one with the fewest workers.
    """
    largest = enumerate(sorted(nodes, reverse=True)[:most], 1)
    choices = [(workers, min(own, cpus // workers)) for workers, own in largest]
    workers, threads = max(choices, key=math.prod)
    return workers, max(threads, 1)


def _trainer(
    files: Sequence[Location],
    fit: Fit,
    workers: int,
    threads: int,
    borrowed: str | None,
    storage: Location,
) -> Any:
    """Return a Ray trainer that runs `fit` on `workers` workers, and does not retry.

    `borrowed` is the id of a node on which to run without reserving CPUs, because the idle pool
    holds them, or None to reserve them as usual.
    """
    import ray.train
    from ray.train.backend import BackendConfig
    from ray.train.v2.api.config import FailureConfig, RunConfig, ScalingConfig

    def on_worker() -> None:
        # Each reads its own files. Ray Data would hold a second copy, and split it in any order.
        rank = ray.train.get_context().get_world_rank()
        fit(_read_all(files[rank::workers]), rank == 0)

    # Ray's own backend imports XGBoost before any of our code could tell OpenMP not to spin.
    openmp = {"OMP_NUM_THREADS": str(threads), "OMP_WAIT_POLICY": "PASSIVE"}
    openmp["OPENBLAS_NUM_THREADS"] = "1"  # whose threads would spin too
    placement: dict[str, Any] = {"resources_per_worker": {"CPU": threads}}
    if borrowed:  # Ray insists on some resource, so ask for one byte of memory
        placement = {
            "resources_per_worker": {"CPU": 0, "memory": 1},
            "label_selector": {"ray.io/node-id": borrowed},
        }
    no_retries: dict[str, Any] = {"max_failures": 0, "controller_failure_limit": 0}
    scaling = ScalingConfig(num_workers=workers, placement_strategy="SPREAD", **placement)
    # One worker needs no collective, whose tracker would have the controller import XGBoost.
    alone: Any = BackendConfig() if workers == 1 else None
    return _lean_trainer(scaling, bool(borrowed))(
        on_worker,
        xgboost_config=alone,
        scaling_config=scaling,
        run_config=RunConfig(
            name="training",
            storage_path=storage.path,
            storage_filesystem=storage.arrow_filesystem,
            failure_config=FailureConfig(**no_retries),
            worker_runtime_env={"env_vars": openmp},
        ),
    )


def _lean_trainer(scaling: Any, borrowed: bool) -> Any:
    """Return a subclass of XGBoostTrainer that does not start the helper processes we do not use.

    Each of them takes seconds to start. `borrowed` says that the workers reserve no CPUs.
    """
    from ray.train.v2._internal.callbacks.datasets import DatasetsCallback
    from ray.train.v2._internal.callbacks.placement_group_callback import (
        PlacementGroupCleanerCallback,
    )
    from ray.train.v2._internal.execution.callback import WorkerGroupCallback
    from ray.train.v2._internal.execution.scaling_policy import FixedScalingPolicy
    from ray.train.v2.xgboost.xgboost_trainer import XGBoostTrainer

    class NoDatasets(WorkerGroupCallback):
        """Tells each worker that it has no dataset, in place of Ray's callback for datasets."""

        def before_init_train_context(self, workers: list[Any]) -> dict[str, list[Any]]:
            return {"dataset_shard_provider": [None] * len(workers)}

    class NoAutoscaling(FixedScalingPolicy):
        """A fixed number of workers, for which nothing is requested from the autoscaler."""

        def _send_resource_request(self) -> None:
            pass

        _maybe_send_resource_request = _cancel_resource_request = _send_resource_request

    class Trainer(XGBoostTrainer):
        def _initialize_and_run_controller(self, **parts: Any) -> Any:
            if borrowed:  # so no CPU need be asked for
                parts["scaling_policy"] = NoAutoscaling(scaling)
            return super()._initialize_and_run_controller(**parts)

        def _create_default_callbacks(self) -> list[Any]:
            idle: Any = DatasetsCallback
            if borrowed:  # so there are no CPUs to free after a crash
                idle |= PlacementGroupCleanerCallback
            usual = super()._create_default_callbacks()
            return [NoDatasets(), *(each for each in usual if not isinstance(each, idle))]

    return Trainer
