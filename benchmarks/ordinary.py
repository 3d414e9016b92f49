"""Whether the saving stays true in the ordinary conditions of a real book, over five seeds each."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import curves
from benchmarks.bench import Bench, Row, Target, table, targets
from benchmarks.insurer.discounts import HARSH, World
from benchmarks.insurers import insurer, outside_module
from tests import panels

_SEEDS, _DRIVERS = range(5), 40_000
# The project's own worlds, which stand in where no outside insurer is given.
_OWN: dict[str, Callable[..., World]] = {
    "plain": partial(World.piloted, "plain", share=0.15),
    "wears": partial(World.piloted, "wears", share=0.15),
    "wears-in-a-long-trial": partial(World.with_fixed_arms, "wears"),
    "same-period": partial(World.piloted, "same period", share=0.15),
    "half-same-period": partial(World.piloted, "half same period", share=0.15),
    "vendor-score-placebo": partial(World.steered, "placebo", by="a vendor"),
    "last-score-placebo": partial(World.steered, "placebo", by="last period"),
    "last-score": partial(World.steered, "plain", by="last period"),
    "same-score": partial(World.steered, "plain", by="this period"),
    "third-enrolled": partial(World.piloted, "third enrolled", share=0.15),
}
_LEAST_SHARES = {
    "wears": 0.75,
    "wears-in-a-long-trial": 0.65,
    "same-period": 0.9,
    "half-same-period": 0.8,
    "third-enrolled": 0.9,
    "last-score": 0.6,
    "same-score": 0.8,
}
_LAST_RELEASE = "ee1959b"  # the first with a range, and the last without these conditions


def measure(bench: Bench) -> None:
    worlds = list(outside_module(bench.conditions).WORLDS if bench.conditions else _OWN)
    runs = {w: pd.DataFrame(bench.map(_judged, [(w, seed) for seed in _SEEDS])) for w in worlds}
    header = ["World", "Reported", "True gain", "Share of the best", "Range held it", "Spent"]
    table(header, (_row(world, own) for world, own in runs.items()))
    others = _repeated_looks(bench), curves.habituation(bench), _against_the_release(bench)
    targets(_by_world(runs), _in_every_world(runs), *others)


def _judged(bench: Bench, world: str, seed: int) -> dict[str, float]:
    if bench.conditions:
        outside, folder = outside_module(bench.conditions), bench.folder / "insurer"
        outside.start(folder, outside.WORLDS[world], seed)
        policies = pd.read_parquet(folder / "policies.parquet")
    else:
        policies = (own := _OWN[world](_DRIVERS, seed)).table()
    harsh = [name for name in policies if name in HARSH or name.startswith("harsh")]
    run = bench.run("reprice", policies, budget="2%", harsh=harsh)
    if bench.conditions:
        found = outside.judge(folder, Path(run.out))
        gain, best = found["plan"], found["best"]
    else:
        plan = own.discounts(run.table("plan"))
        gain, best = own.gain(plan), own.best_gain(len(plan), run.budget[0])
    (low, high), budget = run.saving_range, sum(run.budget)
    figures = {"gain": gain, "best": best, "saving": run.saving, "budget": budget}
    return figures | {"held": low - 1 <= gain <= high + 1, "spent": sum(run.spend) / budget}


def _share(own: Any) -> float:
    return float((own.gain / own.best).mean())


def _row(world: str, own: Any) -> Row:
    money = (f"{each.mean() / 1e6:.2f}M" for each in (own.saving, own.gain))
    share = f"{_share(own):.2f}" if (own.best > 0).all() else ""
    return f"`{world}`", *money, share, own.held.sum(), f"{own.spent.mean():.0%}"


def _by_world(runs: dict[str, Any]) -> Iterator[Target]:
    for world, least in _LEAST_SHARES.items():
        share = _share(own := runs[world])
        yield f"`{world}`: share of the best gain", f"{share:.3f}", f"{least}", share >= least
        if world.startswith("wears"):
            yield f"`{world}`: least gain", f"{own.gain.min():,.0f}", "0", own.gain.min() >= 0
    for world in ("vendor-score-placebo", "last-score-placebo"):
        spent = runs[world].spent.mean()
        yield f"`{world}`: budget spent", f"{spent:.1%}", "at most 10%", spent <= 0.1


def _in_every_world(runs: dict[str, Any]) -> Iterator[Target]:
    held = pd.concat(runs.values()).held
    yield "The range holds the gain", f"{held.sum()} of {len(held)}", "90%", held.mean() >= 0.9
    fewest = min(own.held.sum() for own in runs.values())
    yield "The same, in the worst world", f"{fewest} of {len(_SEEDS)}", "3", fewest >= 3
    means = pd.DataFrame({world: own.mean() for world, own in runs.items()}).T
    judged = means[(means.saving - means.gain).abs() > 0.05 * means.budget]
    over = judged.index[judged.saving > 1.3 * judged.gain]
    ratios = (judged.saving / judged.gain).sort_values()
    measured = f"{ratios.iloc[-1]:.2f} at most, in `{ratios.index[-1]}`" if len(ratios) else "none"
    what = "Reported over true, where they differ by over 5% of the budget"
    yield what, measured + "".join(f"; over in `{each}`" for each in over), "1.3", over.empty


def _looks(bench: Bench, seed: int) -> bool:
    """Whether any of eight looks at a trial with no effect says that claims were lowered."""
    world, verdicts = World("placebo", 3000, seed), []
    for _ in range(8):
        world.live(world.lottery(0.4), trial="pilot")
        panel = panels.panel_of(world.table(scores=True).drop(columns=["area", *HARSH]))
        verdicts.append(panels.evaluate(panels.dealt(panel)).verdict.finding)
    return "lowered" in verdicts


def _repeated_looks(bench: Bench) -> Iterator[Target]:
    lowered = sum(bench.map(_looks, [(seed,) for seed in range(200)]))
    yield 'Eight looks at no effect: "lowered"', f"{lowered} of 200", "10", lowered <= 10


def _both_releases(bench: Bench, world: str, seed: int, old: Path) -> tuple[float, float, float]:
    """Our share of the best gain, the last release's, and our range's width over our gain."""
    own = insurer(bench.insurer, bench.folder, world, 50_000, seed)
    own.table().to_parquet(bench.folder / "policies.parquet", index=False)
    line = f"reprice policies.parquet --budget 2% --harsh {','.join(own.harsh)} --workers 0"
    line += " --retention --expense-ratio 25%" if world == "lapses" else ""
    shares, out = [], bench.folder / "run"
    for package in (old, None):
        bench.watch(line, package, memory=False)
        summary = json.loads((out / "summary.json").read_text())
        run = SimpleNamespace(
            out=out, budget=summary["budget"], table=lambda n: pd.read_parquet(out / n)
        )
        gain, best = own.judge(run)
        shares.append(gain / best)
    return shares[1], shares[0], np.ptp(summary["saving_range"]) / gain


def _against_the_release(bench: Bench) -> Iterator[Target]:
    old = bench.release(_LAST_RELEASE)
    for world in ("plain", "segments", "saturating", "lapses"):
        found = bench.map(_both_releases, [(world, seed, old) for seed in _SEEDS])
        ours, theirs, width = np.mean(found, axis=0)
        measured = f"{ours:.3f}, against {theirs:.3f}"
        what = f"`{world}` of part `truth`: share, against `{_LAST_RELEASE}`"
        yield what, measured, "falls by 0.02 at most", ours >= theirs - 0.02
        if world == "plain":
            yield "Its range's width over its gain", f"{width:.2f}", "1.5", width <= 1.5
