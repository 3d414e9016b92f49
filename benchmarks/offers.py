"""Whether earn-back offers save, and cost, what they are said to. Nothing here is timed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.bench import Bench, Row, Target, spread, table, targets
from benchmarks.insurer.stakes import HARSH, StakeWorld
from benchmarks.judging import BUDGET, against_the_truth, seeds, show

_DRIVERS, _SEEDS = 20_000, 3
_FIRST_PLAN = {"assume_response": 1.25, "pilot": "30%", "holdout": "20%"}


class _Case(NamedTuple):
    title: str
    drivers: dict[str, Any]  # the arguments of `StakeWorld`
    budget: float = BUDGET
    is_piloted: bool = True  # otherwise a first plan makes the pilot, and the second is judged


_CASES = {
    "plain": _Case("Effort in proportion to the stake", {}),
    "all or nothing": _Case("The whole cut or none, at a price", {"all_or_nothing": True}),
    "no history": _Case("The second plan, from no history", {}, is_piloted=False),
    "few events": _Case("4 events a period, in place of 60", {"events": 4}),
    "by distance": _Case("Rates by distance", {"by_distance": True}),
    "small cut": _Case("A cut of 15%", {"cut": 0.15}),
    "large cut": _Case("A cut of 60%", {"cut": 0.6}),
    "small budget": _Case("A budget of 0.3%", {}, 0.003),
    "gaming": _Case("None of the fall in events is real", {"real": 0.0}),
    "placebo": _Case("Nobody tries", {"response": 0.0}),
}
_LEAST_SHARES = {"plain": 0.85, "all or nothing": 0.85, "no history": 0.7}


def measure(bench: Bench) -> None:
    cases = [(name, _DRIVERS, seed) for name in _CASES for seed in seeds(_SEEDS)]
    runs = pd.DataFrame(bench.map(_judged, cases))
    show(runs, _LEAST_SHARES)
    billed = runs.dropna(subset="bill").groupby("title", sort=False)
    header = [
        "World",
        "Mean stake",
        "True expected bill over `spend`",
        "`spend_range` held the bill",
    ]
    table(header, (_bill_row(title, own) for title, own in billed))
    targets(_accuracy(runs))


def _judged(bench: Bench, name: str, drivers: int, seed: int) -> dict[str, Any]:
    """Plan and judge the offers, and then live and settle their first period."""
    case = _CASES[name]
    start = StakeWorld.piloted if case.is_piloted else StakeWorld
    world = start(drivers, seed, **case.drivers)
    options = {"budget": f"{case.budget:.1%}", "earn_back": world.cut, "harsh": HARSH}
    if not case.is_piloted:
        options["after"] = _first_period(bench, world, options)
    run = bench.run("reprice", world.table(scores=False), **options)
    (plan, usual), budget = world.offers(run), case.budget * world.premium.sum()
    prevented, rewards = world.expected(plan, usual)
    gain, best = (prevented - rewards).sum(), world.best_gain(len(plan), budget)
    found = against_the_truth(run, gain, best, rewards.max() / budget)
    found |= {"world": name, "title": case.title}
    if not (has_stake := plan[0] > 0).any():
        return found
    owed = pd.Series(world.live(plan[0], usual), world.ids)
    payouts = bench.run("settle", run.out, world.table(scores=False)).table("payouts")
    return found | {
        "stake": plan[0][has_stake].mean(),
        "bill": rewards[0] / run.spend[0],
        "bill_held": run.spend_range[0] <= owed.sum() <= run.spend_range[1],
        "usual": (usual / world.usual)[has_stake].mean(),
        "payout_error": owed.sub(payouts.set_index("driver_id").reward, fill_value=0).abs().max(),
    }


def _first_period(bench: Bench, world: StakeWorld, options: dict[str, Any]) -> Any:
    """Live two periods with no offers and one on an assumed response. Returns that run's folder."""
    world.live()
    world.live()
    policies, out = world.table(scores=False), bench.folder / "first"
    plan, usual = world.offers(bench.run("reprice", policies, **options, **_FIRST_PLAN, out=out))
    world.live(plan[0], usual)
    return out


def _bill_row(title: str, own: pd.DataFrame) -> Row:
    held = f"{own.bill_held.astype(bool).sum()} of {len(own)}"
    return title, f"{own.stake.mean():.1%}", spread(own.bill), held


def _accuracy(runs: pd.DataFrame) -> Iterator[Target]:
    plain = runs[runs.world == "plain"]
    ratios = {
        "reported over true saving": (plain.saving / plain.gain, 0.2),
        "true expected bill over `spend`": (plain.bill, 0.05),
        "`usual_events` over the truth": (plain.usual, 0.03),
    }
    for what, (own, margin) in ratios.items():
        is_near = ((own - 1).abs() <= margin).all()
        yield f"In the first world, {what}", spread(own), f"each within {margin:.0%} of 1", is_near
    worst = runs.payout_error.max()
    yield "The largest error in a reward of `settle`", f"{worst:.3f}", "at most 0.01", worst <= 0.01
