"""Runs of `reprice` on a small cluster, each of which loses a node, a worker or its coordinator."""

import random
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import Any
from unittest.mock import patch

import pandas as pd
import psutil
import ray

import ubi_ray
from benchmarks.bench import Bench, Row, table
from benchmarks.whole_job import repricing
from tests import servers
from ubi_ray.cluster.crew import Worker
from ubi_ray.runs.log import RunLog

_DRIVERS = 20_000
_STAGES = ("read", "encode", "train", "score", "arrange", "estimate", "load", "optimize", "write")
_RUNS = 5  # for each kind of process that is killed


def measure(bench: Bench) -> None:
    policies, rng = repricing(bench, _DRIVERS).split()[1], random.Random(0)
    plan = bench.run("reprice", policies, budget="1%").table("plan")
    with servers.small_cluster() as cluster:
        ray.init(cluster.address, log_to_driver=False)
        try:
            seconds = bench.run("reprice", policies, budget="1%", workers=2).summary["seconds"]
            delays = {stage: rng.uniform(0, 0.5) * seconds[stage] for stage in _STAGES}
            table(
                ["A node lost in", "Finished", "Same plan", "New node used"],
                (_lose_a_node(bench, cluster, policies, plan, *each) for each in delays.items()),
            )
        finally:
            ray.shutdown()
        line = f"-m ubi_ray reprice {policies} --budget 1% --workers 2 --address {cluster.address}"
        _kill_processes(bench, [sys.executable, *line.split()], plan, rng)


def _lose_a_node(
    bench: Bench, cluster: Any, policies: str, plan: pd.DataFrame, stage: str, delay: float
) -> Row:
    """Remove a node `delay` seconds into a stage, and add another as an autoscaler would."""
    step, submit, used = RunLog.step, Worker.submit, set()
    entered, removed = threading.Event(), threading.Event()

    @contextmanager
    def signalling(log: RunLog, name: str, *args: Any, **options: Any) -> Iterator[None]:
        with step(log, name, *args, **options):
            if name == stage:
                entered.set()
            yield
            if name == stage:
                removed.wait()  # so that a quick stage does not end first

    def noting(worker: Worker, *args: Any) -> Any:
        used.add(worker.node)
        return submit(worker, *args)

    with (
        patch.object(RunLog, "step", signalling),
        patch.object(Worker, "submit", noting),
        ThreadPoolExecutor() as threads,  # since only the main thread can add a node
    ):
        running = threads.submit(bench.run, "reprice", policies, budget="1%", workers=2)
        servers.wait_until(entered.is_set, 600)
        time.sleep(delay)
        cluster.remove_node(random.choice(list(cluster.worker_nodes)), allow_graceful=False)
        removed.set()
        added, result = cluster.add_node(num_cpus=1).node_id, None
        with suppress(ubi_ray.RunError):
            result = running.result()
    answers = result, result and result.table("plan").equals(plan), added in used
    return f"`{stage}`", *("yes" if each else "**no**" for each in answers)


def _kill_processes(
    bench: Bench, command: list[str], plan: pd.DataFrame, rng: random.Random
) -> None:
    """Kill a worker or the coordinator at a random moment, and resume any run that then stops."""
    began = time.perf_counter()
    _run_to_the_end([*command, "--out", str(bench.folder / "undisturbed")])
    seconds, rows = time.perf_counter() - began, []
    outcomes = "Finished with the same plan", "Finished with `--resume`", "Lost"
    for victim in ("worker", "coordinator"):
        tally = Counter[str]()
        while tally.total() < _RUNS:
            out = bench.folder / f"run-{time.time_ns()}"
            job = [*command, "--out", str(out)]
            if not _strike(job, out, victim, rng.uniform(0.1, 1) * seconds, rng):
                continue
            if (out / "summary.json").exists():
                tally[outcomes[0 if pd.read_parquet(out / "plan").equals(plan) else 2]] += 1
            else:
                is_sound = _run_to_the_end([*job, "--resume"]) and ubi_ray.verify(out, workers=0).ok
                tally[outcomes[1 if is_sound else 2]] += 1
        rows.append([victim, _RUNS, *(tally[each] for each in outcomes)])
    table(["Killed", "Runs", *outcomes], rows)


def _run_to_the_end(job: list[str]) -> bool:
    """Return whether the job succeeded."""
    with servers.started(job, stdout=DEVNULL, stderr=DEVNULL) as process:
        return bool(process.wait(900) == 0)


def _strike(job: list[str], out: Path, victim: str, delay: float, rng: random.Random) -> bool:
    """Run the job, and return whether the victim was killed, which is not so if it ended first."""
    struck = False
    with servers.started(job, stdout=DEVNULL, stderr=DEVNULL) as coordinator:
        time.sleep(delay)
        while not struck and coordinator.poll() is None and not (out / "summary.json").exists():
            with suppress(psutil.NoSuchProcess, IndexError):  # there may be no worker yet
                (coordinator if victim == "coordinator" else rng.choice(_workers())).kill()
                struck = True
            time.sleep(0.1)
        coordinator.wait(600)
    return struck


def _workers() -> list[psutil.Process]:
    """Return the processes that hold shards or read for Ray Data, on the cluster that we began."""
    titles = "ray::ShardHost", "ray::MapBatches", "ray::SplitCoordinator"
    ours = servers.alive(psutil.Process().children(recursive=True))
    return [each for each in ours if " ".join(each.cmdline()).startswith(titles)]
