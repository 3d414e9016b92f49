"""What a rate card keeps of individual discounts, whether quotes match a run, and their time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

import ubi_ray
from benchmarks.bench import Bench, Row, Target, median_seconds, spread, table, targets
from benchmarks.insurer import stakes
from benchmarks.insurer.books import BOOKS
from benchmarks.insurer.discounts import FEATURES
from benchmarks.judging import OPTIONS, seeds
from tests.cards import looked_up

_DRIVERS, _SEEDS = 30_000, 3
_LOOKED_UP = 2000  # drivers, since the plain look-up is slow
_TITLES = {name: BOOKS[name].title for name in ("plain", "segments")}
_TITLES["stakes"] = "They earn their rewards"
_LEAST_KEPT = {"plain": 0.9, "segments": 0.9, "stakes": 0.85}


def measure(bench: Bench) -> None:
    cases = [(name, _DRIVERS, seed) for name in _TITLES for seed in seeds(_SEEDS)]
    runs = pd.DataFrame(bench.map(_judged, cases))
    header = ["World", "Share of the individual plan's true gain", "Share that the report stated"]
    header += ["The card's reported over true saving", "The same with no card", "Range held it"]
    table(header, (_row(name, own) for name, own in runs.groupby("world", sort=False)))
    targets(_worth(runs), _agreement(runs))
    table(["Quotes from a loaded run", "One driver", "1,000 drivers"], _latencies(bench))


def _start(
    name: str, drivers: int, seed: int
) -> tuple[pd.DataFrame, dict[str, Any], list[str], Callable[[Any], float]]:
    """The policies, the options to plan with, the card's columns, and the judge of a run."""
    if name == "stakes":
        earners = stakes.StakeWorld.piloted(drivers, seed)
        options = OPTIONS | {"harsh": stakes.HARSH, "earn_back": earners.cut}
        policies = earners.table(scores=False)
        return policies, options, list(stakes.HARSH), lambda run: earners.gain(*earners.offers(run))
    world = BOOKS[name].world(drivers, seed)
    return (
        world.table(),
        OPTIONS,
        list(FEATURES),
        lambda run: world.gain(world.discounts(run.table("plan"))),
    )


def _as_new(policies: pd.DataFrame) -> pd.DataFrame:
    """The same drivers under new ids, with no claims."""
    renamed = policies.assign(driver_id="new-" + policies.driver_id)
    return renamed.drop(columns=["claim_count", "claim_amount"])


def _terms(offers: pd.DataFrame) -> pd.DataFrame:
    """What is offered, without the id or the forecast of how much of it will be earned."""
    return offers.drop(columns=["driver_id", "expected_reward"], errors="ignore")


def _judged(bench: Bench, name: str, drivers: int, seed: int) -> dict[str, Any]:
    policies, options, columns, true_gain = _start(name, drivers, seed)
    free = bench.run("reprice", policies, **options, csv=True, out=bench.folder / "free")
    card = bench.run("reprice", policies, **options, csv=True, rate_by=columns)
    offers, gain, free_gain = card.table("offers"), true_gain(card), true_gain(free)
    some = offers[:_LOOKED_UP]
    latest = policies.groupby("driver_id").tail(1).set_index("driver_id").loc[some.driver_id]

    def quoted(run: Any, rows: pd.DataFrame) -> pd.DataFrame:
        return bench.run("quote", run.out, _as_new(rows)).table("offers")

    # A change too small to matter to any model keeps a driver from being recognised.
    strangers = policies.assign(**{columns[0]: policies[columns[0]] * (1 + 1e-5)})
    apart = (quoted(free, strangers).discount - free.table("offers").discount).abs()
    judged = card.summary["rate_card"]["judgement"]["kept"]
    return {
        "world": name,
        "kept": gain / free_gain,
        "stated": next(each["share"] for each in judged if each["most_rows"] == 12),
        "reported": card.saving / gain,
        "reported_free": free.saving / free_gain,
        "held": card.saving_range[0] <= gain <= card.saving_range[1],
        "looked_up": (looked_up(card, latest, columns)[1][:, 0] == some.discount).all(),
        "card_quotes": _terms(quoted(card, policies)).equals(_terms(offers)),
        "near": (apart <= 0.01 + 1e-9).mean(),
    }


def _row(name: str, own: pd.DataFrame) -> Row:
    figures = (spread(own[each]) for each in ("kept", "stated", "reported", "reported_free"))
    return _TITLES[name], *figures, f"{own.held.sum()} of {len(own)}"


def _worth(runs: pd.DataFrame) -> Iterator[Target]:
    for name, least in _LEAST_KEPT.items():
        kept = runs.kept[runs.world == name].min()
        what = f"{_TITLES[name]}: share kept in the worst seed"
        yield what, f"{kept:.3f}", f"at least {least}", kept >= least


def _agreement(runs: pd.DataFrame) -> Iterator[Target]:
    for what, same in (
        ("Runs in which a plain look-up in the card gave the plan's discounts", runs.looked_up),
        ("Runs in which `quote` gave the card's offers under new ids", runs.card_quotes),
    ):
        yield what, f"{same.sum()} of {len(same)}", "all", same.all()
    what, near = "With no card, quotes within a point of the run's, at worst", runs.near.min()
    yield what, f"{near:.1%}", "at least 99%", near >= 0.99


def _latencies(bench: Bench) -> Iterator[Row]:
    """Medians of five calls, with each driver's three periods of history."""
    policies, options, columns, _ = _start("segments", _DRIVERS, seeds(1)[0])
    rows = _as_new(policies).sort_values("driver_id")
    for kind, rate_by in (("By the card", columns), ("By the models", [])):
        offer = ubi_ray.quoter(bench.run("reprice", policies, rate_by=rate_by, **options).out)
        seconds = (median_seconds(partial(offer, rows[: 3 * count])) for count in (1, 1000))
        yield kind, *(f"{1000 * each:.0f} ms" for each in seconds)
