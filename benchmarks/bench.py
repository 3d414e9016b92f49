"""What every part needs: a scratch folder, a way to run commands, and a way to print."""

import io
import itertools
import logging
import os
import sys
import tarfile
import tempfile
import time
import timeit
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from subprocess import DEVNULL, check_output
from typing import Any, NamedTuple

import psutil

import ubi_ray
from tests import servers

Row = Sequence[object]
Target = tuple[str, str, str, bool]  # what, the figure, the target, and whether it was met

Rivals = tuple[Callable[[], float], Callable[[], float]]  # each runs a job and returns its seconds


class Usage(NamedTuple):
    seconds: float
    memory: float  # GB at the peak, over all processes, with shared pages counted once
    coordinator: float  # GB at its own peak


@dataclass(frozen=True)
class Bench:
    folder: Path
    data: Path | None = None  # a folder of public data
    peer: Path | None = None  # an analyst's script, in the place of our own

    def run(self, command: str, *tables: Any, **options: Any) -> Any:
        """In this process unless told otherwise. The next run of the command replaces this one."""
        options = {"workers": 0, "out": self.folder / command, "overwrite": True, **options}
        return getattr(ubi_ray, command)(*tables, **options)

    def map(self, function: Callable[..., Any], cases: Sequence[tuple[Any, ...]]) -> list[Any]:
        """`function(bench, *case)` on every core, each in its own folder. Not for timings."""
        with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_one_thread) as pool:
            return list(pool.map(partial(_apart, self, function), cases))

    def median(self, stage: str, command: str, *tables: Any, **options: Any) -> tuple[float, Any]:
        """A stage's median seconds over five runs, and the last result."""
        results = [self.run(command, *tables, **options) for _ in range(5)]
        return sorted(each.summary["seconds"][stage] for each in results)[2], results[-1]

    def saved(self, name: str, tables: Iterable[Any]) -> Path:
        """A folder with a Parquet part for each DataFrame."""
        (folder := self.folder / name).mkdir()
        for number, part in enumerate(tables):
            part.to_parquet(folder / f"{number}.parquet", index=False)
        return folder

    def release(self, commit: str) -> Path:
        """A folder with the ubi_ray of an earlier commit."""
        archive = ["git", "-C", str(Path(__file__).parents[1]), "archive", commit, "ubi_ray"]
        with tarfile.open(fileobj=io.BytesIO(check_output(archive))) as files:
            files.extractall(folder := self.folder / commit, filter="data")
        return folder

    def seconds(self, line: str, package: Path | None = None) -> float:
        """The time that a command line takes, from start to exit."""
        return self.watch(line, package, memory=False).seconds

    def watch(self, line: str, package: Path | None = None, memory: bool = True) -> Usage:
        """Run a command line in the scratch folder, and sample its `memory` as it goes.

        Sampling slows a run of many processes. `package` is a folder with another ubi_ray.
        """
        env = os.environ | ({"PYTHONPATH": str(package)} if package else {})
        began, total, own = time.perf_counter(), 0, 0
        command = [sys.executable, "-m", "ubi_ray", *line.split(), "--overwrite"]
        with servers.started(command, cwd=self.folder, stdout=DEVNULL, env=env) as process:
            while memory and process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    own = max(own, process.memory_info().rss)
                    family = (process, *process.children(recursive=True))
                    total = max(total, sum(each.memory_full_info().pss for each in family))
                with suppress(psutil.TimeoutExpired):
                    process.wait(0.5)
            process.wait()
        if process.returncode:
            raise RuntimeError(f"ubi-ray {line} exited with {process.returncode}")
        return Usage(time.perf_counter() - began, total / 1e9, own / 1e9)


def _one_thread() -> None:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    logging.getLogger("ubi_ray").setLevel(logging.ERROR)


def _apart(bench: Bench, function: Callable[..., Any], case: tuple[Any, ...]) -> Any:
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        return function(replace(bench, folder=Path(folder)), *case)


def median_seconds(call: Callable[[], object]) -> float:
    return sorted(timeit.repeat(call, number=1))[2]


def side_by_side(what: str, rivals: Rivals, warm_up: Rivals, most: float) -> Target:
    """The first job's time over the second's, from the medians of three pairs of runs.

    The two take turns, so that both meet the same drift in the machine's speed. The `warm_up` is
    not timed: it compiles kernels and loads libraries from disk.
    """
    for job in warm_up:
        job()
    pairs = [(rivals[0](), rivals[1]()) for _ in range(3)]
    (ours, theirs), ratios = map(median, zip(*pairs, strict=True)), [a / b for a, b in pairs]
    measured = (
        f"{ours / theirs:.2f} ({ours:.1f} s against {theirs:.1f} s; "
        f"pairs from {min(ratios):.2f} to {max(ratios):.2f})"
    )
    return what, measured, f"at most {most}", ours <= most * theirs


def spread(values: Any) -> str:
    """The mean of some figures, with their least and greatest."""
    return f"{values.mean():.2f} ({values.min():.2f} to {values.max():.2f})"


def money(amount: float) -> str:
    return f"{amount / 1e6:z.2f}M" if round(amount) else "0"


def table(header: Row, rows: Iterable[Row]) -> None:
    print()
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def targets(*groups: Iterable[Target]) -> None:
    rows = ((*row[:3], "yes" if row[3] else "**no**") for row in itertools.chain(*groups))
    table(["What", "Measured", "Target", "Met"], rows)


def slowdown(small: float, large: float) -> tuple[str, str, bool]:
    """The end of a target's row, for ten times the drivers."""
    measured = f"{large / small:.1f} times the time ({small:.3g} s to {large:.3g} s)"
    return measured, "at most 11", large <= 11 * small
