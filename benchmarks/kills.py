"""Twenty runs of `reprice` on a small cluster, each with something killed at a random moment."""

import json
import random
import sys
import time
from collections import Counter
from contextlib import suppress
from subprocess import DEVNULL
from typing import Any

import psutil

import ubi_ray
from benchmarks.bench import Bench, table
from tests import portfolios, servers

_VICTIMS, _RUNS = ("worker", "node", "coordinator"), 20


def measure(bench: Bench) -> None:
    scored = bench.saved("scored", [portfolios.history(portfolios.drivers(5000), 3)[0]])
    raw = bench.saved("raw", [portfolios.policies(5000)[0]])
    jobs = [f"{scored} --budget 1%", f"{raw} --budget 1% --assume-response 1.25"]
    rng, tally = random.Random(0), Counter[tuple[str, str]]()
    with servers.small_cluster() as cluster:
        _Attempt(bench, cluster, jobs[0]).finish()  # compiles, so that the next are of usual length
        undisturbed = [_Attempt(bench, cluster, job).finish() for job in jobs]
        while tally.total() < 2 * _RUNS:
            number = tally.total() // 2
            victim, trains = _VICTIMS[number % 3], number % 4 == 3
            attempt = _Attempt(bench, cluster, jobs[trains])
            (seconds, expected) = undisturbed[trains]
            _, summary = attempt.finish(victim, rng.uniform(0.1, 1) * seconds, rng)
            if not attempt.struck:
                continue  # it ended first
            valid = summary is not None and ubi_ray.verify(attempt.out, workers=0).ok
            # Training on fewer workers gives another model, so only the other job's cost is fixed.
            valid = valid and (trains or abs(summary["cost"] / expected["cost"] - 1) <= 1e-4)
            outcome = "lost" if not valid else "resumed" if attempt.resumed else "unaided"
            print(f"run {number + 1}: {victim} killed, {outcome}", file=sys.stderr)
            tally.update([(victim, "runs"), (victim, outcome)])
    outcomes = "runs", "unaided", "resumed", "lost"
    header = ["Killed", "Runs", "Finished unaided", "Finished with `--resume`", "Lost"]
    table(header, ([victim, *(tally[victim, each] for each in outcomes)] for victim in _VICTIMS))


class _Attempt:
    def __init__(self, bench: Bench, cluster: Any, job: str) -> None:
        self.out, self._cluster = bench.folder / f"run-{time.time_ns()}", cluster
        line = f"-m ubi_ray reprice {job} --workers 2 --address {cluster.address} --out {self.out}"
        self._command = [sys.executable, *line.split()]
        self.struck = self.resumed = False

    def finish(self, victim: str = "", delay: float = 0.0, rng: Any = None) -> tuple[float, Any]:
        """The seconds taken, and the summary if the run finished."""
        began, summary = time.perf_counter(), self.out / "summary.json"
        with servers.started(self._command, stdout=DEVNULL) as process:
            time.sleep(delay)
            # Between stages there may be no worker to kill yet.
            while victim and not self.struck and process.poll() is None and not summary.exists():
                self._strike(victim, process, rng)
                time.sleep(0.1)
            process.wait(600)
        if len(self._cluster.worker_nodes) < 2:
            self._cluster.add_node(num_cpus=1)
        if not summary.exists():
            self.resumed = True
            with servers.started([*self._command, "--resume"], stdout=DEVNULL) as process:
                process.wait(900)
        seconds = time.perf_counter() - began
        return seconds, json.loads(summary.read_text()) if summary.exists() else None

    def _strike(self, victim: str, coordinator: Any, rng: Any) -> None:
        with suppress(psutil.NoSuchProcess, IndexError):
            if victim == "node":
                self._cluster.remove_node(rng.choice(list(self._cluster.worker_nodes)), False)
            elif victim == "worker":
                titles = "ray::ShardActor", "ray::RayTrainWorker", "ray::MapBatches", "ray::Read"
                ours = servers.alive(psutil.Process().children(recursive=True))
                rng.choice([p for p in ours if " ".join(p.cmdline()).startswith(titles)]).kill()
            else:
                coordinator.kill()
            self.struck = True
