"""A run of `reprice` on one of the insurer's books, set beside the truth, and a table of them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import analyst
from benchmarks.bench import Bench, Row, money, spread, table
from benchmarks.insurer.books import BOOKS
from benchmarks.insurer.discounts import EXPENSE_RATIO, HARSH

BUDGET = 0.02  # of the premium in force
OPTIONS = {"budget": f"{BUDGET:.0%}", "harsh": HARSH}
_FIRST_SEED = 100  # above those that the tests use
_RETENTION = {"retention": True, "expense_ratio": EXPENSE_RATIO}
_MOST_WASTED = 0.1  # the share of the budget that a plan may spend where no offer can gain


def seeds(count: int) -> range:
    return range(_FIRST_SEED, _FIRST_SEED + count)


def against_the_truth(run: Any, gain: float, best: float, spent: float) -> dict[str, Any]:
    """One run's figures. Its range is allowed one unit of money for rounding."""
    low, high = run.saving_range
    figures = {"saving": run.saving, "gain": gain, "best": best, "spent": spent}
    return figures | {"held": low - 1 <= gain <= high + 1, "width": high - low}


def judge_books(
    bench: Bench, seed_counts: Mapping[str, int], drivers: int, with_analyst: bool = False
) -> pd.DataFrame:
    """A row for each book and seed, with its name in `world`."""
    cases = [(name, seed) for name, count in seed_counts.items() for seed in seeds(count)]
    return pd.DataFrame(bench.map(_judged, [(*case, drivers, with_analyst) for case in cases]))


def _judged(bench: Bench, name: str, seed: int, drivers: int, with_analyst: bool) -> dict[str, Any]:
    book = BOOKS[name]
    world = book.world(drivers, seed)
    policies, premium = book.extract(world), world.drivers.premium
    run = bench.run("reprice", policies, **OPTIONS, **(_RETENTION if name == "lapses" else {}))
    plan, budget = world.discounts(run.table("plan")), BUDGET * premium.sum()
    best, spent = world.best_gain(len(plan), budget), plan[0] @ premium / budget
    found = against_the_truth(run, world.gain(plan), best, spent)
    if with_analyst:
        theirs = analyst.plan(policies).set_index("driver_id").discount[world.drivers.driver_id]
        found["analyst"] = world.gain(np.tile(theirs, (len(plan), 1)))
    return found | {"world": name, "title": book.title}


def show(runs: pd.DataFrame, least_shares: Mapping[str, float]) -> None:
    """Print a row for each world, with any target for its mean share, and then the extremes."""
    header = ["World", "Reported", "True gain", *["Analyst's true gain"] * ("analyst" in runs)]
    header += ["Share of the best", "Range held it", "Budget spent", "Target"]
    runs = runs.assign(share=runs.gain / runs.best.where(runs.best > 0))
    worlds = runs.groupby("world", sort=False)
    table(header, (_row(own, least_shares.get(name)) for name, own in worlds))
    print("\n" + " ".join(_extremes(runs)))


def _row(own: pd.DataFrame, least_share: float | None) -> Row:
    sums = (money(own[name].mean()) for name in ("saving", "gain", "analyst") if name in own)
    can_gain, target = own.share.notna().all(), "None"
    if not own.best.any():
        target = _verdict(f"Spend {_MOST_WASTED:.0%} at most", own.spent.mean() <= _MOST_WASTED)
    elif least_share:
        target = _verdict(f"A share of {least_share}", own.share.mean() >= least_share)
    share, held = spread(own.share) if can_gain else "", f"{own.held.sum()} of {len(own)}"
    return own.title.iloc[0], *sums, share, held, f"{own.spent.mean():.0%}", target


def _verdict(target: str, is_met: bool) -> str:
    return f"{target}: {'met' if is_met else '**missed**'}"


def _extremes(runs: pd.DataFrame) -> Iterable[str]:
    shares = runs.groupby("title").share.mean().dropna()
    worst = runs.loc[runs.share.idxmin()]
    yield f'The best world, "{shares.idxmax()}", has a share of {shares.max():.2f}.'
    yield f'The worst, "{shares.idxmin()}", has {shares.min():.2f}.'
    yield f'The worst single run has {worst.share:.2f}, in "{worst.title}".'
    yield f"The range held the true gain in {runs.held.sum()} of {len(runs)} runs."
