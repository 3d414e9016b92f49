"""Whether earn-back offers save, and cost, what they are said to, over five seeds each."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.bench import Bench, Row, Target, spread, table, targets
from benchmarks.earned_solver import earned_cases
from benchmarks.insurer.stakes import HARSH, StakeWorld
from benchmarks.insurers import outside_module

_SEEDS, _DRIVERS, _PILOT = range(5), 50_000, 0.15
_FIRST_PLAN = {"assume_response": 1.25, "pilot": "30%", "holdout": "20%"}
_OTHER_CUTS = (0.15, 0.5)
_OUR_KINDS: dict[str, dict[str, Any]] = {
    "60 events a period": {},
    "4 events a period": {"events": 4},
    "By distance": {"by_distance": True},
    "A cut of 60%": {"cut": 0.6},
}


def measure(bench: Bench) -> None:
    groups = []
    if bench.earners:
        cases = {name: (name, _PILOT, None) for name in ("plain", "gaming", "placebo")}
        cases["no history"] = "plain", 0.0, None
        runs = {name: _over_seeds(bench, case, _SEEDS) for name, case in cases.items()}
        runs["plain, other seeds"] = _over_seeds(bench, cases["plain"], range(20, 25))
        for cut in _OTHER_CUTS:
            runs[f"cut of {cut:.0%}"] = _over_seeds(bench, ("plain", _PILOT, cut), range(20, 22))
        header = [
            "Drivers",
            "Reported",
            "True gain",
            "Share of the best",
            "True over planned spend",
        ]
        table([*header, "Ranges held the gain, the bill"], map(_row, runs, runs.values()))
        groups.append(_against_the_truth(runs))
    cases_of_ours = [(kind, budget) for kind in _OUR_KINDS for budget in ("2%", "0.3%")]
    header = ["Our drivers", "Budget", "Mean stake", "True over planned spend", "Range held it"]
    table([*header, "Reported over true saving"], bench.map(_in_our_world, cases_of_ours))
    targets(*groups, _solver(bench))


def _over_seeds(bench: Bench, case: tuple[Any, ...], seeds: range) -> Any:
    return pd.DataFrame(bench.map(_judged, [(*case, seed) for seed in seeds]))


def _judged(bench: Bench, world: str, pilot: float, cut: float | None, seed: int) -> dict[str, Any]:
    """Plan, live and settle. With no `pilot` in the history, the second plan is judged."""
    assert bench.earners
    earners, folder = outside_module(bench.earners), bench.folder / "insurer"
    earners.CUT = cut or earners.CUT
    earners.start(folder, world, _DRIVERS, pilot, seed)
    policies = folder / "policies.parquet"
    options = {"budget": "2%", "earn_back": earners.CUT, "harsh": earners.HARSH, "csv": True}
    if not pilot:
        first = bench.run("reprice", policies, **options, **_FIRST_PLAN, out=bench.folder / "first")
        earners.live(folder, Path(first.out), seed)
        options |= {"after": first.out}
    run = bench.run("reprice", policies, **options)
    found = earners.judge(folder, Path(run.out))
    bill = earners.live(folder, Path(run.out), seed)
    owed = pd.read_parquet(folder / "owed.parquet").set_index("driver_id").reward
    paid = bench.run("settle", run.out, policies).table("payouts").set_index("driver_id").reward
    return found | {
        "gain_held": run.saving_range[0] - 1 <= found["plan"] <= run.saving_range[1] + 1,
        "bill_held": run.spend_range[0] <= bill <= run.spend_range[1],
        "most_spent": max(found["spent"], max(run.spend) / run.budget[0]),
        "worst_payout": owed.sub(paid, fill_value=0).abs().max(),
    }


def _in_our_world(bench: Bench, kind: str, budget: str) -> Row:
    """Our drivers follow another rule. A small budget gives stakes far below the pilot's."""
    world = StakeWorld.piloted(20_000, **_OUR_KINDS[kind])
    run = bench.run("reprice", world.table(), budget=budget, earn_back=world.cut, harsh=HARSH)
    plan, usual = world.offers(run)
    prevented, rewards = world.expected(plan, usual)
    held = "yes" if run.spend_range[0] <= rewards[0] <= run.spend_range[1] else "no"
    stake, saving = plan[0][plan[0] > 0].mean(), run.saving / (prevented - rewards).sum()
    return kind, budget, f"{stake:.1%}", f"{rewards[0] / run.spend[0]:.2f}", held, f"{saving:.2f}"


def _row(name: str, own: Any) -> Row:
    money = (f"{each.mean() / 1e6:.1f}M" for each in (own.reported, own.plan))
    ratios = (own.plan / own.best, own.spent / own.reported_spent)
    shown = (spread(each) if own.reported_spent.all() else "" for each in ratios)
    return name, *money, *shown, f"{own.gain_held.sum()} and {own.bill_held.sum()} of {len(own)}"


def _against_the_truth(runs: dict[str, Any]) -> Iterator[Target]:
    """Each target is met only if it is met in every seed."""
    plain = runs["plain"]
    for name, least in (("plain", 0.85), ("no history", 0.7)):
        shares = runs[name].plan / runs[name].best
        yield (
            f"`{name}`: share of the best gain",
            spread(shares),
            f"{least}",
            shares.min() >= least,
        )
    ratios = {
        "Reported over true saving": (plain.reported / plain.plan, 0.2),
        "True expected rewards over `spend`": (plain.spent / plain.reported_spent, 0.05),
        "`usual_events` over the truth": (plain.usual_over_true, 0.03),
    }
    for what, (own, margin) in ratios.items():
        yield what, spread(own), f"within {margin:.0%}", (own - 1).abs().max() <= margin
    for what, held in (("saving_range", plain.gain_held), ("spend_range", plain.bill_held)):
        yield f"`{what}` holds the truth", f"{held.sum()} of {len(held)}", "4", held.sum() >= 4
    for name in ("gaming", "placebo"):
        spent = runs[name].most_spent.max()
        yield f"`{name}`: most of the budget spent", f"{spent:.1%}", "10%", spent <= 0.1
    worst = max(own.worst_payout.max() for own in runs.values())
    yield "`settle`: largest error in a reward", f"{worst:.4f}", "0.01", worst <= 0.01


def _solver(bench: Bench) -> Iterator[Target]:
    for case in earned_cases(bench, bench.checker):
        checked = {None: "not checked", True: "passes the checker", False: "fails the checker"}
        measured = f"{case.gap:.1e} in {case.ratio:.1f} times the time; {checked[case.passes]}"
        met = case.gap <= 1e-4 and case.passes is not False
        yield f"Gap at 100,000 drivers, earned {case.name}", measured, "1e-4", met
