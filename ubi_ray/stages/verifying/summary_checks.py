"""Checking each thing that a run's summary states against the replay of its plan."""

from dataclasses import replace

import numpy as np

from ubi_ray.errors import RunError
from ubi_ray.options.parsing import in_money_by_period
from ubi_ray.pricing.portfolio.solution import checked_bound, dual_bound
from ubi_ray.runs.provenance import FILE, Provenance
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages import offers
from ubi_ray.stages.verifying.replaying import CLOSE, Replay
from ubi_ray.tables.layout import Opened


def against_terms(stored: StoredRun, plan: Opened) -> list[str]:
    """Return each way in which the summary's offer is not the one that the run was made for."""
    terms, stated = stored.summary.offer, stored.summary.settings.offer
    in_plan = {"target_events", "least_distance"}.intersection(plan.layout.names)
    holds = {
        "plan/ states a condition that the summary's offer does not have.": (
            in_plan <= set(offers.condition_columns(terms))
        ),
        "The summary's offer does not have the cut in its options.": (
            stated.earn_back in (None, terms and terms.cut)
        ),
        "The summary's offer does not have the least distance in its options.": (
            terms is None or stated.least_distance in (None, terms.least_distance)
        ),
    }
    if provenance := Provenance.beside(stored.folder / "drivers"):
        estimated = provenance.offer
        if estimated and stated.least_distance is not None:
            estimated = replace(estimated, least_distance=stated.least_distance)
        holds[f"The summary's offer is not the one in drivers/{FILE}."] = terms == estimated
    return [fault for fault, ok in holds.items() if not ok]


def against_bill(stored: StoredRun, found: Replay) -> list[str]:
    """Return whatever the summary claims of the first period's bill that is not so."""
    if (bill := stored.summary.bill) is None:
        return ["summary.json lacks spend_range or most_spend."] if stored.summary.offer else []
    most, ends, faults = found.most_spend, bill.spend_range, []
    slack = CLOSE * most
    if not abs(bill.most_spend - most) <= slack:
        faults.append(
            f"summary.json gives most_spend as {bill.most_spend:,.2f}, but it is {most:,.2f}."
        )
    if len(ends) != 2 or not ends[0] - slack <= found.spend[0, 0] <= ends[1] + slack:
        faults.append("The summary's spend_range does not hold the first period's spend.")
    if not all(0 <= end <= most + slack for end in ends):
        faults.append(f"The summary's spend_range does not lie from 0 to the most, {most:,.2f}.")
    return faults


def against_summary(stored: StoredRun, found: Replay) -> tuple[float, list[str]]:
    """Return the recomputed lower bound, and whatever the summary claims that is not so."""
    planned, settings, prices = stored.planned, stored.summary.settings, stored.shadow_prices
    stated = [settings.spending.budget, *settings.spending.segment_budget.values()]
    budgets = np.empty_like(found.spend)
    for limit, values in enumerate(stated):
        budgets[limit] = in_money_by_period(values, found.premium[limit])
    bound = dual_bound(found.bounds, prices.clip(0), budgets, stored.constraints.terms)
    slack = CLOSE * (found.baseline_cost + abs(found.cost))
    pairs = {
        "drivers": (stored.span.drivers, found.drivers),
        "cost": (planned.cost, found.cost),
        "baseline_cost": (planned.baseline_cost, found.baseline_cost),
        "saving": (planned.saving, found.baseline_cost - found.cost),
    }
    faults = [
        f"summary.json gives {name} as {said:,.2f}, but it is {true:,.2f}."
        for name, (said, true) in pairs.items()
        if not abs(said - true) <= (0 if name == "drivers" else slack)
    ]
    overspent = found.spend > budgets * (1 + CLOSE)
    if not overspent.any():  # a plan that overspends may well cost less than a true bound
        try:
            bound = checked_bound(bound, found.cost)
        except RunError as error:
            faults.append(str(error))
    for limit, period in zip(*np.nonzero(overspent), strict=True):
        whose = f"segment {stored.constraints.segments[limit - 1]!r}" if limit else "the plan"
        over = found.spend[limit, period] - budgets[limit, period]
        faults.append(f"In period {period + 1}, {whose} is {over:,.2f} over budget.")
    # Only SCIP's search proves the bound of --method exact. What can be replayed is stored apart.
    claimed, card = planned.lower_bound, planned.rate_card
    if settings.solver.method == "exact" and planned.dual_bound is not None:
        claimed = planned.dual_bound
    holds = {
        f"The shadow prices prove a bound of {bound:,.2f}, not {claimed:,.2f}.": (
            claimed <= bound + slack
        ),
        "The lower bound is above the cost.": planned.lower_bound <= found.cost + slack,
        "The plan was made on a menu that nothing calls for.": (
            found.curved or not stored.span.on_menu
        ),
        "The holdout is not of the summary's size.": (
            found.held_out == (planned.holdout.drivers if planned.holdout else 0)
        ),
        "The summary's card does not give the number of drivers in each row.": (
            not card or card.drivers == found.row_sizes.tolist()
        ),
        "The summary's card is not the one that its options ask for.": (
            len(card.by_row) <= settings.rules.rate_rows if card else not settings.rules.rate_by
        ),
        "A shadow price is negative.": (prices >= 0).all(),
        "The summary's spend is not the plan's.": np.allclose(
            stored.by_limit(planned.spend, planned.segment_spend),
            found.spend,
            CLOSE,
            CLOSE * found.premium[0, 0],
        ),
        "The summary's budget is not the one in its options.": np.allclose(
            stored.by_limit(planned.budget, planned.segment_budget), budgets, CLOSE, 0
        ),
        "The summary's gap does not follow from its bound.": (
            abs(planned.cost - abs(planned.cost) * planned.gap - planned.lower_bound) <= slack
        ),
        "The summary's status does not follow from its gap.": (
            (planned.status == "optimal") == (planned.gap <= settings.solver.gap)
        ),
        "The pilot's spend is not the summary's.": (
            abs((planned.pilot.spend if planned.pilot else 0.0) - found.pilot_spend) <= slack
        ),
    }
    return bound, faults + [fault for fault, ok in holds.items() if not ok]
