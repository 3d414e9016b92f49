"""Replaying a stored plan and recomputing its bound, trusting nothing that the solve said."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import add_up
from ubi_ray.errors import InputError, RunError
from ubi_ray.options.parsing import in_money_by_period
from ubi_ray.pricing import constraints, problem
from ubi_ray.pricing.portfolio.proof import MOST_CELLS, driver_bounds
from ubi_ray.pricing.portfolio.solution import checked_bound, dual_bound
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.provenance import FILE, Provenance
from ubi_ray.runs.stored import StoredRun
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages import cards, offers
from ubi_ray.tables import schema
from ubi_ray.tables.drivers import DriverColumns
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Choices, Opened, open_table
from ubi_ray.tables.schema import Role
from ubi_ray.tables.source import Source
from ubi_ray.tables.staging import Staged, numbers

_CLOSE = 1e-9


class Replay(NamedTuple):
    """Sums over a stored plan's drivers, worked out afresh. They add up over buckets."""

    drivers: int
    cost: float
    baseline_cost: float
    bounds: float  # each driver's least cost at the stored shadow prices
    premium: Floats  # in force with no discounts, by limit and period
    spend: Floats
    pilot_spend: float
    held_out: int
    curved: int  # buckets that need a menu
    most_spend: float  # the first period's rewards, if every stake is earned in full
    row_sizes: Ints  # the drivers in each row of any rate table or card


def open_tables(stored: StoredRun) -> dict[str, Opened]:
    """Open a run's drivers/, plan/ and proof/, and check that each has its columns."""
    figures = [
        "premium",
        "expected_saving",
        *(f"discount_{t + 1}" for t in range(stored.constraints.terms.horizon)),
    ]
    plan = [Role(name, required=True, blanks=False) for name in figures]
    cells = Role(
        "cells", required=True, blanks=False, low=1, high=MOST_CELLS, rule="is not a grid size."
    )
    terms = stored.summary.offer
    parts = [Role(name, "id", required=True) for name in stored.carried.id_columns]
    plan += [Role(name, required=True) for name in offers.condition_columns(terms)]
    plan += [
        Role(offers.EXPECTED_REWARD, required=bool(terms)),
        Role("reason", "id", required=True),
    ]
    rated = []
    if filed := stored.planned.rate_card:
        plan.append(Role(cards.ROW, required=True))
        rated = [Role(each.stored_as, each.kind, required=True) for each in filed.card.columns]
    roles = {
        "drivers": [*schema.DRIVERS, *parts, *rated],
        "plan": [
            schema.DRIVER_ID,
            *parts,
            *plan,
            Role("pilot", "count", required=bool(stored.planned.pilot)),
            Role("holdout", "count", required=bool(stored.planned.holdout)),
        ],
        "proof": [schema.DRIVER_ID, cells],
    }
    return {
        name: open_table(Source.at(stored.folder / name), own, Choices())
        for name, own in roles.items()
    }


def replay(
    workspace: Workspace, log: RunLog, stored: StoredRun, tables: dict[str, Opened]
) -> Replay:
    """Return the plan's true sums, or raise InputError if any row breaks a rule."""
    staged = [stage(workspace, log, table, name) for name, table in tables.items()]
    Findings.merged(receipt.findings for _, receipt in staged).raise_faults()
    answers = workspace.each_bucket(_replay, stored, *(each for each, _ in staged))
    Findings.merged(findings for _, findings in answers).raise_faults()
    return add_up([sums for sums, _ in answers])


def _replay(bucket: int, stored: StoredRun, *staged: Staged) -> tuple[Replay, Findings]:
    """Return one bucket's sums and faults. `staged` is the run's drivers, plan and proof."""
    table, plan, proof = (each.read(bucket).sort_by("driver_id") for each in staged)
    names = table["driver_id"]
    if not (names.equals(plan["driver_id"]) and names.equals(proof["driver_id"])) or len(
        pc.unique(names)
    ) < len(names):
        raise InputError(
            "plan/, proof/ and drivers/ do not each hold the same drivers exactly once."
        )
    terms, limits, findings = stored.constraints.terms, stored.constraints.limits, Findings()
    (drivers, drawn), discounts = stored.drivers(table, plan), stored.discounts(plan)
    if problem.is_curved(drivers) and not terms.curved:
        raise InputError("The drivers' responses are curved, but the plan was not made on a menu.")
    rates, sizes = None, np.zeros(0, np.intp)
    if filed := stored.planned.filed:
        rows = filed.row_of(DriverColumns(table))
        rule = "is not in exactly one row of the filed rates."
        staged[0].fault(findings, table, rows < 0, "driver_id", rule)
        rates = np.array(filed.by_row)[rows].T
        sizes = np.bincount(rows[rows >= 0], minlength=len(filed.by_row))
        if stored.planned.rate_card:
            wrong = numbers(plan, cards.ROW) != 1 + rows
            staged[1].fault(findings, plan, wrong, cards.ROW, "is not the driver's row.")
    for rule, mask in constraints.violations(drivers, discounts, terms, rates, _CLOSE).items():
        for t, wrong in enumerate(mask):
            staged[1].fault(findings, plan, wrong, f"discount_{t + 1}", rule)
    costs, without = (problem.costs(drivers, each, terms) for each in (discounts, 0 * discounts))
    untrue = np.abs(numbers(plan, "expected_saving") - (without - costs)) > _CLOSE * (
        without + np.abs(costs) + drivers[problem.PREMIUM]
    )
    staged[1].fault(findings, plan, untrue, "expected_saving", "is not what these discounts save.")
    premium = drivers[problem.PREMIUM]
    staged[1].fault(
        findings,
        plan,
        numbers(plan, "premium") != premium,
        "premium",
        "is not the driver's premium.",
    )
    first_rewards = problem.first_rewards(drivers, discounts[0])
    _check_offers(findings, stored, staged[1], table, plan, first_rewards)
    # The stored grid sizes only say where to work hardest. Any sizes at all give a valid bound.
    cells = numbers(proof, "cells").astype(np.intp)
    bounds = driver_bounds(drivers, terms, stored.shadow_prices.clip(0), cells)
    sums = Replay(
        len(table),
        costs.sum(),
        without.sum(),
        bounds.sum(),
        problem.baseline_premium(drivers, terms.horizon, limits),
        problem.spend(drivers, discounts, limits),
        first_rewards[drawn].sum(),
        int(numbers(plan, "holdout", 0.0).sum()),
        int(problem.is_curved(drivers)),
        float(discounts[0] @ premium),
        sizes,
    )
    return sums, findings


