"""Whether the saving stays true in the ordinary conditions of a real book. Nothing is timed."""

from collections.abc import Iterator

import pandas as pd

from benchmarks.bench import Bench, Target, targets
from benchmarks.insurer.books import CONDITIONS
from benchmarks.judging import judge_books, show

_DRIVERS, _SEEDS = 40_000, 3
_LEAST_SHARES = {
    "wears": 0.75,
    "wears in a long trial": 0.65,
    "same period": 0.9,
    "half same period": 0.8,
    "third enrolled": 0.9,
    "last score": 0.6,
    "same score": 0.8,
}


def measure(bench: Bench) -> None:
    runs = judge_books(bench, dict.fromkeys(CONDITIONS, _SEEDS), _DRIVERS)
    show(runs, _LEAST_SHARES)
    targets(_in_every_world(runs))


def _in_every_world(runs: pd.DataFrame) -> Iterator[Target]:
    held = runs.held.mean()
    yield "Runs whose range held the true gain", f"{held:.0%}", "at least 90%", held >= 0.9
    means = runs.groupby("title")[["saving", "gain"]].mean().query("gain > 0")
    ratios = means.saving / means.gain
    measured = f'{ratios.max():.2f}, in "{ratios.idxmax()}"'
    yield "Reported over true, where it is highest", measured, "at most 1.3", ratios.max() <= 1.3
