"""The intervals of `evaluate`, over many simulated trials and on a real one."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Target, targets
from benchmarks.insurer.discounts import HARSH, World
from tests import panels

_OUTCOMES = {"claimants": "claim_count", "claims": "claim_amount", HARSH[0]: HARSH[0]}


def measure(bench: Bench) -> None:
    targets(_coverage(bench), _repeated_looks(bench), _cash(bench))


def _one_trial(bench: Bench, seed: int) -> list[tuple[bool, float]]:
    """By outcome: whether the interval holds the truth, and its width over a plain one's."""
    world = World(("plain", "saturating", "segments", "gaming")[seed % 4], 5000, seed)
    paid = (discounts := world.lottery(0.4)) > 0
    truth, found = world.live(discounts, trial="pilot"), []
    result = bench.run("evaluate", world.table(scores=True), harsh=HARSH)
    effects = result.table("effects").query("period == 'all'").set_index("outcome")
    for outcome, column in _OUTCOMES.items():
        arms = world.latest[column][paid], world.latest[column][~paid]
        plain = 2 * 1.96 * paid.sum() * sum(arm.var() / len(arm) for arm in arms) ** 0.5
        low, high = effects.low[outcome], effects.high[outcome]
        found.append((low <= truth[outcome] <= high, (high - low) / plain))
    return found


def _coverage(bench: Bench) -> Iterator[Target]:
    means = np.mean(bench.map(_one_trial, [(seed,) for seed in range(200)]), axis=0)
    for outcome, (held, width) in zip(_OUTCOMES, means, strict=True):
        measured = f"{held:.1%} hold the truth, at {width:.3f} of a difference in means' width"
        met = 0.92 <= held <= 0.98 and width <= 1
        yield f"200 trials, {outcome}", measured, "92 to 98%, and no wider", met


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
    what = 'Trials with no effect that any of eight looks called "lowered"'
    yield what, f"{lowered} of 200", "at most 10", lowered <= 10


def _cash(bench: Bench) -> Iterator[Target]:
    """Thornton's cash incentive, against the difference in its two arms' means."""
    if bench.data is None:
        return
    rows = pd.read_csv(file := bench.data / "cash_trial.csv").set_index("driver_id")
    paid, outcome = rows.discount.dropna() > 0, rows.claim_count.dropna()
    plain = paid.sum() * (outcome[paid].mean() - outcome[~paid].mean())
    effects = bench.run("evaluate", file).table("effects")
    own = effects.query("period == 'all' and outcome == 'claimants'").iloc[0]
    measured = f"{own.estimate:,.0f} ({own.low:,.0f} to {own.high:,.0f})"
    met = abs(own.estimate - plain) < (own.high - own.low) / 4
    yield "The cash trial's claimants", measured, f"about {plain:,.0f}", met