def _check_offers(
    findings: Findings,
    stored: StoredRun,
    staged: Staged,
    table: pa.Table,
    plan: pa.Table,
    rewards: Floats,
) -> None:
    """Record each cell of the plan that misstates whose an offer is, its condition or its cost.

    `table` and `plan` are matching rows of drivers/ and of the `staged` plan/, and `rewards` are
    their true expected rewards in the first period.
    """
    rule, terms = "does not follow from drivers/ and the offer's terms.", stored.summary.offer
    for name in stored.carried.id_columns:
        wrong = pc.fill_null(pc.not_equal(plan[name], table[name]), True).to_numpy()
        staged.fault(findings, plan, wrong, name, "is not the one in drivers/.")
    true = offers.conditions(table, terms)
    if terms or "earned_base" in table.column_names or offers.EXPECTED_REWARD in plan.column_names:
        true[offers.EXPECTED_REWARD] = pa.array(rewards)
    for name, values in true.items():
        same = np.isclose(
            numbers(plan, name), values.to_numpy(zero_copy_only=False), _CLOSE, 0, equal_nan=True
        )
        staged.fault(findings, plan, ~same, name, rule)


def against_terms(stored: StoredRun, plan: Opened) -> list[str]:
    """Return each way in which the summary's offer is not the one that the run was made for."""
    terms, stated = stored.summary.offer, stored.summary.settings.offer
    holds = {
        "plan/ states a condition that the summary's offer does not have.": {
            "target_events",
            "least_distance",
        }.intersection(plan.layout.names)
        <= set(offers.condition_columns(terms)),
        "The summary's offer does not have the cut in its options.": stated.earn_back
        in (None, terms and terms.cut),
        "The summary's offer does not have the least distance in its options.": terms is None
        or stated.least_distance in (None, terms.least_distance),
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
    slack = _CLOSE * most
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
    slack = _CLOSE * (found.baseline_cost + abs(found.cost))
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
    overspent = found.spend > budgets * (1 + _CLOSE)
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
        f"The shadow prices prove a bound of {bound:,.2f}, not {claimed:,.2f}.": claimed
        <= bound + slack,
        "The lower bound is above the cost.": planned.lower_bound <= found.cost + slack,
        "The plan was made on a menu that nothing calls for.": found.curved
        or not stored.span.on_menu,
        "The holdout is not of the summary's size.": found.held_out
        == (planned.holdout.drivers if planned.holdout else 0),
        "The summary's card does not give the number of drivers in each row.": not card
        or card.drivers == found.row_sizes.tolist(),
        "The summary's card is not the one that its options ask for.": (
            len(card.by_row) <= settings.rules.rate_rows if card else not settings.rules.rate_by
        ),
        "A shadow price is negative.": (prices >= 0).all(),
        "The summary's spend is not the plan's.": np.allclose(
            stored.by_limit(planned.spend, planned.segment_spend),
            found.spend,
            _CLOSE,
            _CLOSE * found.premium[0, 0],
        ),
        "The summary's budget is not the one in its options.": np.allclose(
            stored.by_limit(planned.budget, planned.segment_budget), budgets, _CLOSE, 0
        ),
        "The summary's gap does not follow from its bound.": abs(
            planned.cost - abs(planned.cost) * planned.gap - planned.lower_bound
        )
        <= slack,
        "The summary's status does not follow from its gap.": (planned.status == "optimal")
        == (planned.gap <= settings.solver.gap),
        "The pilot's spend is not the summary's.": abs(
            (planned.pilot.spend if planned.pilot else 0.0) - found.pilot_spend
        )
        <= slack,
    }
    return bound, faults + [fault for fault, ok in holds.items() if not ok]
