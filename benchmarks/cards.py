"""What a rate card keeps of individual discounts, whether quotes match a run, and their time."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd

import ubi_ray
from benchmarks.bench import Bench, Row, Target, median_seconds, spread, table, targets
from benchmarks.insurers import insurer, outside_module
from tests.cards import looked_up

_SEEDS, _DRIVERS, _MILLION, _TURNS = range(5), 50_000, 1_000_000, 3
_LEAST_KEPT = {"plain": 0.9, "segments": 0.9, "earners": 0.85}


def measure(bench: Bench) -> None:
    worlds = [name for name in _LEAST_KEPT if name != "earners" or bench.earners]
    runs = {w: pd.DataFrame(bench.map(_judged, [(w, seed) for seed in _SEEDS])) for w in worlds}
    header = ["Drivers", "Share of the true gain", "Share that was stated", "Reported over true"]
    table([*header, "The same, individually", "Range held it"], map(_row, runs, runs.values()))
    targets(_worth(runs), _agreement(pd.concat(runs)), [_time(bench)])
    table(["Quotes from a loaded run", "One driver", "1,000 drivers"], _latencies(bench))


def _columns(policies: Any, harsh: Any) -> list[str]:
    """The harsh events, the age, and how much the driver uses the app or the car."""
    return [*harsh, "age", "app_opens" if "app_opens" in policies else "trips"]


def _start(bench: Bench, world: str, seed: int) -> tuple[Any, dict[str, Any], Callable[..., float]]:
    """The policies, the options to plan with, and the function that gives a run's true gain."""
    if world != "earners":
        own = insurer(bench.insurer, bench.folder, world, _DRIVERS, seed)
        return own.table(), {"harsh": own.harsh}, lambda run: own.judge(run)[0]
    assert bench.earners
    earners, folder = outside_module(bench.earners), bench.folder / "insurer"
    earners.start(folder, "plain", _DRIVERS, 0.15, seed)
    options = {"harsh": earners.HARSH, "earn_back": earners.CUT}
    policies = pd.read_parquet(folder / "policies.parquet")
    return policies, options, lambda run: earners.judge(folder, Path(run.out))["plan"]


def _as_new(policies: Any) -> Any:
    """The same drivers under new ids, with no claims."""
    renamed = policies.assign(driver_id="new-" + policies.driver_id)
    return renamed.drop(columns=["claim_count", "claim_amount"])


def _judged(bench: Bench, world: str, seed: int) -> dict[str, Any]:
    policies, options, true_gain = _start(bench, world, seed)
    names, options = _columns(policies, options["harsh"]), options | {"budget": "2%", "csv": True}
    free = bench.run("reprice", policies, **options, out=bench.folder / "free")
    card = bench.run("reprice", policies, **options, rate_by=names)
    offers, gain = card.table("offers"), true_gain(card)
    latest = policies.groupby("driver_id").tail(1).set_index("driver_id").loc[offers.driver_id]

    def quoted(run: Any, rows: Any) -> Any:
        return bench.run("quote", run.out, _as_new(rows)).table("offers").drop(columns="driver_id")

    def within_a_point(rows: Any) -> float:
        apart = (quoted(free, rows).discount - free.table("offers").discount).abs()
        return float((apart <= 0.01 + 1e-9).mean())

    judged = card.summary["rate_card"]["judgement"]["kept"]
    return {
        "kept": gain / true_gain(free),
        "stated": next(each["share"] for each in judged if each["most_rows"] == 12),
        "reported": card.saving / gain,
        "reported_free": free.saving / true_gain(free),
        "held": card.saving_range[0] <= gain <= card.saving_range[1],
        "looked_up": (looked_up(card, latest, names)[1][:, 0] == offers.discount).mean(),
        "card_quotes": quoted(card, policies).equals(offers.drop(columns="driver_id")),
        "recognised": within_a_point(policies),
        # A change too small to matter to any model keeps a driver from being recognised.
        "strangers": within_a_point(policies.assign(age=policies.age + 1e-4)),
    }


def _row(world: str, own: Any) -> Row:
    figures = (spread(own[name]) for name in ("kept", "stated", "reported", "reported_free"))
    return world, *figures, f"{own.held.sum()} of {len(own)}"


def _worth(runs: dict[str, Any]) -> Iterator[Target]:
    """Each target is met only if it is met in every seed."""
    for world, own in runs.items():
        least = _LEAST_KEPT[world]
        yield f"`{world}`: share of the gain", spread(own.kept), f"{least}", own.kept.min() >= least
        is_near = (own.reported - 1).abs().max() <= 0.25
        yield f"`{world}`: reported over true", spread(own.reported), "within 25%", is_near


def _agreement(runs: Any) -> Iterator[Target]:
    looked, same = runs.looked_up.min(), runs.card_quotes
    yield "First discounts that a plain look-up gives", f"{looked:.2%}", "all", looked == 1
    yield (
        "Quotes by the card that are exact",
        f"{same.sum()} of {len(same)} runs",
        "all",
        same.all(),
    )
    for name, whose in (("recognised", "the same history"), ("strangers", "if not recognised")):
        for world, own in runs[name].groupby(level=0, sort=False):
            what = f"`{world}`: quotes within a point with no card, {whose}"
            yield what, spread(own), "0.99", own.min() >= 0.99


def _time(bench: Bench) -> Target:
    """Whole commands with default options, in turn, once the kernels are compiled."""
    for count, turns in ((5000, 1), (_MILLION, _TURNS)):
        own = insurer(bench.insurer, bench.folder, "plain", count, 0)
        (policies := own.table()).to_parquet(file := bench.folder / "policies.parquet", index=False)
        line = f"reprice {file} --budget 2% --harsh {','.join(own.harsh)}"
        lines = line, f"{line} --rate-by {','.join(_columns(policies, own.harsh))}"
        times = [[bench.watch(x, memory=False).seconds for x in lines] for _ in range(turns)]
    free, card = map(median, zip(*times, strict=True))
    measured = f"{card / free:.2f} times ({card:.1f} s against {free:.1f} s)"
    return "`reprice` with a card, 1,000,000 drivers", measured, "1.25", card <= 1.25 * free


def _latencies(bench: Bench) -> Iterator[Row]:
    """Medians of five calls, with each driver's three periods of history."""
    policies, options, _ = _start(bench, "segments", 0)
    rows = _as_new(policies).sort_values("driver_id")
    for kind, names in (
        ("By the card", _columns(policies, options["harsh"])),
        ("By the models", []),
    ):
        offer = ubi_ray.quoter(
            bench.run("reprice", policies, budget="2%", rate_by=names, **options).out
        )
        seconds = (median_seconds(partial(offer, rows[: 3 * count])) for count in (1, 1000))
        yield kind, *(f"{1000 * each:.0f} ms" for each in seconds)
