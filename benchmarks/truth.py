"""Whether the reported saving comes true, when drivers break the model. Nothing here is timed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Row, Target, table, targets
from benchmarks.insurers import insurer

_RETENTION = {"retention": True, "expense_ratio": 0.25}
# Each case's world, its number of seeds, and its options.
_CASES: dict[str, tuple[str, int, dict[str, Any]]] = {
    "plain": ("plain", 20, {}),
    "half real": ("half real", 20, {}),
    "segments": ("segments", 5, {}),
    "saturating": ("saturating", 5, {}),
    "gaming": ("gaming", 5, {}),
    "placebo": ("placebo", 5, {}),
    "placebo, no trial column": ("placebo", 5, {"ignore": "trial"}),
    "lapses, with --retention": ("lapses", 5, _RETENTION),
}


class Judged(NamedTuple):
    gain: float
    best: float
    saving: float
    low: float
    high: float
    spent: float
    evidence: str


def judged(bench: Bench, world: str, count: int, seed: int, options: dict[str, Any]) -> Judged:
    own = insurer(bench.insurer, bench.folder, world, count, seed)
    run = bench.run("reprice", own.table(), budget="2%", harsh=own.harsh, **options)
    spent = run.spend[0] / run.budget[0]
    (gain, best), (low, high) = own.judge(run), run.saving_range
    return Judged(gain, best, run.saving, low, high, spent, run.evidence)


def _second_plan(bench: Bench, world: str, seed: int) -> float:
    """The share of the budget spent after one period with a holdout, from no history."""
    own = insurer(bench.insurer, bench.folder, world, 100_000, seed, piloted=False)
    options = {"budget": "2%", "harsh": own.harsh}
    start = {"assume_response": 1.25, "holdout": 0.2, "out": bench.folder / "first"}
    own.live(first := bench.run("reprice", own.table(), **options, **start))
    second = bench.run("reprice", own.table(), after=first.out, **options)
    return float(second.spend[0] / second.budget[0])


def measure(bench: Bench) -> None:
    runs = {}
    for name, (world, seeds, options) in _CASES.items():
        found = bench.map(judged, [(world, 50_000, seed, options) for seed in range(seeds)])
        runs[name] = pd.DataFrame(found).eval("held = low <= gain <= high")
    show(runs)
    targets(_evidence(runs), _from_no_history(bench), _uneven(runs), _lapses(runs))


def show(runs: dict[str, Any]) -> None:
    header = ["World", "Seeds", "Reported", "True gain", "Share of the best", "Range held it"]
    table([*header, "Budget spent"], (_row(name, own) for name, own in runs.items()))


def _row(name: str, own: Any) -> Row:
    money = (f"{each.mean() / 1e6:.1f}M" for each in (own.saving, own.gain))
    share = f"{_share(own):.2f}" if (own.best > 0).all() else ""
    return name, len(own), *money, share, own.held.sum(), f"{own.spent.mean():.0%}"


def _share(own: Any) -> float:
    return float((own.gain / own.best).mean())


def _at_least(what: str, own: Any, least: float) -> Target:
    return f"{what}: share of the best gain", f"{_share(own):.3f}", f"{least}", _share(own) >= least


def _near(what: str, own: Any) -> Target:
    off = own.saving.mean() / own.gain.mean() - 1
    each = (own.saving / own.gain - 1).abs().mean()
    measured = f"{off:+.0%} on average; a run is {each:.0%} out"
    return f"{what}: reported against true", measured, "within 20%", abs(off) <= 0.2


def _held(what: str, own: Any, least: int) -> Target:
    count = own.held.sum()
    return f"{what}: range holds the gain", f"{count} of {len(own)}", f"{least}", count >= least


def _evidence(runs: dict[str, Any]) -> Iterator[Target]:
    for name in ("gaming", "placebo", "placebo, no trial column"):
        spent, claims = runs[name].spent.mean(), (runs[name].evidence == "claims").sum()
        measured = f"{spent:.0%} spent; evidence is `claims` in {claims}"
        yield name, measured, "10%, and never", spent <= 0.1 and not claims
    plain = runs["plain"]
    yield _at_least("plain, first five seeds", plain[:5], 0.95)
    yield _near("plain, first five seeds", plain[:5])
    yield _held("plain", plain, 17)
    yield _held("half real", runs["half real"], 17)
    widths = (plain.high - plain.low) / plain.gain
    measured = f"{widths.mean():.2f} on average, {widths.max():.2f} at most"
    yield "plain: the range's width over the gain", measured, "1.5", widths.max() <= 1.5


def _from_no_history(bench: Bench) -> Iterator[Target]:
    for world, target in (("gaming", "at most 10%"), ("plain", "at least 90%")):
        spent = bench.map(_second_plan, [(world, seed) for seed in range(5)])
        measured = f"{np.mean(spent):.0%} ({', '.join(f'{each:.0%}' for each in spent)})"
        met = np.mean(spent) <= 0.1 if world == "gaming" else np.mean(spent) >= 0.9
        yield f"{world}: spent after one period with a holdout", measured, target, bool(met)


def _uneven(runs: dict[str, Any]) -> Iterator[Target]:
    for name, least in (("segments", 0.92), ("saturating", 0.95)):
        yield _at_least(name, runs[name], least)
        yield _near(name, runs[name])
    three = pd.concat([runs[name][:5] for name in ("plain", "segments", "saturating")])
    yield _held("plain, segments and saturating", three, 12)


def _lapses(runs: dict[str, Any]) -> Iterator[Target]:
    own = runs[name := "lapses, with --retention"]
    yield _at_least(name, own, 0.6)
    yield f"{name}: least gain", f"{own.gain.min():,.0f}", "0", own.gain.min() >= 0
    yield _held(name, own, 4)
