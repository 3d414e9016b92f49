"""One driver's plan, in plain words and a small table."""

from typing import Any

from ubi_ray.dynamics import CHANNELS, Array
from ubi_ray.pricing import problem, reasons
from ubi_ray.report.terminal import table, wrapped
from ubi_ray.report.words import money, percent
from ubi_ray.steps.estimating import standing_cut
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
    terms, saving = stored.rules.terms, row["expected_saving"]
    risk = wrapped(
        f"Risk: a {percent(row['probability'])} chance of a claim that would cost {money(row['severity'])}, "
        f"so {money(row['probability'] * row['severity'])} a period, on a premium of {money(row['premium'])}. "
        + (
            "What moves it most, against an average driver:"
            if effects
            else "This run has no features that account for it."
        )
    )
    if effects:
        risk += "\n" + table(
            [(name, _shown(value), f"{factor - 1:+.0%}") for name, value, factor in effects], 2
        )

    cut = standing_cut(
        *([row[f"{name}_{field}"] for name in CHANNELS] for field in ("response", "persistence"))
    )
    figures = " and ".join(
        f"{row[f'{name}_response']:.2f}{f' ± {sd:.2f}' if (sd := row.get(f'{name}_response_sd', 0) or 0) > 0 else ''} for {name}"
        for name in CHANNELS
    )
    source = _SOURCES.get(row.get("response_source") or "", "It is as given in the drivers table.")
    response = f"Response: {figures}, so a standing 10% discount cuts their expected claims by {cut:.0%}. {source}"

    prices = problem.segment_prices(stored.by_limit("shadow_prices"))[
        int(driver[problem.SEGMENT, 0])
    ]
    columns = (
        plan[:, 0] * row["premium"],
        problem.claims(driver, 0 * plan)[:, 0],
        problem.claims(driver, plan)[:, 0],
        reasons.returns(driver, plan, terms)[:, 0] / terms.weights,
        1 + prices / terms.weights,
    )
    rows = [
        (
            "Period",
            "Discount",
            "Reward",
            "Claims without",
            "Claims with",
            "1 more saves",
            "Must save",
        )
    ]
    rows += [
        (str(t + 1), percent(plan[t, 0]), *(f"{column[t]:,.2f}" for column in columns))
        for t in range(terms.horizon)
    ]  # type: ignore[misc]
    low, high = driver[[problem.FIRST_FLOOR, problem.FIRST_CAP], 0]
    why = (
        f"Why ({row['reason']}): their first discount is {percent(plan[0, 0])}, where the rules allow "
        f"{percent(low)} to {percent(high)}. {reasons.REASONS[row['reason']]} To earn its place, a unit of "
        "reward must save itself plus the budget's shadow price: the table's last two columns."
    )
    outcome = f"the plan {'saves' if saving >= 0 else 'costs'} {abs(saving):,.2f}, rewards included"
    return "\n\n".join(
        [
            f"Driver {row['driver_id']}: {outcome}.",
            risk,
            wrapped(response),
            table(rows, 0),
            wrapped(why),
        ]
    )


def _shown(value: Any) -> str:
    if value is None or value != value:
        return "blank"
    return f"{value:,.6g}" if isinstance(value, float) else str(value)
