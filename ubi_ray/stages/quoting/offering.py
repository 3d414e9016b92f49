"""New drivers' first offers, under the run's rules and its holdout."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats
from ubi_ray.earnback.bill import BillSums
from ubi_ray.errors import InputError
from ubi_ray.experiment import assignment
from ubi_ray.experiment.assignment import Participants
from ubi_ray.pricing import constraints, problem
from ubi_ray.pricing.feasibility import find_conflicts
from ubi_ray.pricing.portfolio import reasons
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages import offers
from ubi_ray.stages.quoting import newcomers
from ubi_ray.stages.quoting.loaded_run import LoadedRun
from ubi_ray.stages.quoting.new_table import NewTable
from ubi_ray.stages.records import carried_by
from ubi_ray.tables import ids, outputs
from ubi_ray.tables.drivers import DriverColumns
from ubi_ray.tables.findings import Findings


class Offers(NamedTuple):
    """Some new drivers' rows of a plan, which has the first period alone, and their bill."""

    plan: pa.Table
    bill: BillSums


def make_offers(
    run: LoadedRun, new: NewTable, staged_rows: pa.Table, findings: Findings
) -> Offers | None:
    """Return the offers for the new drivers among some staged rows, or None if there are none."""
    if not len(table := newcomers.drivers_table(run, new, staged_rows, findings)):
        return None
    stored, settings = run.stored, run.stored.summary.settings
    terms, filed, columns = stored.constraints.terms, stored.planned.filed, DriverColumns(table)
    drivers, keys = _matrix(stored, table), ids.hashes(table["driver_id"])
    arms = Participants(drivers, lambda purpose: ids.draws(keys, settings.seed, purpose))
    arms.hold_out(settings.experiment.holdout)
    if filed:
        rule = "is not one of the segments in the run's rate table."
        new.policies.staged.fault(
            findings, table, (rows := filed.row_of(columns)) < 0, "segment", rule
        )
        findings.raise_faults()
        plan = problem.within_limits(drivers, np.array(filed.by_row)[rows].T, terms.horizon)
    elif problem.is_curved(drivers) and not terms.curved:
        raise InputError(
            f"{new.policies.staged.source.name}: has drivers who saturate, habituate, must earn "
            f"or have a lapse response, and {stored.folder} had none. Plan them with optimize."
        )
    else:
        plan = assignment.best_plans(drivers, terms, stored.shadow_prices)
    no_offer, filed_as = constraints.without_usual_rate(columns), filed.reason if filed else None
    why = reasons.reasons(drivers, plan, terms, arms.held, arms.drawn, filed_as, no_offer)
    found = {
        "premium": drivers[problem.PREMIUM],
        "discount_1": plan[0],
        "reason": pa.array(list(reasons.REASONS)).take(why),
        **offers.particulars(
            table, drivers, plan[0], filed, stored.summary.offer, columns.has("earned_base")
        ),
        **({"holdout": arms.held} if settings.experiment.holdout else {}),
    }
    named = table.select(carried_by(new.policies.staged.layout, ()).ids)
    return Offers(outputs.with_columns(named, found), offers.first_bill(drivers, plan[0], run.bill))


def _matrix(stored: StoredRun, table: pa.Table) -> Floats:
    """Return a drivers table's matrix, or raise InputError if the rules leave someone nothing."""
    settings = stored.summary.settings
    if settings.command == "optimize":  # whose options replace the table's columns
        stated = constraints.replacements(settings.lapses, settings.response)
        table = outputs.with_columns(
            table, {name: np.full(len(table), x) for name, x in stated.items()}
        )
    drivers = stored.constraints.drivers_matrix(columns := DriverColumns(table))
    for first_period in (False, True):
        count, conflict = find_conflicts(drivers, columns, stored.constraints, first_period)
        if count:
            raise InputError(f"No offer can meet the run's rules. {conflict}")
    return drivers
