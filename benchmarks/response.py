"""What the fitted response is worth: the true saving of its plan, over that of the truth's."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.bench import Bench, Row, Target, table, targets
from tests import oracle, portfolios

_DRIVERS, _BUDGET = 20_000, 200_000
# The regime, the periods seen, the noise, and the least share wanted.
_CASES = [
    *(
        ("typical", n, noise, least)
        for noise, least in ((0.1, 0.99), (0.25, 0.98))
        for n in (2, 4, 8)
    ),
    ("mixed", 4, 0.1, 0.92),
    ("mixed", 4, 0.25, 0.77),
    *((regime, 4, 0.25, 0) for regime in ("responsive", "persistent", "expensive", "sticky")),
]
# Histories that break an assumption of the fit.
_ODDITIES: dict[str, dict[str, Any]] = {
    "heavy-tailed noise": {"tails": 2.5},
    "a response that saturates": {"shape": lambda c: np.sqrt(0.2 * c)},
    "no response below 10%": {"shape": lambda c: c * (c > 0.1)},
    "scores drifting 10% a period": {"drift": 0.1},
    "discounts aimed at high scores": {"aimed": True},
}


def measure(bench: Bench) -> None:
    header = [
        "Regime",
        "Periods",
        "Noise",
        "Pooled",
        "Paper's fit",
        "Riskiest first",
        "Target",
        "Met",
    ]
    table(header, _shares(bench))
    targets(_placebo(bench))


def shares(bench: Bench, history: Any, truth: Any, shape: Any = None) -> list[float]:
    """Of the pooled fit, the paper's, and the full discount for the highest latest scores."""
    plans = [
        oracle.discounts(
            bench.run("reprice", history, budget=_BUDGET, estimator=name).table("plan"), truth
        )
        for name in ("pooled", "absolute")
    ]
    latest, premium = history[history.period == history.period.max()], truth.premium.to_numpy()
    order, riskiest = np.argsort(-(latest.probability * latest.severity).to_numpy()), 0 * plans[0]
    riskiest[order[0.2 * premium[order].cumsum() <= _BUDGET]] = 0.2
    best = bench.run("optimize", truth, budget=_BUDGET)

    def saving(plan: Any) -> float:
        felt = shape(plan) if shape else plan
        return best.baseline_cost - oracle.costs(truth, felt).sum() - premium @ (plan - felt).sum(1)

    whole = saving(oracle.discounts(best.table("plan"), truth))
    return [saving(plan) / whole for plan in (*plans, riskiest)]


def _case(bench: Bench, regime: str, periods: int, noise: float, oddity: str) -> list[float]:
    odd = _ODDITIES.get(oddity, {})
    history, truth = portfolios.history(portfolios.drivers(_DRIVERS, regime), periods, noise, **odd)
    return shares(bench, history, truth, odd.get("shape"))


def _shares(bench: Bench) -> Iterator[Row]:
    cases: list[Any] = [(f"`{case[0]}`", *case, {}) for case in _CASES]
    cases += [(f"`mixed`, {what}", "mixed", 4, 0.1, 0, odd) for what, odd in _ODDITIES.items()]
    every = bench.map(_case, [(*case[1:4], case[0].partition(", ")[2]) for case in cases])
    for (name, _, periods, noise, least, _), found in zip(cases, every, strict=True):
        met = "yes" if found[0] >= max(least, *found[1:]) else "**no**"
        yield name, periods, noise, *(f"{share:.3f}" for share in found), least or "the best", met


def _placebo(bench: Bench) -> Iterator[Target]:
    history = portfolios.history(portfolios.drivers(_DRIVERS, "placebo"), 4, 0.25, aimed=True)[0]
    result = bench.run("reprice", history, budget=_BUDGET)
    mean = max(result.summary["response"][name]["mean"] for name in portfolios.CHANNELS)
    spent = sum(result.spend) / sum(result.budget)
    measured = f"mean response {mean:.3f}, {spent:.0%} of the budget spent"
    yield "Placebo, 4 periods, noise 0.25", measured, "0.1 and 10%", mean <= 0.1 and spent <= 0.1
