"""One driver's plan, in plain words and a small table."""

from typing import Any

from ubi_ray.dynamics import CHANNELS, Array, standing_cut
from ubi_ray.pricing import problem, reasons
from ubi_ray.report.terminal import table, wrapped
from ubi_ray.report.words import money, percent
from ubi_ray.steps.stored_run import StoredRun

_SOURCES = {
    "assumed": "It is assumed, not measured.",
    "measured": "It is measured, from their history.",
    "portfolio": "It is the portfolio's measured mean, since they have had no discount yet.",
    "undetected": "The history shows no response, so none is counted on.",
}


def account(
    stored: StoredRun,
    row: dict[str, Any],
    driver: Array,
    plan: Array,
    effects: list[tuple[str, Any, float]],
) -> str:
    """`row` joins their rows of drivers/ and plan/. `driver` and `plan` have one column each."""
    saving = row["expected_saving"]
    outcome = f"the plan {'saves' if saving >= 0 else 'costs'} {abs(saving):,.2f}, rewards included"
    low, high = driver[[problem.FIRST_FLOOR, problem.FIRST_CAP], 0]
    why = (
        f"Why ({row['reason']}): their first discount is {percent(plan[0, 0])}, where the rules "
        f"allow {percent(low)} to {percent(high)}. {reasons.REASONS[row['reason']]} To earn its "
        "place, a unit of reward must save itself plus the budget's shadow price: the table's "
        "last two columns."
    )
    blocks = _risk(row, effects), _response(row), _path(stored, driver, plan), wrapped(why)
    return "\n\n".join([f"Driver {row['driver_id']}: {outcome}.", *blocks])


def _risk(row: dict[str, Any], effects: list[tuple[str, Any, float]]) -> str:
    chance, cost = row["probability"], row["severity"]
    risk = (
        f"Risk: a {percent(chance)} chance of a claim that would cost {money(cost)}, "
        f"so {money(chance * cost)} a period, on a premium of {money(row['premium'])}."
    )
    if not effects:
        return wrapped(f"{risk} This run has no features that account for it.")
    rows = [(name, _shown(value), f"{factor - 1:+.0%}") for name, value, factor in effects]
    return wrapped(f"{risk} What moves it most, against an average driver:") + "\n" + table(rows, 2)


def _response(row: dict[str, Any]) -> str:
    figures = []
    for name in CHANNELS:
        sd = row.get(f"{name}_response_sd") or 0
        figures.append(f"{row[f'{name}_response']:.2f}{f' ± {sd:.2f}' * (sd > 0)} for {name}")
    cut = standing_cut(
        *([row[f"{name}_{field}"] for name in CHANNELS] for field in ("response", "persistence"))
    )
    source = _SOURCES.get(row.get("response_source") or "", "It is as given in the drivers table.")
    return wrapped(
        f"Response: {' and '.join(figures)}, so a standing 10% discount cuts their expected "
        f"claims by {cut:.0%}. {source}"
    )


def _path(stored: StoredRun, driver: Array, plan: Array) -> str:
    terms, segment = stored.rules.terms, int(driver[problem.SEGMENT, 0])
    prices = problem.segment_prices(stored.by_limit("shadow_prices"))[segment]
    columns = {
        "Reward": plan[:, 0] * driver[problem.PREMIUM],
        "Claims without": problem.claims(driver, 0 * plan)[:, 0],
        "Claims with": problem.claims(driver, plan)[:, 0],
        "1 more saves": reasons.returns(driver, plan, terms)[:, 0] / terms.weights,
        "Must save": 1 + prices / terms.weights,
    }
    rows = [
        [str(t + 1), percent(plan[t, 0]), *(f"{column[t]:,.2f}" for column in columns.values())]
        for t in range(terms.horizon)
    ]
    return table([["Period", "Discount", *columns], *rows], 0)


def _shown(value: Any) -> str:
    if value is None or value != value:
        return "blank"
    return f"{value:,.6g}" if isinstance(value, float) else str(value)
