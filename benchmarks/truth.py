"""Whether the reported saving comes true, however drivers behave. Nothing here is timed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Target, spread, targets
from benchmarks.insurer.books import BEHAVIOURS
from benchmarks.insurer.discounts import World
from benchmarks.judging import OPTIONS, judge_books, seeds, show

DRIVERS = 50_000
_SEEDS = dict.fromkeys(BEHAVIOURS, 5) | {"placebo": 3, "unlabelled placebo": 3}
_SEEDS_FROM_NO_HISTORY = 3
LEAST_SHARES = {"plain": 0.95, "segments": 0.92, "saturating": 0.95, "lapses": 0.6}


def measure(bench: Bench) -> None:
    runs = judge_books(bench, _SEEDS, DRIVERS, with_analyst=True)
    show(runs, LEAST_SHARES)
    targets(_reported(runs), _from_no_history(bench))


def _reported(runs: pd.DataFrame) -> Iterator[Target]:
    for name in ("plain", "segments", "saturating", "half real"):
        own = runs[runs.world == name]
        ratios = own.saving / own.gain.where(own.gain > 0)
        what = f"{BEHAVIOURS[name].title}: reported over true"
        yield what, spread(ratios), "a mean of 0.8 to 1.2", abs(ratios.mean() - 1) <= 0.2
    plain = runs[runs.world == "plain"]
    widths = plain.width / plain.gain
    what = f"{BEHAVIOURS['plain'].title}: the range's width over the gain"
    yield what, spread(widths), "at most 1.5", widths.max() <= 1.5


def _second_plan(bench: Bench, kind: str, drivers: int, seed: int) -> float:
    """The share of the budget spent after one period with a holdout, from no history."""
    world = World(kind, drivers, seed)
    for _ in range(2):
        world.live(np.zeros(drivers))
    start = {"assume_response": 1.25, "holdout": 0.2, "out": bench.folder / "first"}
    first = bench.run("reprice", world.table(), **OPTIONS, **start)
    world.live(world.discounts(first.table("plan"))[0])
    second = bench.run("reprice", world.table(), after=first.out, **OPTIONS)
    return float(second.spend[0] / second.budget[0])


def _from_no_history(bench: Bench) -> Iterator[Target]:
    kinds = {"plain": ("at least 0.9", 0.9, np.inf), "gaming": ("at most 0.1", 0.0, 0.1)}
    cases = [(kind, DRIVERS, seed) for kind in kinds for seed in seeds(_SEEDS_FROM_NO_HISTORY)]
    found = np.reshape(bench.map(_second_plan, cases), (len(kinds), -1))
    for (kind, (target, least, most)), spent in zip(kinds.items(), found, strict=True):
        what = f"{BEHAVIOURS[kind].title}: share of the budget that a second plan spends"
        yield what, spread(spent), f"a mean of {target}", least <= spent.mean() <= most
