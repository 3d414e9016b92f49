"""The refusal, with its reason, of rules and budgets that no plan can meet."""

from collections.abc import Mapping, Sequence

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.errors import InputError
from ubi_ray.options.groups import BudgetOptions, RuleOptions
from ubi_ray.options.parsing import Money, in_money_by_period
from ubi_ray.pricing import problem
from ubi_ray.pricing.constraints import Columns, Constraints
from ubi_ray.pricing.problem import CAP, FIRST_CAP, FIRST_FLOOR, FLOOR, ROUNDING


def check_columns(
    spending: BudgetOptions, rules: RuleOptions, has_segments: bool, has_current_discounts: bool
) -> None:
    """Raise InputError if a rule needs a column that the table lacks."""
    asked = {"--segment-budget": spending.segment_budget, "--by-segment": rules.by_segment}
    for option, given in asked.items():
        if given and not has_segments:
            raise InputError(
                f"{option} needs a 'segment' column. Name yours with --column segment=NAME."
            )
    if rules.max_change is not None and not has_current_discounts:
        raise InputError(
            "--max-change needs each driver's current discount: a 'current_discount' column in a "
            "drivers table, or a 'discount' column in a policy table. Use 0 where there is none."
        )


def find_conflicts(
    drivers: Floats, table: Columns, constraints: Constraints, first_period: bool
) -> tuple[int, str]:
    """Return how many drivers the rules leave no discount, and a sentence on the first of them.

    `drivers` is the matrix of the `table`. The limits are the first period's, or the later ones.
    """
    low, high = (FIRST_FLOOR, FIRST_CAP) if first_period else (FLOOR, CAP)
    if not len(rows := np.flatnonzero(drivers[low] > drivers[high])):
        return 0, ""
    return len(rows), _describe(drivers[:, rows[:1]], table, rows[0], constraints, first_period)


def _describe(
    driver: Floats, table: Columns, row: int, constraints: Constraints, first_period: bool
) -> str:
    """Return a sentence on which two rules leave one driver no discount that they may be given.

    `driver` is their column of the drivers matrix, and `row` their row of the `table`.
    """
    saturation, tiers = driver[problem.SATURATION], constraints.terms.tiers
    safe = min(float(each.largest_discount(saturation)[0]) for each in problem.channels(driver))
    lows = [(table.numbers("min_discount", 0.0)[row], "min_discount")]
    highs = [
        (constraints.max_discount, "--max-discount"),
        (table.numbers("max_discount", 1.0)[row], "max_discount"),
        (safe, "the most that keeps risk from going negative"),
    ]
    if first_period and constraints.max_change is not None:
        current = table.numbers("current_discount", 0.0)[row]
        named = f"--max-change from their current {current:g}"
        lows.append((current - constraints.max_change, named))
        highs.append((current + constraints.max_change, named))
    (low, low_name), (high, high_name) = max(lows), min(highs)
    conflict = f"a shortfall of {low - high:.4g}"
    if low <= high:
        nearest = np.maximum(low - tiers, tiers - high).min()
        conflict = f"and the nearest of --tiers is outside that by {nearest:.4g}"
    when = "period 1" if first_period else "every period"
    return (
        f"In {when}, driver {table.driver_id(row)!r} must get at least {low:.4g} ({low_name}) "
        f"and at most {high:.4g} ({high_name}), {conflict}."
    )


def budgets_in_money(
    total: Sequence[Money],
    by_segment: Mapping[str, Sequence[Money]],
    premium: Floats,
    floor_spend: Floats,
    option: str = "--budget",
) -> Floats:
    """Return the budgets as amounts, or raise InputError if the drivers' floors exceed one.

    The result has shape (limits, periods). So do `premium`, of which a budget may be a share, and
    `floor_spend`, the cost of the floors. `option` is the flag that gave the `total`.
    """
    named = {option: total} | {
        f"--segment-budget {name}": each for name, each in by_segment.items()
    }
    amounts = np.empty_like(floor_spend)
    for limit, (name, values) in enumerate(named.items()):
        amounts[limit] = in_money_by_period(values, premium[limit])
        needed = floor_spend[limit]
        for period in np.flatnonzero(needed > amounts[limit] * (1 + ROUNDING))[:1]:
            raise InputError(
                f"No plan can meet {name} in period {period + 1}. The least discounts allowed (by "
                f"min_discount, --max-change or --tiers) cost {needed[period]:,.2f} against a "
                f"budget of {amounts[limit, period]:,.2f}, a shortfall of "
                f"{needed[period] - amounts[limit, period]:,.2f}."
            )
    return amounts
