"""What Ray workers cost in time, whether they change any offer, and what a coordinator handles."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

import pandas as pd

from benchmarks.bench import Bench, Target, targets
from benchmarks.whole_job import optimizing, repricing
from tests import shards

_DRIVERS, _SHARDS, _REPEATS = 1_000_000, 200, 3


def measure(bench: Bench) -> None:
    bench.watch("demo --drivers 2000 --workers 0")  # to compile
    lines = repricing(bench, _DRIVERS), optimizing(bench, _DRIVERS)
    targets(
        [_slowdown(bench, lines[0])],
        (_offers_moved(bench, line) for line in lines),
        _traffic(bench, lines[0]),
    )


def _seconds(bench: Bench, line: str, workers: int) -> float:
    """Time the command, whose results are then in the folder that `_out` names."""
    line = f"{line} --workers {workers} --out {_out(bench, line, workers)}"
    return bench.seconds(line)


def _out(bench: Bench, line: str, workers: int) -> Path:
    return bench.folder / f"{line.split()[0]}-on-{workers}"


def _slowdown(bench: Bench, line: str) -> Target:
    """The two take turns, so that both meet the same drift in the machine's speed."""
    pairs = [(_seconds(bench, line, 0), _seconds(bench, line, 2)) for _ in range(_REPEATS)]
    ratios = [shared / alone for alone, shared in pairs]
    alone, shared = map(median, zip(*pairs, strict=True))
    return (
        f"`reprice`, {_DRIVERS:,} drivers, `--workers 2` over `--workers 0`",
        f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}; "
        f"{shared:.0f} s against {alone:.0f} s)",
        "at most 1.5",
        median(ratios) <= 1.5,
    )


def _offers_moved(bench: Bench, line: str) -> Target:
    firsts = {}
    for workers in (0, 2, 5):
        if not (out := _out(bench, line, workers)).exists():
            _seconds(bench, line, workers)
        firsts[workers] = pd.read_parquet(out / "plan").set_index("driver_id").discount_1
    first = pd.DataFrame(firsts)
    moved = int((first.nunique(axis=1, dropna=False) > 1).sum())
    return (
        f"`{line.split()[0]}`: first discounts that differ at all on 0, 2 and 5 workers",
        f"{moved:,}, with {(first[0] > 0).sum():,} drivers paid",
        "none",
        not moved,
    )


def _traffic(bench: Bench, line: str) -> Iterator[Target]:
    with shards.counting_traffic(_SHARDS) as traffic:
        bench.run("reprice", line.split()[1], budget="1%")
    total = traffic.total() / 1e9
    what = f"`reprice`: through the coordinator, with {_SHARDS} shards"
    yield what, f"{total:.2f} GB", "at most 0.3", total <= 0.3
