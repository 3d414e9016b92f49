"""Replaying a stored plan and recomputing its bound, trusting nothing that the solve said."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import add_up
from ubi_ray.errors import InputError
from ubi_ray.pricing import constraints, problem
from ubi_ray.pricing.portfolio.proof import MOST_CELLS, driver_bounds
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.log import RunLog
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

CLOSE = 1e-9  # figures that differ by no more than this share differ only by rounding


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
    (in_drivers, in_plan, _), names = staged, table["driver_id"]
    alike = names.equals(plan["driver_id"]) and names.equals(proof["driver_id"])
    if not alike or len(pc.unique(names)) < len(names):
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
        in_drivers.fault(findings, table, rows < 0, "driver_id", rule)
        rates = np.array(filed.by_row)[rows].T
        sizes = np.bincount(rows[rows >= 0], minlength=len(filed.by_row))
        if stored.planned.rate_card:
            wrong = numbers(plan, cards.ROW) != 1 + rows
            in_plan.fault(findings, plan, wrong, cards.ROW, "is not the driver's row.")
    for rule, mask in constraints.violations(drivers, discounts, terms, rates, CLOSE).items():
        for t, wrong in enumerate(mask):
            in_plan.fault(findings, plan, wrong, f"discount_{t + 1}", rule)
    costs, without = (problem.costs(drivers, each, terms) for each in (discounts, 0 * discounts))
    premium = drivers[problem.PREMIUM]
    slack = CLOSE * (without + np.abs(costs) + premium)
    untrue = np.abs(numbers(plan, "expected_saving") - (without - costs)) > slack
    in_plan.fault(findings, plan, untrue, "expected_saving", "is not what these discounts save.")
    untrue = numbers(plan, "premium") != premium
    in_plan.fault(findings, plan, untrue, "premium", "is not the driver's premium.")
    first_rewards = problem.first_rewards(drivers, discounts[0])
    _check_offers(findings, stored, in_plan, table, plan, first_rewards)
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
            numbers(plan, name), values.to_numpy(zero_copy_only=False), CLOSE, 0, equal_nan=True
        )
        staged.fault(findings, plan, ~same, name, rule)
