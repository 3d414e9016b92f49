"""Replaying a stored plan and recomputing its bound, trusting nothing that the solve said."""

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from ubi_ray.dynamics import Array
from ubi_ray.errors import InputError
from ubi_ray.options.parsing import in_money
from ubi_ray.parts import add_up
from ubi_ray.pricing import problem
from ubi_ray.pricing.proof import MOST_CELLS, driver_bounds
from ubi_ray.steps import reading, rules
from ubi_ray.steps.job import Job
from ubi_ray.steps.stored_run import StoredRun
from ubi_ray.tables import schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Choices
from ubi_ray.tables.schema import Role
from ubi_ray.tables.source import Source
from ubi_ray.tables.staging import Staged, numbers

_CLOSE = 1e-9


class Replay(NamedTuple):
    drivers: int
    cost: float
    baseline_cost: float
    bounds: float
    premium: Array  # by limit
    spend: Array
    pilot_spend: float


def open_tables(stored: StoredRun) -> dict[str, reading.Opened]:
    figures = [
        "premium",
        "expected_saving",
        *(f"discount_{t + 1}" for t in range(stored.rules.terms.horizon)),
    ]
    plan = [Role(name, required=True, blanks=False) for name in figures]
    cells = Role(
        "cells", required=True, blanks=False, low=1, high=MOST_CELLS, rule="is not a grid size."
    )
    roles = {
        "drivers": schema.DRIVERS,
        "plan": [schema.DRIVER_ID, *plan, *[Role("pilot", "count")] * ("pilot" in stored.summary)],
        "proof": [schema.DRIVER_ID, cells],
    }
    return {
        name: reading.open_table(Source.at(stored.folder / name), own, Choices())
        for name, own in roles.items()
    }


def replay(job: Job, stored: StoredRun, tables: dict[str, reading.Opened]) -> Replay:
    """The run's true sums. Raises InputError if any row breaks a rule."""
    staged = [reading.stage(job, table, name) for name, table in tables.items()]
    Findings.merged(receipt.findings for _, receipt in staged).raise_faults()
    answers = job.each_bucket(_replay, stored, *(each for each, _ in staged))
    Findings.merged(findings for _, findings in answers).raise_faults()
    return add_up([sums for sums, _ in answers])


def _replay(bucket: int, stored: StoredRun, *staged: Staged) -> tuple[Replay, Findings]:
    table, plan, proof = (each.read(bucket).sort_by("driver_id") for each in staged)
    names = table["driver_id"]
    if not (names.equals(plan["driver_id"]) and names.equals(proof["driver_id"])) or len(
        pc.unique(names)
    ) < len(names):
        raise InputError(
            "plan/, proof/ and drivers/ do not each hold the same drivers exactly once."
        )
    terms, limits, findings = stored.rules.terms, stored.rules.limits, Findings()
    (drivers, drawn), discounts = stored.drivers(table, plan), stored.discounts(plan)
    floors, caps = problem.floors(drivers, terms.horizon), problem.caps(drivers, terms.horizon)
    broken = {
        "is below the driver's floor.": discounts < floors - _CLOSE,
        "is above the driver's cap.": discounts > caps + _CLOSE,
        "is not one of the tiers.": np.abs(terms.round_down(discounts) - discounts) > _CLOSE,
    }
    if "by_segment" in stored.summary:
        rates = stored.summary["by_segment"]["rates"]
        filed = np.array(list(rates.values()))[rules.places(table, tuple(rates))].T.clip(
            floors, caps
        )
        broken["is not the segment's rate."] = np.abs(filed - discounts) > _CLOSE
    for rule, mask in broken.items():
        for t, wrong in enumerate(mask):
            staged[1].fault(findings, plan, wrong, f"discount_{t + 1}", rule)
    costs, without = (problem.costs(drivers, each, terms) for each in (discounts, 0 * discounts))
    untrue = np.abs(numbers(plan, "expected_saving") - (without - costs)) > _CLOSE * (
        without + costs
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
    # The stored grid sizes only say where to work hardest. Any sizes at all give a valid bound.
    cells = numbers(proof, "cells").astype(np.intp)
    bounds = driver_bounds(drivers, terms, stored.by_limit("shadow_prices").clip(0), cells)
    sums = Replay(
        len(table),
        costs.sum(),
        without.sum(),
        bounds.sum(),
        problem.spend(drivers, np.ones((1, len(table))), limits)[:, 0],
        problem.spend(drivers, discounts, limits),
        discounts[0] * premium @ drawn,
    )
    return sums, findings


def against_summary(stored: StoredRun, found: Replay) -> tuple[float, list[str]]:
    """The recomputed lower bound, and whatever the summary claims that is not so."""
    summary = stored.summary
    options = stored.summary["options"]
    prices = stored.by_limit("shadow_prices")
    stated = [options["budget"], *options["segment_budget"].values()]
    budgets = np.empty_like(found.spend)
    for limit, values in enumerate(stated):
        budgets[limit] = [in_money(value, found.premium[limit]) for value in values]
    bound = min(max(found.bounds - float((prices.clip(0) * budgets).sum()), 0.0), found.cost)
    slack = _CLOSE * (found.baseline_cost + found.cost)
    true = {
        "drivers": found.drivers,
        "cost": found.cost,
        "baseline_cost": found.baseline_cost,
        "saving": found.baseline_cost - found.cost,
    }
    faults = [
        f"summary.json gives {name} as {summary[name]:,.2f}, but it is {value:,.2f}."
        for name, value in true.items()
        if not abs(summary[name] - value) <= (0 if name == "drivers" else slack)
    ]
    for limit, period in zip(*np.nonzero(found.spend > budgets * (1 + _CLOSE)), strict=True):
        whose = f"segment {stored.rules.segments[limit - 1]!r}" if limit else "the plan"
        over = found.spend[limit, period] - budgets[limit, period]
        faults.append(f"In period {period + 1}, {whose} is {over:,.2f} over budget.")
    # Only SCIP's search proves the bound of --method exact. What can be replayed is stored apart.
    claimed = summary["dual_bound" if options["method"] == "exact" else "lower_bound"]
    holds = {
        f"The shadow prices prove a bound of {bound:,.2f}, not {claimed:,.2f}.": claimed
        <= bound + slack,
        "The lower bound is above the cost.": summary["lower_bound"] <= found.cost + slack,
        "A shadow price is negative.": (prices >= 0).all(),
        "The summary's spend is not the plan's.": np.allclose(
            stored.by_limit("spend"), found.spend, _CLOSE, _CLOSE * found.premium[0]
        ),
        "The summary's budget is not the one in its options.": np.allclose(
            stored.by_limit("budget"), budgets, _CLOSE, 0
        ),
        "The summary's gap does not follow from its bound.": abs(
            summary["cost"] * (1 - summary["gap"]) - summary["lower_bound"]
        )
        <= slack,
        "The summary's status does not follow from its gap.": (summary["status"] == "optimal")
        == (summary["gap"] <= options["gap"]),
        "The pilot's spend is not the summary's.": abs(
            summary.get("pilot", {}).get("spend", 0.0) - found.pilot_spend
        )
        <= slack,
    }
    return bound, faults + [fault for fault, ok in holds.items() if not ok]
